"""CUTEst problems (Gould, Orban and Toint, 2015), as the package sif2jax writes them.

A CSV file lists them, with the columns `name`, `module`, `linear` and `value`, the objective at
which IPOPT ends.
"""

import csv
import importlib
import importlib.util
import sys
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array
from jax.flatten_util import ravel_pytree

import jaspal
from benchmarks.problems.instance import Vector
from jaspal import prox


class Program(NamedTuple):
    """min f(x) subject to bounds on x, and to 0 ≤ g(x) ≤ `upper`."""

    name: str
    f: Callable[[Array], Array]
    g: Callable[[Array], Array]
    upper: Vector
    bounds: tuple[Vector, Vector]
    start: Vector
    linear: bool
    value: float

    def arguments(self) -> dict[str, Any]:
        given: dict[str, Any] = {"h": prox.Box(*self.bounds)}
        if not len(self.upper):
            return given
        if not self.linear:
            return given | {"constraints": jaspal.Constraint(self.g, prox.Box(0, self.upper))}
        zero = np.zeros_like(self.start)
        A, b = np.asarray(jax.jit(jax.jacfwd(self.g))(zero)), -np.asarray(jax.jit(self.g)(zero))
        return given | {"A": A, "within": prox.Box(b, b + self.upper)}

    def _rows(self, x: Vector) -> tuple[Vector, Vector, Vector]:
        """g, its Jacobian and a size for each row, with the bounds as further rows."""
        g, J = jax.jit(lambda x: (self.g(x), jax.jacfwd(self.g)(x)))(x)
        J = np.r_[J, np.eye(len(x))]
        return np.r_[g, x], J, np.maximum(1, np.abs(J) @ np.abs(x))

    def _limits(self) -> tuple[Vector, Vector]:
        return np.r_[np.zeros(len(self.upper)), self.bounds[0]], np.r_[self.upper, self.bounds[1]]

    def is_feasible(self, x: Vector) -> bool:
        g, _, sizes = self._rows(x)
        return bool(np.all(np.abs(g - np.clip(g, *self._limits())) <= 1e-6 * sizes))

    def is_stationary(self, x: Vector) -> bool:
        """Whether it is feasible, and multipliers found by SciPy cancel the gradient."""
        (g, J, sizes), (lower, upper) = self._rows(x), self._limits()
        gradient, H = map(
            np.asarray, jax.jit(lambda x: (jax.grad(self.f)(x), jax.hessian(self.f)(x)))(x)
        )
        scale = np.abs(gradient) + np.abs(np.nan_to_num(H)) @ np.abs(x) + 1
        normals = np.r_[J[g <= lower + 1e-5 * sizes], -J[g >= upper - 1e-5 * sizes], 0 * J[:1]]
        if not (self.is_feasible(x) and np.isfinite(scale).all()):
            return False
        return bool(
            scipy.optimize.nnls((normals / scale).T, gradient / scale, maxiter=10**5)[1] <= 1e-5
        )

    def gap(self, x: Vector) -> float:
        """How far the objective is above IPOPT's, relatively."""
        return (float(jax.jit(self.f)(x)) - self.value) / max(1, abs(self.value))


def _import(module: str) -> types.ModuleType:
    """One module of sif2jax, without its packages, which would import every problem."""
    if "sif2jax" in sys.modules:
        root = Path(sys.modules["sif2jax"].__path__[0])
    elif (spec := importlib.util.find_spec("sif2jax")) and spec.origin:
        root = Path(spec.origin).parent
    else:
        raise SystemExit("CUTEst needs sif2jax: install the extra `bench`")
    parts = module.split(".")
    for depth in range(1, len(parts)):
        package = types.ModuleType(".".join(parts[:depth]))
        package.__path__ = [str(root.joinpath(*parts[1:depth]))]
        sys.modules.setdefault(package.__name__, package)
    bases = vars(importlib.import_module("sif2jax._problem"))
    vars(sys.modules["sif2jax"]).update({k: v for k, v in bases.items() if "Abstract" in k})
    return importlib.import_module(module)


def program(line: dict[str, str]) -> Program:
    problem = getattr(_import(line["module"]), line["name"])()
    start, shaped = ravel_pytree(jax.tree.map(lambda v: jnp.asarray(v, float), problem.y0))
    equal, unequal, args = int(line["eq"]), int(line["ineq"]), problem.args

    def g(x: Array) -> Array:
        return ravel_pytree(problem.constraint(shaped(x)))[0] if equal + unequal else x[:0]

    given = getattr(problem, "bounds", None) or (-np.inf, np.inf)
    lower, upper = (np.asarray(ravel_pytree(b)[0], float) + np.zeros(len(start)) for b in given)
    return Program(
        line["name"],
        lambda x: problem.objective(shaped(x), args),
        g,
        np.r_[np.zeros(equal), np.full(unequal, np.inf)],
        (lower, upper),
        np.asarray(start),
        line["linear"] == "1",
        float(line["value"]),
    )


def programs(path: Path, wanted: Callable[[dict[str, str]], bool]) -> Iterator[Program]:
    with path.open(newline="", encoding="utf-8-sig") as file:
        lines = list(filter(wanted, csv.DictReader(file)))
    return map(program, lines)
