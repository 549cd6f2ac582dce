"""One function for each command, grouped by what they need to import."""
