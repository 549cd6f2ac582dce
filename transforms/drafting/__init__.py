"""Proposing a study file for an unseen table."""
