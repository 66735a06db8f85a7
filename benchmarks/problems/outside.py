"""Readers of the Maros–Mészáros and Chen–Burer sets of quadratic programs.

Each folder holds MATLAB files and a `reference.csv` with the columns `name` and `optimum`.
"""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

import jaspal
from benchmarks.problems.instance import Vector
from jaspal import prox

INFINITE = 1e19


class QP(NamedTuple):
    """min ½xᵀQx + cᵀx + constant subject to bounds on x and on Ax."""

    name: str
    Q: Any
    c: Vector
    constant: float
    A: Any
    rows: tuple[Vector, Vector]
    bounds: tuple[Vector, Vector]
    optimum: float

    def start(self) -> Vector:
        return np.clip(np.zeros(len(self.c)), *self.bounds)

    def arguments(self) -> dict[str, Any]:
        return {"h": prox.Box(*self.bounds), "A": self.A, "within": prox.Box(*self.rows)}

    def f(self) -> jaspal.Quadratic:
        return jaspal.Quadratic(self.Q, self.c)

    def objective(self, x: Vector) -> float:
        return float(x @ (self.Q @ x) / 2 + self.c @ x + self.constant)

    def violation(self, x: Vector) -> float:
        Ax = self.A @ x
        return float(abs(np.r_[Ax - np.clip(Ax, *self.rows), x - np.clip(x, *self.bounds)]).max())

    def is_feasible(self, x: Vector) -> bool:
        return bool(self.violation(x) <= 1e-5 * (1 + np.abs(self.A @ x).max(initial=0)))

    def gap(self, x: Vector) -> float:
        """How far the objective is above the optimum, relatively."""
        return (self.objective(x) - self.optimum) / max(1, abs(self.optimum))

    def stationarity(self, x: Vector, p: Vector) -> float:
        """The projected gradient of the Lagrangian, relative to the gradient of f."""
        gradient = self.Q @ x + self.c
        step = x - np.clip(x - gradient - self.A.T @ p, *self.bounds)
        return float(np.abs(step).max() / (1 + np.abs(gradient).max()))


def _vector(value: Any) -> Vector:
    dense = value.toarray() if scipy.sparse.issparse(value) else value
    vector = np.asarray(dense, float).ravel()
    return np.where(np.abs(vector) > INFINITE, np.copysign(np.inf, vector), vector)


def _files(folder: Path, only: str | None) -> Iterator[tuple[str, float, dict[str, Any]]]:
    with (folder / "reference.csv").open(newline="", encoding="utf-8-sig") as file:
        lines = [line for line in csv.DictReader(file) if only in (None, line["name"])]
    for line in lines:
        yield line["name"], float(line["optimum"]), scipy.io.loadmat(folder / f"{line['name']}.mat")


def maros(folder: Path, only: str | None = None) -> Iterator[QP]:
    """Sparse convex QPs. The last n rows of a file's A are the bounds."""
    for name, optimum, file in _files(folder, only):
        c, lower, upper = (_vector(file[key]) for key in "qlu")
        P, A = (scipy.sparse.csr_array(file[key], dtype=float) for key in "PA")
        m = A.shape[0] - len(c)
        rows, bounds = (lower[:m], upper[:m]), (lower[m:], upper[m:])
        yield QP(name, P, c, _vector(file["r"])[0], A[:m], rows, bounds, optimum)


def nonconvex(folder: Path, only: str | None = None) -> Iterator[QP]:
    """Dense nonconvex QPs with Ax ≤ b and Aeq·x = beq."""
    for name, optimum, file in _files(folder, only):
        c, b, beq, lower, upper = (_vector(file[key]) for key in ("f", "b", "beq", "LB", "UB"))
        H, A, Aeq = (_vector(file[key]).reshape(-1, len(c)) for key in ("H", "A", "Aeq"))
        rows = np.r_[np.full(len(b), -np.inf), beq], np.r_[b, beq]
        constant = float(_vector(file.get("cons", 0)).sum())
        yield QP(name, (H + H.T) / 2, c, constant, np.r_[A, Aeq], rows, (lower, upper), optimum)
