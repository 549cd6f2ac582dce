"""From the rows of a clinic register to histories, and the tables that only registers have."""
