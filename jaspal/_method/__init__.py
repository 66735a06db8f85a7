"""AS-PAL: drivers, which call outer rules, which call inner solvers."""
