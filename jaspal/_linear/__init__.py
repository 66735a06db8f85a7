"""Linear solvers, for Newton steps and for derivatives."""
