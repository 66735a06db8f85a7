"""Objectives that are cheap to restrict to a few variables.

If the cost of f lies in dense matrices that multiply x, then f as a function of a few variables
needs only those columns of the matrices. This holds for a dense `Quadratic`, and for a function
whose jaxpr has the form φ(x, M₁x₁, M₂x₂, …), where each xᵢ is a contiguous slice of x. The code
calls φ the outer function and the products Mᵢxᵢ the images.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaspal._backend import jaxprs, tree, xp
from jaspal._backend.blas import Host
from jaspal._backend.compiled import compiled
from jaspal._backend.xla import pieces
from jaspal._problem.hessians import Formed, Hessian
from jaspal._problem.matrices import Dense
from jaspal._problem.objectives import GeneralObjective, Objective, QuadraticForm
from jaspal._reformulate.folded_penalties import Folds, Unfolded
from jaspal._tracing import closure, kinks
from jaspal._tracing.closure import Closure
from jaspal._tracing.modes import Mode

HESSIAN_BATCH = 256  # Hessian columns that are computed at once, which bounds the memory for φ
MAX_OUTER_FRACTION = 0.05  # the limit on the data and work of φ, over the entries of the Mᵢ


class QuadraticColumns(NamedTuple):
    """f(x) = ½xᵀQx + cᵀx with a dense Q.

    Q need not be symmetric, since symmetrising it costs as much as twenty products.
    """

    Q: Array
    c: Array

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        gradient = (xp.matmul(self.Q, x) + xp.matmul(x, self.Q)) / 2 + self.c
        return xp.matmul(x, gradient + self.c) / 2, gradient

    def restricted(self, x: Array, gradient: Array, chosen: Array) -> Objective:
        """f as a function of the `chosen` entries, up to a constant. The others stay as in x."""
        f = QuadraticForm(Dense(Dense(self.Q).block(chosen)), self.c).prepared()
        return f._replace(c=gradient[chosen] - f.Q(x[chosen]))


@compiled
def _outer(outer: Closure, images: list[Array], x: Array) -> tuple[Array, Array, list[Array]]:
    """The value of φ, and its gradients with respect to x and to the images."""
    value, slopes = jax.value_and_grad(lambda *at: xp.like(outer(*at), x), (0, 1))(x, images)
    return value, *slopes


class Restricted(GeneralObjective):
    """f as a function of z, the chosen entries of x.

    `matrices` holds the chosen columns of each Mᵢ, and `offsets` the contribution of the fixed
    entries to each image.
    """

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
        """The Hessian with respect to z, by the chain rule.

        A unit change of zⱼ changes each image by column j of its matrix, so differentiating φ needs
        no product with the matrices. One product with each maps the results back to z.
        """
        hessian_product = jax.linearize(jax.grad(self._outer, (0, 1)), z, self._images(z))[1]
        directions = xp.eye(len(z), z), [M.T for M in self.matrices]
        H, rest = lax.map(lambda unit: hessian_product(*unit), directions, batch_size=HESSIAN_BATCH)
        return xp.finite_part(H + sum(map(xp.matmul, rest, self.matrices)))

    def hessian(self, x: Array) -> Hessian:
        return Formed(self, x, self.second_derivatives(x))

    @compiled
    def value_and_gradient(self, z: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(self)(z)


class FunctionColumns(tree.Node):
    """f(x) = φ(x, M₁x₁, M₂x₂, …). `starts` holds the index in x at which each slice xᵢ begins."""

    _data = ("outer", "matrices")
    _static = ("starts",)

    def __init__(self, outer: Closure, matrices: list[Array], starts: tuple[int, ...]) -> None:
        self.outer, self.matrices, self.starts = outer, matrices, starts

    def _images(self, x: Array) -> list[Array]:
        def image(M: Array, part: Array) -> Array:
            # In NumPy, a very sparse slice is multiplied by the columns of its nonzeros alone.
            if not xp.in_jax(part) and 20 * len(used := np.flatnonzero(part)) < len(part):
                M, part = M[:, used], part[used]
            return xp.matmul(M, part)

        pairs = zip(self.matrices, self.starts, strict=True)
        return [image(M, x[start : start + M.shape[1]]) for M, start in pairs]

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        value, gradient, slopes = _outer(self.outer, self._images(x), x)
        for M, start, slope in zip(self.matrices, self.starts, slopes, strict=True):
            term = xp.concatenate([xp.zeros((start,), x), xp.matmul(slope, M)])
            gradient = gradient + xp.pad(term, len(x))
        return value, gradient

    def restricted(self, x: Array, gradient: Array, chosen: Array) -> Objective:
        """f as a function of the `chosen` entries. The others stay as in x."""

        def columns(M: Array, start: int) -> Array:
            places = xp.clip(chosen - start, 0, M.shape[1] - 1)
            return M[:, places] * xp.like(places == chosen - start, x)[None, :]

        matrices = list(map(columns, self.matrices, self.starts))
        offsets = self._images(xp.put_at(x, chosen, xp.like(0, x)))
        return jax.device_put(Restricted(self.outer, x, chosen, matrices, offsets))


class _RestrictedPenalised(NamedTuple):
    """A restricted f plus the concave parts of its folded concave penalties (MCP and SCAD).

    It has only the part of the `Objective` interface that the interior method uses.
    """

    base: Objective
    folds: Folds
    constant: Array | None  # the Hessian of `base`, if `base` is quadratic

    @property
    def is_quadratic(self) -> bool:
        return False

    def prepared(self) -> "_RestrictedPenalised":
        return self

    def value_and_gradient(self, z: Array) -> tuple[Array, Array]:
        (value, gradient), (concave, slopes, _) = self.base.value_and_gradient(z), self.folds.at(z)
        return value + concave, gradient + slopes

    def hessian(self, z: Array) -> Hessian:
        H = hessian_matrix(self.base, z) if self.constant is None else self.constant
        return Dense(xp.add_to_diagonal(H.copy(), self.folds.at(z)[2]))


def hessian_matrix(f: Objective, z: Array) -> Array:
    return f.hessian(z).block(None, xp.count(len(z)))


class PenalisedColumns(NamedTuple):
    """One of the objectives above, plus the concave parts of its MCP and SCAD penalties."""

    base: QuadraticColumns | FunctionColumns
    folds: Folds

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        (value, gradient), (concave, slopes, _) = self.base.value_and_gradient(x), self.folds.at(x)
        return value + concave, gradient + slopes

    def restricted(self, x: Array, gradient: Array, chosen: Array) -> Objective:
        base = self.base.restricted(x, gradient - self.folds.at(x)[1], chosen)
        constant = hessian_matrix(base, x[chosen]) if base.is_quadratic else None
        return _RestrictedPenalised(base, Folds(*(v[chosen] for v in self.folds)), constant)  # type: ignore[return-value]


Columns: TypeAlias = QuadraticColumns | FunctionColumns | PenalisedColumns


def _needed(jaxpr: core.Jaxpr, given: Sequence[object]) -> list[core.JaxprEqn]:
    """The equations needed for the result of the jaxpr, if the `given` variables are known."""
    wanted, found = set(kinks.variables(jaxpr.outvars)), []
    for eqn in reversed(jaxpr.eqns):
        if wanted.intersection(eqn.outvars).difference(given):
            wanted.update(kinks.variables(eqn.invars))
            found.append(eqn)
    return found[::-1]


def _products(jaxpr: core.Jaxpr, data: dict[object, Array]) -> dict[object, tuple[Array, int]]:
    """Find the products of a constant matrix with a contiguous slice of x.

    The result maps the jaxpr variable of each product to the matrix and the start of the slice.
    """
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
        elif eqn.primitive in (pieces.SPLIT, lax.split_p) and inputs and inputs[0] in starts:
            offsets = itertools.accumulate(params["sizes"], initial=starts[inputs[0]])
            starts |= zip(eqn.outvars, map(int, offsets), strict=False)
        elif eqn.primitive is lax.dot_general_p and len(inputs) == 2:
            for M, part, axes in zip(
                inputs, inputs[::-1], params["dimension_numbers"][0], strict=True
            ):
                if M in matrices and part in starts and len(axes) == 1:
                    matrix = matrices[M] if axes[0] == 1 else matrices[M].T
                    if {v.aval.dtype for v in (*eqn.invars, *eqn.outvars)} == {matrix.dtype}:  # type: ignore[attr-defined]
                        found[eqn.outvars[0]] = matrix, starts[part]
    return found


def _of_function(
    function: Closure, x: jax.ShapeDtypeStruct, on_host: bool
) -> FunctionColumns | None:
    """Split a function into its products with x and the rest, φ. None if φ is not cheap."""
    leaves, structure = tree.flatten(function)
    closed = jax.make_jaxpr(lambda x, leaves: structure.unflatten(leaves)(x))(x, leaves)
    jaxpr = closed.jaxpr
    given = dict(zip([*jaxpr.constvars, *jaxpr.invars[1:]], [*closed.consts, *leaves], strict=True))
    viewed: dict[object, Host] = {
        v: np.asarray(M) if on_host and M.ndim == 2 else M for v, M in given.items()
    }
    if jaxpr.effects or not (products := _products(jaxpr, viewed)):
        return None
    equations = _needed(jaxpr, list(products))

    def outer(x: Array, images: list[Array]) -> Array:
        values = given | {jaxpr.invars[0]: x} | dict(zip(products, images, strict=True))

        def read(v: object) -> Array:
            return v.val if isinstance(v, core.Literal) else values[v]

        for eqn in equations:
            out = jaxprs.apply(eqn.primitive, eqn.params, eqn.ctx, list(map(read, eqn.invars)))
            values |= zip(eqn.outvars, out, strict=True)
        return read(jaxpr.outvars[0])

    matrices, starts = zip(*products.values(), strict=True)
    phi = closure.convert(
        outer, (x, [jax.ShapeDtypeStruct(M.shape[:1], x.dtype) for M in matrices])
    )
    if tree.size(phi) + phi.program.work > MAX_OUTER_FRACTION * tree.size(matrices):
        return None
    return FunctionColumns(phi, list(matrices), starts)


def of(f: Objective, x: tree.Layout, on_host: bool) -> Columns | None:
    """f in a form that is cheap to restrict, or None if it has no such form."""
    if not isinstance(f, Unfolded):
        return _of_base(f, x, on_host)
    base = _of_base(f.base, x, on_host)
    return None if base is None else PenalisedColumns(base, f.folds)


def _of_base(
    f: Objective, x: tree.Layout, on_host: bool
) -> QuadraticColumns | FunctionColumns | None:
    if isinstance(f, QuadraticForm):
        return QuadraticColumns(f.Q.values, f.c) if isinstance(f.Q, Dense) else None
    if f.mode is not Mode.BOTH:
        return None
    return _of_function(f.function, jax.ShapeDtypeStruct((x.size,), x.dtype), on_host)
