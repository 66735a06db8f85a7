"""The checks for invalid numbers in the input, which give a status in a traced solve too."""

from jax import Array

from jaspal._backend import flow, tree, xp
from jaspal._core.status import RUNNING, Cause
from jaspal._problem import blocks
from jaspal._problem.problem import Problem


def not_finite(*vectors: Array) -> list[Array]:
    """For each vector, whether it holds NaN or infinity."""
    return [xp.isnan(total) for total in xp.totals(*(0 * v for v in vectors))]


def in_evaluation(bad_constraints: Array, f: Array, bad_gradient: Array) -> Array:
    """The `Cause` that names which function is not finite at a point, or else RUNNING."""
    return flow.first(
        (bad_constraints, Cause.BAD_ROWS),
        (~xp.isfinite(f), Cause.BAD_VALUE),
        (bad_gradient, Cause.BAD_GRADIENT),
        otherwise=RUNNING,
    )


def in_input(problem: Problem, x0: Array, x: Array, p: Array, otherwise: Array = RUNNING) -> Array:
    """The `Cause` that names what is invalid in the problem or the start, or else `otherwise`.

    x is the start `x0`, projected on the domain of h, and p holds the first multipliers.
    """
    invalid, empty = problem.faults()
    bad_start, bad_multipliers, bad_projection = not_finite(x0, p, x)
    # On the host, the check of the arguments has tested already that `A` is linear.
    is_not_linear = blocks.breaks_linearity(problem.A, x) if tree.is_traced(x) else xp.NO
    return flow.first(
        (is_not_linear, Cause.NOT_LINEAR),
        (bad_start | bad_multipliers, Cause.BAD_START),
        (invalid, Cause.BAD_TERM),
        (empty, Cause.EMPTY_SET),
        (bad_projection, Cause.BAD_TERM),
        otherwise=otherwise,
    )
