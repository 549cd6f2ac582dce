"""Seeded synthetic data, for the demo, tests and benchmarks. No real person is in them."""
