"""Transformations that make XLA compile or run a loop faster. None changes a value."""
