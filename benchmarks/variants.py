"""Each rule of the default method, switched off by a patch to the private modules."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from benchmarks import report
from jaspal._aspal.certify import second_order
from jaspal._aspal.default import loop, outer_update, trial
from jaspal._aspal.newton import directions, eigenbasis, newton_step, nystrom, projected_search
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

BUDGET = 30_000  # the most iterations of a solve
patch = mock.patch.object
_attempt = newton_step.attempt


class Variant(NamedTuple):
    change: Any  # a context manager
    classes: tuple[str, ...]  # of generated problems, on which the rule acts
    compiled: bool = False  # it changes the loop of first-order steps


def _never_first(*args: Any) -> Any:
    step = _attempt(*args)
    return step._replace(pacing=step.pacing._replace(leads=xp.NO))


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
    "Newton steps never come first": Variant(patch(newton_step, "attempt", _never_first), NEWTON),
    "no scaling of variables": Variant(
        patch(units, "choose", lambda problem, A, at, *_: np.ones_like(at.x)), (FIRST_ORDER_UNITS,)
    ),
    "no whitening": Variant(patch(scaling, "WHITENED_DENSE_ROWS", 0), (FIRST_ORDER, QSDP)),
    "c never shrinks": Variant(patch(outer_update, "SHRINKING", 1), GENERAL, compiled=True),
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
        patch(directions, "has_proximal_newton", lambda _: False), ("graphical-lasso",)
    ),
    "no interleaving": Variant(patch(program, "_has_long_rows", lambda _: False), (FULL_QSDP,)),
    "no Douglas-Rachford steps": Variant(patch(batch, "applies", lambda _: False), LAYERS),
    "no fusion": _switched_off("fusion", BOX, *BATCHES),
    "no packing": _switched_off("packing", *GENERAL),
    "no grouping": _switched_off("grouping", LAYERS[0], *BATCHES),
    "no fast products": _switched_off("products", SIMPLEX, FIRST_ORDER),
    "spectral steps alone": Variant(
        patch(loop, "MAX_SPECTRAL_TRIALS", BUDGET), ("max-cut",), compiled=True
    ),
    "no spectral steps": Variant(
        patch(loop, "MAX_SPECTRAL_TRIALS", 0), (FULL_QSDP, FULL_PCA), compiled=True
    ),
    "a monotone line search": Variant(patch(trial, "PAST_WEIGHT", 0), GENERAL, compiled=True),
    "no early update of the multipliers": Variant(
        patch(outer_update, "EARLY_UPDATE_SHARE", 0), GENERAL, compiled=True
    ),
    "a short first λ": Variant(patch(loop, "FIRST_LAM_POWER", 0), GENERAL),
}
FOR_DEGENERATE = ["no idle Newton steps", "no bisection of a Newton step", "c never shrinks"]


@functools.cache
def _own_loops(name: str) -> dict[str, Any]:
    """Compiled apart, so that a variant and the default can take turns."""
    return {
        "_run_passes": compiled_loop(loop._wants_next_pass, loop._next_pass),
        "_run_spectral_passes": compiled_loop(loop._wants_spectral_pass, loop._next_spectral_pass),
    }


@contextlib.contextmanager
def applied(name: str) -> Iterator[None]:
    variant = VARIANTS[name]
    loops = (
        mock.patch.multiple(loop, **_own_loops(name))
        if variant.compiled
        else contextlib.nullcontext()
    )
    with variant.change, loops:
        yield


def in_numpy() -> Any:
    """A compiled program would not see the patches."""
    return patch(repeats, "COMPILE_AFTER", np.inf)


REPEATED = "time a plain call as it runs once it has been repeated enough to be compiled"


def compile_repeated(solve: Callable[[], object]) -> float:
    """Turn a call that has been made to its compiled program, if it may. The seconds this takes."""
    with patch(repeats, "COMPILE_AFTER", 1):
        return report.timed(solve)[1]
