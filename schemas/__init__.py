"""Vocabulary, the study file, table contracts and expectation suites."""
