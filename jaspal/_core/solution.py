"""The result of a solve."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaspal._backend import flow, tree, xp
from jaspal._backend.tree import Tree
from jaspal._core.point import Certified
from jaspal._core.status import Cause, Status, message
from jaspal._problem.problem import Problem


class Steps(NamedTuple):
    """AS-PAL's step sizes for the scaled problem, which pass to a restart or a warm start.

    `Options.paper` reuses all three. The default variant reads only λ and c, and in a warm start
    only c.

    A solution of any other method has λ = 0, and `c` then holds the barrier parameter `mu`.
    """

    lam: Array  # λ, the prox stepsize
    c: Array  # the penalty parameter
    L: Array  # the first curvature estimate of the next inner solve

    @staticmethod
    def of_barrier(mu: Array) -> "Steps":
        """The record of a solve without AS-PAL. μ is 0 unless barrier steps were cut short."""
        return Steps(xp.like(0, mu), mu, xp.like(0, mu))

    @property
    def mu(self) -> Array:
        return xp.where(self.lam == 0, self.c, 0)


class Counts(NamedTuple):
    """The work of a solve: iterations, gradient evaluations and outer iterations."""

    iterations: Array
    gradients: Array
    outer: Array


class History(NamedTuple):
    """One entry for each outer iteration, recorded by `solve(..., history=True)`.

    The entries that a traced solve did not reach are NaN.

    Attributes:
        iterations: the value of `Solution.iterations` so far.
        value: f + h + the penalties.
        stationarity: the norm of the stationarity residual.
        feasibility: the norm of the constraint violation.
        stepsize: AS-PAL's prox stepsize λ, or the reciprocal of the interior method's primal
            regularisation.
        penalty: AS-PAL's penalty parameter c, or the reciprocal of the interior method's dual
            regularisation.
    """

    iterations: Array
    value: Array
    stationarity: Array
    feasibility: Array
    stepsize: Array
    penalty: Array


def _on_host(leaf: Tree) -> Tree:
    return (
        np.asarray(leaf)
        if isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jnp.inexact)
        else leaf
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """A point with its certificate: `residual` ∈ ∇f(x) + ∂h(x) + Aᵀ·`multipliers`.

    Each constraint and penalty adds its transposed Jacobian times its multipliers to that sum.
    The residuals are measured at `x`, in the user's units, and their norms are Euclidean.

    For complex x or complex rows, the Lagrangian is f + h + Re⟨p, Ax − b⟩ with
    ⟨p, r⟩ = Σ conj(p)·r. Then Aᵀ stands for Aᴴ, and ∇f for the conjugate of `jax.grad(f)`.

    A `Solution` is a pytree. Under `vmap` every field has a leading batch axis.

    Attributes:
        x: the point, which lies in the domain of h.
        multipliers: the multipliers p of `A`, shaped like Ax, with the sign of the Lagrangian
            f + h + ⟨p, Ax − b⟩.
        constraint_multipliers: the multipliers of `constraints`, in the structure of that
            argument, or None. Each is shaped like its function's result, and signed like p.
        penalty_multipliers: the multipliers of `penalties`, in the same form.
        value: f + h + the penalties.
        residual: the stationarity residual, a pytree like x.
        stationarity: the norm of `residual`.
        feasibility: ‖Ax − v‖, where v is a point of the constraint set at which p is normal, so
            the norm includes complementarity. Every constraint and penalty counts; for a penalty,
            v is a point at which p is a subgradient.
        success: whether `status` is `SOLVED`.
        iterations: the number of AS-PAL's trial points (rejected ones included), steps of the
            interior method, and matrix-vector products in matrix-free Newton steps.
        gradient_evaluations: the number of gradient evaluations. Hessians that are factorised are
            not counted.
        outer_iterations: the number of AS-PAL's subproblems, failed ones excepted, and steps of the
            interior method. Except with `Options.paper`, each tenfold fall of the residual within
            a subproblem counts too.
        aux: with `has_aux`, the second result of f at `x`; otherwise None.
    """

    x: Tree
    multipliers: Tree
    value: Array
    residual: Tree
    stationarity: Array
    feasibility: Array
    success: Array
    iterations: Array
    gradient_evaluations: Array
    outer_iterations: Array
    _cause: Array
    _steps: Steps
    _history: Array | None
    constraint_multipliers: Tree = dataclasses.field(default=None, kw_only=True)
    penalty_multipliers: Tree = dataclasses.field(default=None, kw_only=True)
    aux: Tree = dataclasses.field(default=None, kw_only=True)
    # The multipliers of the constraints that `_reformulate.epigraph` adds.
    _links: Array | None = dataclasses.field(default=None, kw_only=True)

    def __setstate__(self, state: dict[str, Tree]) -> None:
        """Load a pickle. One from an earlier version may lack the keyword-only fields."""
        last = "constraint_multipliers", "penalty_multipliers", "aux", "_links"
        vars(self).update(dict.fromkeys(last), **state)

    @property
    def _all_multipliers(self) -> tuple[Tree, Tree, Tree]:
        return self.multipliers, self.constraint_multipliers, self.penalty_multipliers

    @property
    def status(self) -> Status | Array:
        """A `Status`, or an integer array of them if the solution is traced or batched."""
        if tree.is_traced(self._cause) or np.ndim(self._cause):
            return self._cause // 10
        return Status(int(self._cause) // 10)

    @property
    def message(self) -> str:
        """What happened and what to do next; for a batch, a line for each outcome.

        Not available under `jit` or `vmap`.
        """
        if tree.is_traced(self._cause):
            raise TypeError("`message` exists only on the host: use `status` under jit or vmap")
        in_float32 = np.asarray(self.stationarity).dtype == np.float32
        if not np.ndim(self._cause):
            return message(Cause(int(self._cause)), in_float32)
        causes, counts = np.unique(np.asarray(self._cause), return_counts=True)
        return "\n".join(
            f"{count} {Status(cause // 10).name}: {message(Cause(cause), in_float32)}"
            for cause, count in zip(causes.tolist(), counts.tolist(), strict=True)
        )

    @property
    def history(self) -> History | None:
        """The `History` of a solve that was called with `history`; otherwise None."""
        if self._history is None:
            return None
        rows = self._history
        if not tree.is_traced(rows) and rows.ndim == 2:
            rows = jax.device_put(np.asarray(rows)[: int(self.outer_iterations)])
        return History(*jnp.moveaxis(rows, -1, 0))

    def __repr__(self) -> str:
        if not isinstance(self._cause, jax.Array | np.ndarray) or tree.is_traced(self):
            return "Solution(<traced>)"
        if np.ndim(self._cause):
            return f"Solution: a batch of shape {np.shape(self._cause)}\n{self.message}"
        with np.printoptions(precision=5, threshold=8, suppress=True):
            x = repr(jax.tree.map(_on_host, self.x)).replace("\n", "\n" + " " * 16)
        return (
            f"Solution: {Status(int(self.status)).name}\n"
            f"  value         {float(self.value):.8g}\n"
            f"  stationarity  {float(self.stationarity):.2e}\n"
            f"  feasibility   {float(self.feasibility):.2e}\n"
            f"  iterations    {int(self.iterations)} ({int(self.outer_iterations)} outer)\n"
            f"  x             {x}\n"
            f"{self.message}"
        )


def of(
    problem: Problem, at: Certified, counts: Counts, cause: Array, steps: Steps, history: Array
) -> Solution:
    """The `Solution` at a certified point, with the flat vectors in the user's pytrees."""
    p, of_constraints, of_penalties = problem.rows.unflatten(at.multipliers)
    # If a function has kinks (see `status`), a stall is reported with the kinds that it has.
    if problem.kinks:
        stalled = (cause == Cause.STALLED) | (cause == Cause.IMPRECISE)
        cause = flow.first((stalled, Cause.IMPRECISE + problem.kinks), otherwise=cause)
    return Solution(
        problem.variables.unflatten(at.x),
        p,
        at.value,
        problem.variables.unflatten(at.residual),
        at.stationarity,
        at.feasibility,
        cause == Cause.SOLVED,
        *counts,
        cause,
        steps,
        history if len(history) else None,
        constraint_multipliers=of_constraints,
        penalty_multipliers=of_penalties,
    )


def blank_history(length: int, x: Array) -> Array:
    """A history of `length` rows of NaN, in the dtype of x."""
    return xp.broadcast_to(xp.like(np.nan, x), (length, len(History._fields)))


def recorded(history: Array, counts: Counts, at: Certified, lam: Array, c: Array) -> Array:
    """The history with a row for this outer iteration. A full history has its last row replaced."""
    row = xp.stack(
        [xp.like(counts.iterations, c), at.value, at.stationarity, at.feasibility, lam, c]
    )
    is_row = xp.positions(history[:, 0]) == xp.minimum(counts.outer, len(history)) - 1
    return xp.where(is_row[:, None], row[None, :], history)
