"""The methods that the paper compares with, as they were run for its tables.

They use jaspal's own problem and prox objects and are compiled in the same way, so that
times compare fairly. They are not part of the library.
"""

from benchmarks.baselines import ialm, ipl, rqp, sprox
from benchmarks.baselines.common import Method, Result, drive, prepare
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
    return drive(METHODS[method], *prepare(instance), seconds, max_iterations)
