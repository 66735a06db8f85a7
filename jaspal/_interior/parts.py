"""The independent parts of a problem, and a length and an objective scale for each.

Two entries of v belong to one part if the Hessian, the Jacobian or a cone links them, directly or
through other entries.
A `Metric` has one length and one objective scale, which the largest part sets.
Measured in these, a far smaller part would start far outside its own scale, and the regularisation
would outweigh its gradient. So such a part gets a length and an objective scale of its own, and
then takes much the same steps as it would alone.
"""

from typing import NamedTuple

from jax import Array

from jaspal._backend import flow, xp
from jaspal._interior import metric
from jaspal._interior.metric import Metric, Scales, are_one_part
from jaspal._problem.intervals import Intervals
from jaspal._problem.linearisation import Matrices, Values
from jaspal._problem.problem import Problem

# A part keeps the length and the objective scale of the whole unless its own are smaller by these
# factors. Within the factors the steps lose little, and a part whose size is still unknown is not
# slowed down.
SHORTER, LIGHTER = 0.1, 1e-3


class Parts(NamedTuple):
    labels: Array  # for each entry of v, the last index in its part
    sizes: Array  # for each variable, the largest size that its part has had in this phase
    objective_scales: Array  # for each entry, its part's largest objective scale in this phase


def unlinked(terms: Intervals, v: Array, n: int) -> Parts:
    """Each entry of v, or each cone, as a part of its own."""
    zeros = xp.full_like(v, 0)
    return Parts(terms.coupled(xp.positions(zeros)), zeros[:n], zeros)


def linked(local: Matrices, labels: Array) -> Array:
    """The labels once the nonzeros of these matrices have joined their parts.

    Each sweep passes the larger label along each link and to the entry that the old label names,
    as in Shiloach and Vishkin (1982). So a chain of k links takes about log k sweeps.
    """
    if flow.is_known_true(are_one_part(labels)):
        return labels
    n, like = local.J.shape[1], local.J.values
    H, J = (M.map(lambda values: xp.like(values > 0, like)) for M in (local.abs_H, local.abs_J))

    def sweep(state: tuple[Array, Array]) -> tuple[Array, Array]:
        old = state[0]
        numbers = xp.like(old, like)
        rows = xp.maximum(numbers[n:], J.row_maxima(numbers[:n]))
        x = xp.maximum(
            xp.maximum(numbers[:n], H.row_maxima(numbers[:n])), J.transposed().row_maxima(rows)
        )
        new = xp.count(xp.group_maxima(old, xp.concatenate([x, rows])[None])[0])
        new = new[new]
        return new, (new != old).any() & ~are_one_part(new)

    return flow.loop(lambda state: state[1], sweep, (labels, ~are_one_part(labels)))[0]


def without_constants(labels: Array, scaled: Scales) -> Array:
    """The labels of a single part, if the only other parts are constant constraints."""
    is_one = ((labels == labels[0]) | (scaled.scales == 0)).all()
    return xp.where(is_one, xp.count(len(labels) - 1), labels)


def measured(
    problem: Problem,
    terms: Intervals,
    at: Values,
    y: Array,
    whole: Metric,
    old: Parts,
    first: Array,
) -> tuple[Metric, Parts]:
    """The metric with a length and an objective scale for each part, as in `metric.at`.

    Neither shrinks during a phase, since a part whose answer is 0 would shrink without end.
    """

    def per_part(_: tuple[Metric, Parts]) -> tuple[Metric, Parts]:
        e, n, v = whole.scales.scales, len(at.gradient), at.v
        each, d = metric.entries(problem, terms, at, whole.scales), e[:n]
        memory = xp.pad(d / old.sizes, len(v)), old.objective_scales
        inverse_length, objective_scale, *largest = xp.group_maxima(
            old.labels, xp.rows(*memory, *each)
        )
        top = metric.Largest(*largest)
        earlier = xp.where(first, metric.first_length(problem, top), 1 / inverse_length)
        length = xp.maximum(top.length, earlier)
        lengths = xp.where(length < SHORTER * whole.length, length, whole.length)
        # After the first iteration the curvature includes that of nonlinear constraints, whose
        # multipliers follow μ and so the objective scale itself.
        curvature = top.curvature if problem.A.is_affine else xp.where(first, top.curvature, 0)
        now = xp.maximum(top.slope, curvature * lengths) * lengths
        objective_scale = xp.maximum(now, xp.where(first, 0, objective_scale))
        # The whole must leave out that curvature too, or the largest part would seem small.
        largest_scale = (
            whole.objective_scale
            if problem.A.is_affine
            else xp.maximum(whole.slope, objective_scale.max())
        )
        weights = xp.where(
            (objective_scale > 0) & (objective_scale < LIGHTER * largest_scale),
            objective_scale / largest_scale,
            1,
        )
        # A constraint whose gradient is still 0 may yet join any part, and must not outweigh it.
        weights = xp.where(e > 0, weights, weights.min())
        sizes = xp.maximum(e * lengths, metric.least_sizes(problem, terms, v))
        sizes = xp.where(e > 0, sizes, whole.sizes)
        largest_multiplier = xp.largest((y * e * lengths / weights)[n:])
        new = whole._replace(
            sizes=sizes,
            lengths=lengths,
            weights=weights,
            dual_scale=xp.maximum(whole.objective_scale, largest_multiplier),
        )
        return new, Parts(old.labels, d * length[:n], objective_scale)

    return flow.when(~are_one_part(old.labels), per_part, (whole, old))
