"""Prefect's server, schedules, signals and progress."""
