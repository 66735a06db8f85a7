"""The constants that the baselines must be given, for a benchmark instance or any problem."""

from typing import Any

import jax
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from benchmarks.baselines.common import Task
from benchmarks.problems.instance import Instance
from jaspal import _arguments
from jaspal._backend import xp
from jaspal._backend.tree import Tree
from jaspal._problem import scaling
from jaspal._problem.problem import Problem


def _build(f: Any, x0: Tree, given: dict[str, Any]) -> tuple[Problem, Tree]:
    x0 = _arguments.variables(x0)
    parts = {"h": None, "A": None, "b": None, "within": None, "args": ()} | given
    problem = _arguments.build(f, x0, _arguments.ProblemArguments(**parts))
    return problem, problem.variables.flatten(x0)


def of_instance(instance: Instance) -> tuple[Task, Tree]:
    extras, A = instance.extras, instance.reference.A
    problem, x0 = _build(instance.f, instance.x0, instance.arguments)
    if "task" not in extras:  # the constants are given to these methods, so they are not timed
        if "norm_A" not in extras:
            gram = (A @ A.T).toarray() if scipy.sparse.issparse(A) else A @ A.T
            extras.update(norm_A=np.linalg.norm(gram, 2) ** 0.5, squared_rows=np.trace(gram))
        sizes = extras["norm_A"], extras.get("squared_rows", 0), extras.get("first_penalty", 1)
        extras["task"] = [float(v) for v in (*instance.curvature, *sizes, *instance.limits())]
    return jax.device_put((Task(problem, *extras["task"]), x0))


def _norm_of_A(problem: Problem) -> float:
    A, m, dtype = (
        problem.jacobian(problem.variables.flatten(problem.variables.zeros())),
        problem.rows.size,
        problem.rows.dtype,
    )
    gram = jax.jit(lambda p: A(A.adjoint(p)))
    if m < 3:  # too few rows for Lanczos
        return float(np.linalg.norm(jax.jacfwd(gram)(np.zeros(m, dtype)), 2) ** 0.5)
    operator = scipy.sparse.linalg.LinearOperator((m, m), lambda p: np.array(gram(p)), dtype=dtype)
    return float(scipy.sparse.linalg.eigsh(operator, 1)[0][0] ** 0.5)


def of_problem(
    f: Any, x0: Tree, curvature: tuple[float, float], tol: float, given: dict[str, Any]
) -> tuple[Task, Tree]:
    problem, x0 = _build(f, x0, given)
    problem, x0 = problem.prepared(), problem.h.project(x0)
    norms = scaling.row_norms(problem.jacobian(x0), xp.full_like(x0, 1))
    starts = problem.f.value_and_gradient(x0)[1], problem.violation(problem.A(x0))
    limits = (tol * (1 + xp.norm(v)) for v in starts)
    sizes: list[Any] = [_norm_of_A(problem), xp.matmul(norms, norms), 1]
    return jax.device_put((Task(problem, *map(float, (*curvature, *sizes, *limits))), x0))
