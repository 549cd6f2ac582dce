"""A table as people lay it out, to one row for each record."""
