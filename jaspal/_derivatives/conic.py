"""The optimality conditions of a problem with cones, as an extension of those in `polyhedral`.

Let s be the values of a cone, y their multipliers, and Π the projection on the cone or the prox of
the norm. Each row of a cone counts as an active constraint with the bound Π(u + y/ρ), where u is a
further unknown, and has the further equation ρ·(u − Π(u + y/ρ)) = 0. So u = s at a solution.

In this form the Jacobian is symmetric, and the derivative of Π in its argument occurs only in the
Jacobian. The linear solve takes that derivative from the frames of `faces`. So a first derivative
evaluates Π only if a weight, a radius or an exponent changes.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaspal import prox
from jaspal._backend import xp
from jaspal._backend.xla import fusion
from jaspal._cones import of_terms
from jaspal._cones.exponential import Exponential
from jaspal._cones.norms import Ball, Norm
from jaspal._cones.power import Power
from jaspal._cones.product import Cones, Frames
from jaspal._cones.protocol import Cone
from jaspal._cones.semidefinite import Semidefinite
from jaspal._derivatives import faces, in_frames, polyhedral, saddle
from jaspal._linalg import kkt
from jaspal._problem import intervals, linearisation
from jaspal._problem.intervals import Intervals
from jaspal._problem.problem import Problem
from jaspal.prox._norms import safe_norm
from jaspal.prox._penalties import finite_weight
from jaspal.prox._spectral import Triangles


def _prox(cone: Cone, points: Array, rho: Array) -> Array:
    """Π of each column, by the terms of `jaspal.prox`, which have derivatives of every order."""
    if isinstance(cone, Norm):
        return prox.GroupL1(cone.weight / rho, axis=0).prox(points)
    rows = points.T
    if isinstance(cone, Ball):
        return jax.vmap(lambda r, v: prox.L2Ball(r)._project(v))(cone.radius, rows).T
    if isinstance(cone, Semidefinite):
        if cone.storage.is_packed:
            return Triangles()._project(rows).T
        matrices = cone.storage.matrices(points[None])[0]
        return jax.vmap(prox.PSDCone()._project)(matrices).reshape(rows.shape).T
    if isinstance(cone, Power):
        return prox.PowerCone(cone.alpha)._project(rows).T
    term = prox.ExponentialCone() if isinstance(cone, Exponential) else prox.SecondOrderCone()
    return term._project(rows).T


def _all_in_force(cones: Cones | None) -> Cones:
    """The cones, with methods that treat a weight or radius of 0 or ∞ like any other."""
    assert cones is not None
    return cones._replace(groups=[group._replace(present=None) for group in cones.groups])


def _flat(parts: list[Array]) -> Array:
    return xp.concatenate([part.ravel() for part in parts])


class Conditions:
    """The conditions near the solution (x, p). The unknowns are those of `polyhedral`, then u."""

    def __init__(self, solver: kkt.Solver, problem: Problem, x: Array, p: Array) -> None:
        self.solver, self.n = solver, len(x)
        active_set, y = polyhedral.active_set_at(problem, x, p)
        terms = intervals.of(problem)
        cones, v = _all_in_force(terms.cones), linearisation.values(problem, terms, x).v
        values = [part + g.offset for g, part in zip(cones.groups, cones.parts(v), strict=True)]
        self.y, self.z = y, xp.concatenate([x, y[self.n :], _flat(values)])

        problem, v, y = lax.stop_gradient((problem, v, y))
        self.cones, self.x = _all_in_force(intervals.of(problem).cones), v[: self.n]
        self.local = polyhedral.constant_matrices(solver, problem, y) or linearisation.matrices(
            problem, intervals.of(problem), solver.is_sparse, self.x, y, xp.like(1, x)
        )

        def find(v: Array, y: Array) -> list[faces.Face]:
            cones, given = intervals.of(problem).cones, of_terms.given(problem.h, problem.S)
            assert cones is not None
            return faces.find(cones, given, self.local, v, y, problem.is_linear)

        self.faces = fusion.fused(find, v, y)
        # Variables at an apex are active bounds, in place of their copies. So they stay exactly 0.
        apexes = [
            jnp.broadcast_to(face.at_apex[None] & (g.variables is not None), g.rows.shape)
            for g, face in zip(cones.groups, self.faces, strict=True)
        ]
        active = cones.with_copies(cones.put(active_set.active, [~a for a in apexes]), apexes)
        self.active_set = active_set._replace(active=active)

    def _parts(self, u: Array) -> list[Array]:
        """The entries of u for each group."""
        shapes = [face.point.shape for face in self.faces]
        parts = jnp.split(u, np.cumsum([d * count for d, count in shapes])[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    def _nearest(self, problem: Problem, z: Array) -> list[Array]:
        """Π(u + y/ρ) for each group. The face gives the argument's value, and z its tangent."""
        change, size = z - lax.stop_gradient(z), len(self.y)
        given = of_terms.given(problem.h, problem.S)
        steps = self._parts(change[size:]), self.cones.parts(change[:size])
        return [
            jnp.where(at.at_apex[None], 0, _prox(cone, at.point + du + dy / at.rho[None], at.rho))
            for cone, at, du, dy in zip(given, self.faces, *steps, strict=True)
        ]

    def _terms(self, problem: Problem, nearest: list[Array]) -> Intervals:
        """The terms, with these values as the bounds of the cones, and an apex for variables."""
        terms = intervals.of(problem)
        cones = _all_in_force(terms.cones)
        apexes = [-group.offset for group in cones.groups]
        bounds = [v + apex for v, apex in zip(nearest, apexes, strict=True)]
        lower, upper = (
            cones.with_copies(cones.put(side, bounds), apexes)
            for side in (terms.lower, terms.upper)
        )
        return terms._replace(lower=lower, upper=upper)

    def point(self, problem: Problem, z: Array) -> tuple[Array, Array]:
        """As `polyhedral.point`."""
        terms = self._terms(problem, [jnp.zeros_like(face.point) for face in self.faces])
        return polyhedral.point(terms, self.active_set, z[: len(self.y)], self.n)

    def residual(self, problem: Problem, z: Array) -> Array:
        nearest, size = self._nearest(problem, z), len(self.y)
        rest = polyhedral.residual(
            problem, self._terms(problem, nearest), self.active_set, z[:size]
        )
        triples = zip(self.faces, self._parts(z[size:]), nearest, strict=True)
        return xp.concatenate([rest, _flat([at.rho[None] * (u - v) for at, u, v in triples])])

    def lagrangian(self, problem: Problem) -> Array:
        """The Lagrangian at the solution, with each cone at Π of a point that θ does not move."""
        nearest = self._nearest(problem, self.z)
        terms, x = self._terms(problem, nearest), self.z[: self.n]
        value = polyhedral.lagrangian(problem, terms, self.active_set, x, self.y)
        for cone, v in zip(of_terms.given(problem.h, problem.S), nearest, strict=True):
            if isinstance(cone, Norm):
                value += (finite_weight(cone.weight) * safe_norm(v, 0)[0]).sum()
        return value

    def inverse(self, solved: Array) -> Callable[[Array], Array]:
        """A function that solves a linear system with the Jacobian of `residual`.

        Let b_y and b_u be the right sides for y and u. In the unknown dy + b_u, a cone has the
        equation J·dx − C·(dy + b_u) = b_y of a Newton step. Then du is J·dx − b_y + b_u/ρ.
        """
        cones, local, n, y = self.cones, self.local, self.n, lax.stop_gradient(self.y)
        active, frames = self.active_set.active, Frames(cones, [face.frame for face in self.faces])
        rho = _flat([jnp.broadcast_to(face.rho[None], face.point.shape) for face in self.faces])
        for face in self.faces:
            solved &= face.is_reliable

        def solve(b: Array) -> Array:
            b, of_u = jnp.split(jnp.where(solved | (b == 0), b, jnp.nan), [len(y)])
            C = cones.put(jnp.zeros_like(y[n:]), [face.C for face in self.faces])
            unknown = xp.concatenate([~active[:n], active[n:] & jnp.isfinite(C)])
            system = saddle.Saddle(local, jnp.zeros_like(self.x), xp.finite_part(C), unknown)
            shift = jnp.where(active[n:], cones.put(jnp.zeros_like(C), self._parts(of_u)), 0)
            rhs = xp.concatenate([b[:n] + local.J.adjoint(shift), b[n:]])
            d = in_frames.solve(self.solver, system, frames, self.x, y[n:], rhs)
            du = _flat(cones.parts(jnp.where(active[n:], local.J(d[:n]) - b[n:], 0))) + of_u / rho
            return xp.concatenate([d[:n], d[n:] - shift, du])

        return saddle.for_batches(solve, n)
