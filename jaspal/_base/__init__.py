"""Pytrees, traced functions, and arithmetic that runs in NumPy or under a trace."""
