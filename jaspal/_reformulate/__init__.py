"""Reformulations that turn a nonsmooth or nonconvex term into a form that the methods accept."""
