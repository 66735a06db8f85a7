"""Other solvers, each configured as well as we know how. They need the `bench` extra."""
