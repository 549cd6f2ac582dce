"""Multistate life tables (Kuo, Suchindran and Koo)."""
