"""The choice of the method and of its linear solver, from the structure of a problem."""
