"""Factorisations and Krylov methods. Nothing here depends on an optimisation method."""
