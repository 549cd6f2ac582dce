"""The ways in which records can mislead without breaking a rule."""
