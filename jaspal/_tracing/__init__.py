"""Analyses of the jaxpr of a user's function: its data, degree, sparsity and nonsmoothness."""
