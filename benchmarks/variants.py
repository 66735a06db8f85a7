"""Each rule of the default method, switched off by a patch to the private modules."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax.numpy as jnp
import numpy as np

from benchmarks import report
from jaspal._aspal import fista, inner_solve, schedule_adaptive
from jaspal._aspal.certify import second_order
from jaspal._aspal.newton import eigenbasis, newton_step, nystrom, projected_search
from jaspal._backend import xp
from jaspal._backend.compiled import compiled_loop
from jaspal._backend.xla import switches
from jaspal._interior import barrier, direction, metric, negative_curvature
from jaspal._linalg import inertia, refinement
from jaspal._plan import plans
from jaspal._problem import scaling, units
from jaspal._run import repeats
from jaspal._small_qp import batch
from jaspal._tracing import program
from jaspal._working_set import choice
from jaspal.prox._compose import Stack

patch = mock.patch.object
_next_schedule = newton_step.next_schedule


class Variant(NamedTuple):
    change: Any  # a context manager
    classes: tuple[str, ...]  # of generated problems, on which the rule acts
    compiled: bool = False  # it changes the loop of first-order steps


def _two_gradients(sub: Any, state: Any) -> Any:
    """Set the last change of the gradient so that the step extrapolates to the true one."""
    now, memory = state.point, state.memory
    momentum = fista.momentum(memory)
    true = sub.smooth(now.x + momentum * memory.move)[1]
    implied = (true - now.gradient) / jnp.maximum(momentum, 0.1)
    return fista.step(sub, state._replace(memory=memory._replace(change=implied)))


def _inner(**changes: Any) -> Any:
    return patch(schedule_adaptive.Adaptive, "inner", fista.SOLVER._replace(**changes))


def _never_first(plan: Any, schedule: Any, ended: Any) -> Any:
    return _next_schedule(plan, schedule._replace(newton_first=xp.NO), ended)


def _unrefined(apply: Any, solve: Any, rhs: Any, *_: Any) -> Any:
    return solve(rhs), xp.like(0, rhs)


def _switched_off(name: str, *classes: str) -> Variant:
    return Variant(patch(switches, "DISABLED", {name}), classes, compiled=True)


BOX, FIRST_ORDER, UNITS = "box QP", "box QP without Newton steps", "box QP in mixed units"
FIRST_ORDER_UNITS = "box QP in mixed units, without Newton steps"
SIMPLEX, QSDP, PCA = "simplex QP", "QSDP", "sparse PCA"
FULL_QSDP, FULL_PCA = "QSDP, 100×100", "sparse PCA, 100×100"
SEPARABLE, OF_MATRICES = ("svm", "lasso", "sparse-portfolio"), ("graphical-lasso", "matrix-entropy")
LAYERS = "batch of QPs, 10 variables", "batch of QPs, 50 variables"
BATCHES = "batch of arms", "batch of carts"
GENERAL, NEWTON = (FIRST_ORDER, QSDP, PCA), (SIMPLEX,)
INTERIOR = {
    "no interior method": Variant(
        patch(plans, "choose", lambda problem, *_: plans.Plan(problem, None, np.inf)), (BOX,)
    ),
    "no equilibration": Variant(patch(metric, "RUIZ_SWEEPS", 0), (UNITS,)),
    "no refinement": Variant(patch(refinement, "solve", _unrefined), (BOX,)),
    "refinement of every step": Variant(patch(direction, "UNREFINED_ERROR", np.inf), (BOX,)),
    "no step along negative curvature": Variant(
        patch(negative_curvature, "SADDLE_STEP", 0), (BOX,)
    ),
    "μ never rises": Variant(patch(barrier, "MAX_RAISED_MU", 0), (BOX,)),
}
VARIANTS = {
    **INTERIOR,
    "no Newton steps": Variant(patch(newton_step, "Plan", lambda *_: None), NEWTON),
    "no inertia correction of a Newton step": Variant(
        patch(inertia, "CHOLESKY_ATTEMPTS", 1), NEWTON
    ),
    "no bisection of a Newton step": Variant(patch(projected_search, "TRIALS", 1), NEWTON),
    "no idle Newton steps": Variant(patch(newton_step, "IDLE", 1), NEWTON),
    "Newton steps never come first": Variant(
        patch(newton_step, "next_schedule", _never_first), NEWTON
    ),
    "no scaling of variables": Variant(
        patch(units, "choose", lambda problem, A, at, *_: np.ones_like(at.x)), (FIRST_ORDER_UNITS,)
    ),
    "no whitening": Variant(patch(scaling, "WHITENED_DENSE_ROWS", 0), (FIRST_ORDER, QSDP)),
    "c never shrinks": Variant(patch(schedule_adaptive, "LOW_BALANCE", 0), GENERAL),
    "no fast growth after a cheap solve": Variant(
        mock.patch.multiple(schedule_adaptive, CHEAP_TRIALS=-1, CHEAP_NEWTON_STEPS=0),
        (*NEWTON, QSDP, PCA),
    ),
    "no early end of a solve": Variant(
        patch(schedule_adaptive.Adaptive, "negligible", lambda _, model, lam, goal: 0 * lam),
        GENERAL,
    ),
    "no search for saddles": Variant(
        patch(second_order, "wants_curvature_check", lambda *_: xp.NO),
        (*NEWTON, FULL_QSDP, FULL_PCA),
    ),
    "no reuse of subspaces": Variant(
        patch(Stack, "allow_inexact", lambda _, carry, rough: carry),
        (FULL_QSDP, FULL_PCA),
        compiled=True,
    ),
    "no working sets": Variant(patch(choice, "MIN_GRADIENT_COST", np.inf), SEPARABLE),
    "no eigenbasis": Variant(patch(eigenbasis, "is_worthwhile", lambda _: False), OF_MATRICES),
    "no Nyström preconditioner": Variant(
        patch(nystrom, "is_worthwhile", lambda _: False), ("logistic",)
    ),
    "no proximal Newton steps": Variant(
        patch(inner_solve, "_has_proximal_newton", lambda _: False), ("graphical-lasso",)
    ),
    "no interleaving": Variant(patch(program, "_has_long_rows", lambda _: False), (FULL_QSDP,)),
    "no Douglas-Rachford steps": Variant(patch(batch, "applies", lambda _: False), LAYERS),
    "no fusion": _switched_off("fusion", BOX, *BATCHES),
    "no packing": _switched_off("packing", *GENERAL),
    "no grouping": _switched_off("grouping", LAYERS[0], *BATCHES),
    "L never falls": Variant(patch(fista, "MIN_L_FACTOR", 1.0), GENERAL, compiled=True),
    "two gradients a trial": Variant(_inner(step=_two_gradients), GENERAL, compiled=True),
    "σ = 0.1": Variant(_inner(sigma=0.1), GENERAL, compiled=True),
}
FOR_DEGENERATE = ["no idle Newton steps", "no bisection of a Newton step", "c never shrinks"]


@functools.cache
def _own_loop(name: str) -> Callable[..., Any]:
    """Compiled apart, so that a variant and the default can take turns."""
    return compiled_loop(inner_solve._is_descending, lambda *args: inner_solve._step(*args))


@contextlib.contextmanager
def applied(name: str) -> Iterator[None]:
    variant = VARIANTS[name]
    loop = _own_loop(name) if variant.compiled else inner_solve._descend
    with variant.change, patch(inner_solve, "_descend", loop):
        yield


def in_numpy() -> Any:
    """A compiled program would not see the patches."""
    return patch(repeats, "COMPILE_AFTER", np.inf)


REPEATED = "time a plain call as it runs once it has been repeated enough to be compiled"


def compile_repeated(solve: Callable[[], object]) -> float:
    """Turn a call that has been made to its compiled program, if it may. The seconds this takes."""
    with patch(repeats, "COMPILE_AFTER", 1):
        return report.timed(solve)[1]
