"""An f whose work lies in dense matrices that multiply x, so that few variables need few columns.

That is a dense `Quadratic`, or a function whose operations show it to be φ(x, M₁x₁, M₂x₂, …) with
the xᵢ stretches of x.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaspal._base import closure, folding, kinks, tree, xp
from jaspal._base.blas import Host
from jaspal._base.closure import Closure
from jaspal._base.compiled import compiled
from jaspal._problem.hessians import Formed, Hessian
from jaspal._problem.matrices import Dense
from jaspal._problem.modes import Mode
from jaspal._problem.objectives import Form, Objective, Plain
from jaspal._problem.unfolding import Folds, Unfolded

BATCH = 256  # columns of a Hessian, which bounds the memory that φ needs
REST = 0.05  # the part of its data that a function may keep outside those matrices


class OfForm(NamedTuple):
    """Q need not be symmetric, since making it so costs as much as twenty products."""

    Q: Array
    c: Array

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        gradient = (xp.matmul(self.Q, x) + xp.matmul(x, self.Q)) / 2 + self.c
        return xp.matmul(x, gradient + self.c) / 2, gradient

    def restricted(self, x: Array, gradient: Array, chosen: Array) -> Objective:
        """As a function of the chosen entries, up to a constant. The others are those of x."""
        f = Form(Dense(Dense(self.Q).block(chosen)), self.c).prepared()
        return f._replace(c=gradient[chosen] - f.Q(x[chosen]))


@compiled
def _outer(outer: Closure, images: list[Array], x: Array) -> tuple[Array, Array, list[Array]]:
    value, slopes = jax.value_and_grad(lambda *at: xp.like(outer(*at), x), (0, 1))(x, images)
    return value, *slopes


class Restricted(Plain):
    """φ as a function of the chosen entries of x."""

    _data = ("function", "x", "chosen", "matrices", "offsets")  # type: ignore[assignment]

    def __init__(
        self, outer: Closure, x: Array, chosen: Array, matrices: list[Array], offsets: list[Array]
    ) -> None:
        super().__init__(outer, Mode.BOTH)
        self.x, self.chosen, self.matrices, self.offsets = x, chosen, matrices, offsets

    def _images(self, z: Array) -> list[Array]:
        return [xp.matmul(M, z) + y for M, y in zip(self.matrices, self.offsets, strict=True)]

    def _outer(self, z: Array, images: list[Array]) -> Array:
        return xp.like(self.function(xp.put_at(self.x, self.chosen, z), images), z)

    def __call__(self, z: Array) -> Array:
        return self._outer(z, self._images(z))

    @compiled
    def second_derivatives(self, z: Array) -> Array:
        """The columns of a matrix are the changes of its image, so each takes one product."""
        bend = jax.linearize(jax.grad(self._outer, (0, 1)), z, self._images(z))[1]
        units = xp.eye(len(z), z), [M.T for M in self.matrices]
        H, rest = lax.map(lambda unit: bend(*unit), units, batch_size=BATCH)
        return xp.finite_part(H + sum(map(xp.matmul, rest, self.matrices)))

    def hessian(self, x: Array) -> Hessian:
        return Formed(self, x, self.second_derivatives(x))

    @compiled
    def value_and_gradient(self, z: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(self)(z)


class OfFunction(tree.Node):
    _data = ("outer", "matrices")
    _static = ("starts",)

    def __init__(self, outer: Closure, matrices: list[Array], starts: tuple[int, ...]) -> None:
        self.outer, self.matrices, self.starts = outer, matrices, starts

    def _images(self, x: Array) -> list[Array]:
        def image(M: Array, part: Array) -> Array:
            if not xp.in_jax(part) and 20 * len(used := np.flatnonzero(part)) < len(part):
                M, part = M[:, used], part[used]
            return xp.matmul(M, part)

        pairs = zip(self.matrices, self.starts, strict=True)
        return [image(M, x[start : start + M.shape[1]]) for M, start in pairs]

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        value, gradient, slopes = _outer(self.outer, self._images(x), x)
        for M, start, slope in zip(self.matrices, self.starts, slopes, strict=True):
            pull = xp.concatenate([xp.zeros((start,), x), xp.matmul(slope, M)])
            gradient = gradient + xp.pad(pull, len(x))
        return value, gradient

    def restricted(self, x: Array, gradient: Array, chosen: Array) -> Objective:
        def columns(M: Array, start: int) -> Array:
            places = xp.clip(chosen - start, 0, M.shape[1] - 1)
            return M[:, places] * xp.like(places == chosen - start, x)[None, :]

        matrices = list(map(columns, self.matrices, self.starts))
        offsets = self._images(xp.put_at(x, chosen, xp.like(0, x)))
        return jax.device_put(Restricted(self.outer, x, chosen, matrices, offsets))


class _Folded(NamedTuple):
    """A restricted f with the concave parts of its penalties. Barrier steps ask no more of an f."""

    base: Objective
    folds: Folds
    constant: Array | None  # the Hessian of the base, if that is quadratic

    @property
    def is_quadratic(self) -> bool:
        return False

    def prepared(self) -> "_Folded":
        return self

    def value_and_gradient(self, z: Array) -> tuple[Array, Array]:
        (value, gradient), (concave, slopes, _) = self.base.value_and_gradient(z), self.folds.at(z)
        return value + concave, gradient + slopes

    def hessian(self, z: Array) -> Hessian:
        H = hessian_matrix(self.base, z) if self.constant is None else self.constant
        return Dense(xp.add_to_diagonal(H.copy(), self.folds.at(z)[2]))


def hessian_matrix(f: Objective, z: Array) -> Array:
    return f.hessian(z).block(None, xp.count(len(z)))


class OfUnfolded(NamedTuple):
    base: OfForm | OfFunction
    folds: Folds

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        (value, gradient), (concave, slopes, _) = self.base.value_and_gradient(x), self.folds.at(x)
        return value + concave, gradient + slopes

    def restricted(self, x: Array, gradient: Array, chosen: Array) -> Objective:
        base = self.base.restricted(x, gradient - self.folds.at(x)[1], chosen)
        constant = hessian_matrix(base, x[chosen]) if base.is_quadratic else None
        return _Folded(base, Folds(*(v[chosen] for v in self.folds)), constant)  # type: ignore[return-value]


Columns: TypeAlias = OfForm | OfFunction | OfUnfolded


def _needed(jaxpr: core.Jaxpr, given: Sequence[object]) -> list[core.JaxprEqn]:
    """The operations that lead to the result, if these variables are known."""
    wanted, found = set(kinks.variables(jaxpr.outvars)), []
    for eqn in reversed(jaxpr.eqns):
        if wanted.intersection(eqn.outvars).difference(given):
            wanted.update(kinks.variables(eqn.invars))
            found.append(eqn)
    return found[::-1]


def _products(jaxpr: core.Jaxpr, data: dict[object, Array]) -> dict[object, tuple[Array, int]]:
    """Of a matrix with a stretch of x: for each, that matrix and where the stretch starts."""
    starts: dict[object, int] = {jaxpr.invars[0]: 0}
    found: dict[object, tuple[Array, int]] = {}
    matrices = {v: M for v, M in data.items() if M.ndim == 2}
    for eqn in jaxpr.eqns:
        inputs, params = kinks.variables(eqn.invars), eqn.params
        if eqn.primitive is lax.transpose_p and inputs and inputs[0] in matrices:
            matrices[eqn.outvars[0]] = matrices[inputs[0]].transpose(params["permutation"])
        elif eqn.primitive is lax.slice_p and inputs and inputs[0] in starts:
            if params["strides"] in (None, (1,)):
                starts[eqn.outvars[0]] = starts[inputs[0]] + params["start_indices"][0]
        elif eqn.primitive is lax.dot_general_p and len(inputs) == 2:
            for M, part, axes in zip(
                inputs, inputs[::-1], params["dimension_numbers"][0], strict=True
            ):
                if M in matrices and part in starts and len(axes) == 1:
                    matrix = matrices[M] if axes[0] == 1 else matrices[M].T
                    if {v.aval.dtype for v in (*eqn.invars, *eqn.outvars)} == {matrix.dtype}:  # type: ignore[attr-defined]
                        found[eqn.outvars[0]] = matrix, starts[part]
    return found


def _of_function(function: Closure, x: jax.ShapeDtypeStruct, on_host: bool) -> OfFunction | None:
    leaves, structure = tree.flatten(function)
    closed = jax.make_jaxpr(lambda x, leaves: structure.unflatten(leaves)(x))(x, leaves)
    jaxpr = closed.jaxpr
    given = dict(zip([*jaxpr.constvars, *jaxpr.invars[1:]], [*closed.consts, *leaves], strict=True))
    viewed: dict[object, Host] = {
        v: np.asarray(M) if on_host and M.ndim == 2 else M for v, M in given.items()
    }
    if jaxpr.effects or not (products := _products(jaxpr, viewed)):
        return None
    steps = _needed(jaxpr, list(products))

    def outer(x: Array, images: list[Array]) -> Array:
        values = given | {jaxpr.invars[0]: x} | dict(zip(products, images, strict=True))

        def read(v: object) -> Array:
            return v.val if isinstance(v, core.Literal) else values[v]

        for eqn in steps:
            out = folding.apply(eqn.primitive, eqn.params, eqn.ctx, list(map(read, eqn.invars)))
            values |= zip(eqn.outvars, out, strict=True)
        return read(jaxpr.outvars[0])

    matrices, starts = zip(*products.values(), strict=True)
    phi = closure.convert(
        outer, (x, [jax.ShapeDtypeStruct(M.shape[:1], x.dtype) for M in matrices])
    )
    if tree.size(phi) + phi.program.work > REST * tree.size(matrices):
        return None
    return OfFunction(phi, list(matrices), starts)


def of(f: Objective, x: tree.Layout, on_host: bool) -> Columns | None:
    if not isinstance(f, Unfolded):
        return _of_base(f, x, on_host)
    base = _of_base(f.base, x, on_host)
    return None if base is None else OfUnfolded(base, f.folds)


def _of_base(f: Objective, x: tree.Layout, on_host: bool) -> OfForm | OfFunction | None:
    if isinstance(f, Form):
        return OfForm(f.Q.values, f.c) if isinstance(f.Q, Dense) else None
    if f.mode is not Mode.BOTH:
        return None
    return _of_function(f.function, jax.ShapeDtypeStruct((x.size,), x.dtype), on_host)
