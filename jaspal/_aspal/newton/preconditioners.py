"""The choice of a preconditioner for conjugate gradients, from the structure of a problem."""

import enum

from jax import Array

from jaspal._aspal.newton import eigenbasis, nystrom
from jaspal._aspal.newton.curvature import Curvature
from jaspal._aspal.newton.matrix_free import Map
from jaspal._problem.problem import Problem

Kind = enum.Enum("Kind", "EIGENBASIS NYSTROM DIAGONAL")


def choose(problem: Problem) -> Kind:
    if not problem.h.is_convex:
        return Kind.DIAGONAL
    if eigenbasis.is_worthwhile(problem):
        return Kind.EIGENBASIS
    return Kind.NYSTROM if nystrom.is_worthwhile(problem) else Kind.DIAGONAL


def build(kind: Kind, H: Curvature, weights: Array) -> Map | None:
    """The preconditioner of this kind, or None if the diagonal `weights` are to serve.

    `weights` estimates 1/diag(H), with 0 for the variables that are not free.
    """
    if kind is Kind.EIGENBASIS:
        return eigenbasis.preconditioner(H, weights)  # `weights` gives only the shape and dtype
    return nystrom.preconditioner(H, weights) if kind is Kind.NYSTROM else None
