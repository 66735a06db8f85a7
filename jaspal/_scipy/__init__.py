"""jaspal as a drop-in for SciPy's SLSQP and trust-constr."""
