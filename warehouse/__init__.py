"""All input and output: file readers, the versioned store, exports and the report."""
