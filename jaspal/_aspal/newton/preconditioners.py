"""The choice of a preconditioner for conjugate gradients, from the structure of a problem."""

import enum

from jax import Array

from jaspal._aspal.newton import conic, eigenbasis, nystrom
from jaspal._aspal.newton.curvature import Curvature
from jaspal._aspal.newton.matrix_free import Map
from jaspal._problem.problem import Problem

Kind = enum.Enum("Kind", "CONIC EIGENBASIS NYSTROM DIAGONAL")


def choose(problem: Problem) -> Kind:
    if not problem.h.is_convex:
        return Kind.DIAGONAL
    if conic.is_worthwhile(problem):
        return Kind.CONIC
    if eigenbasis.is_worthwhile(problem):
        return Kind.EIGENBASIS
    return Kind.NYSTROM if nystrom.is_worthwhile(problem) else Kind.DIAGONAL


def build(
    kind: Kind, H: Curvature, free: Array, weights: Array, normal: Map | None, inverse_step: Array
) -> Map | None:
    """The preconditioner of this kind, or None if the diagonal `weights` are to serve.

    `weights` estimates 1/diag(H), with 0 for the variables that are not `free`. The last two
    arguments are those of `matrix_free.through_prox`, and `normal` is None for a polyhedral h.
    """
    if kind is Kind.CONIC:
        return conic.preconditioner(H, free, normal, inverse_step)
    if kind is Kind.EIGENBASIS:
        return eigenbasis.preconditioner(H, weights)  # `weights` gives only the shape and dtype
    return nystrom.preconditioner(H, weights) if kind is Kind.NYSTROM else None
