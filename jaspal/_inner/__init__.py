"""Solvers of one prox subproblem. They know nothing of multipliers."""
