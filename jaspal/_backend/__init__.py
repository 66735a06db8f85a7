"""Array functions and control flow for NumPy and JAX alike, so each algorithm is written once.

`placement` decides whether a solve takes the code for a CPU or for a GPU. `xla` holds work-arounds.
"""
