"""The methods that the paper compares with, as they were run for its tables.

They use jaspal's own problem and prox objects and are compiled in the same way, so that
times compare fairly. They are not part of the library.
"""

from typing import Any

from benchmarks.baselines import ialm, ipl, rqp, sprox, tasks
from benchmarks.baselines.common import Method, Result, drive
from benchmarks.problems.instance import Instance

METHODS = {
    "iALM": Method(ialm.begin, ialm.step, ialm.answer, ialm.conclude),
    "SPA1": Method(sprox.begin_with(1.0), sprox.step, sprox.answer),
    "SPA2": Method(sprox.begin_with(10.0), sprox.step, sprox.answer),
    "IPL": Method(ipl.begin, ipl.step, ipl.answer, ipl.conclude),
    "RQP": Method(rqp.begin, rqp.step, rqp.answer, rqp.conclude),
}


def applies(method: str, problem: str) -> bool:
    """S-prox-ALM needs a polyhedron, and of the baselines only RQP takes Ax ∈ S."""
    if method in ("SPA1", "SPA2"):
        return problem in ("box_qp", "simplex_qp")
    return problem != "matrix_completion" or method not in ("iALM", "IPL")


def solve(method: str, instance: Instance, seconds: float, max_iterations: int = 2**30) -> Result:
    return drive(METHODS[method], *tasks.of_instance(instance), seconds, max_iterations)


def minimise(
    method: str,
    f: Any,
    x0: Any,
    *,
    curvature: tuple[float, float],
    tol: float = 1e-5,
    seconds: float = 60,
    **problem: Any,
) -> Result:
    """Run a baseline on a problem of your own, given as `h`, `A`, `b` or `within`, and `args`.

    `curvature` is (m, M) with m > 0 and −m·I ⪯ ∇²f ⪯ M·I. As in the paper, `tol` is relative
    to one plus each residual at the start.
    """
    if method not in METHODS:
        raise ValueError(f"`method` must be one of {', '.join(METHODS)}, not {method!r}")
    if problem.get("A") is None or not curvature[0] > 0:
        raise ValueError("the baselines need `A`, and a `curvature` (m, M) with m > 0")
    if problem.get("within") is not None and method != "RQP":
        raise ValueError("of the baselines only RQP takes `within`")
    return drive(METHODS[method], *tasks.of_problem(f, x0, curvature, tol, problem), seconds, 2**30)
