"""Array functions and control flow for NumPy and JAX alike, so each algorithm is written once."""
