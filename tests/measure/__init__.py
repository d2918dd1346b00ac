"""Benchmarks and the endurance run."""
