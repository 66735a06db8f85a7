"""Benchmarks of jaspal: `python -m benchmarks --help`."""
