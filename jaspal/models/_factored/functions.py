"""The user's `objective` and `rows`: their test for being quadratic, and the slack they define."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaspal._backend.blas import Host
from jaspal._backend.tree import Tree
from jaspal._tracing import closure
from jaspal._tracing.closure import Closure
from jaspal.models._factored.relaxation import Precision

NORM_SAMPLES = 16  # the random products that estimate a Frobenius norm to within a factor of 2
# Two values of a quadratic function must agree to ε to this power, relative to their typical size.
# That is far above their rounding error, and in float64 far below the default tolerance.
AGREEMENT_POWER = 0.6
# They may also differ by this multiple of ε·‖Y‖² times the largest ‖Aᵢ‖, in case terms cancel.
CANCELLATION_ROUNDOFF = 10
GRADIENT_SAMPLES = 2  # the random products that compare the gradients with the values
TEST_SCALE = -3  # the test of homogeneity multiplies Y by this number

_MEANING = {"objective": "⟨C, YYᵀ⟩ for a fixed matrix C", "rows": "a linear function of YYᵀ"}


class Slack(NamedTuple):
    """The matrix weight·C + 𝒜*(y). Its product with v is half the gradient of its form at v."""

    function: Closure  # the objective and the rows, for the factor made of v and `companion`
    # No column, or a random one, which leaves the gradient in v as it is. It keeps the argument of
    # a norm away from 0, where the derivative of norm(·)**2 is NaN.
    companion: Array
    weights: Array  # the weight of C, followed by y

    def __call__(self, v: Array) -> Array:
        if v.ndim == 2:
            return jax.vmap(self.__call__, 1, 1)(v)
        Y = jnp.concatenate([v[:, None], self.companion], axis=1)
        return jax.vjp(self.function.flat, Y)[1](self.weights / 2)[0][:, 0]


@jax.jit
def _frobenius_norms(of_column: Closure, pairs: Array) -> Array:
    """Estimate each ‖Aᵢ‖ from pairs of standard normal vectors: uᵀAᵢv has the variance ‖Aᵢ‖²."""

    def bilinear(pair: Array) -> Array:
        return (of_column.flat(pair[0] + pair[1]) - of_column.flat(pair[0] - pair[1])) / 4

    samples = abs(lax.map(bilinear, pairs))
    largest = samples.max(axis=0)  # which keeps the squares from overflowing
    return largest * jnp.sqrt(
        jnp.mean((samples / jnp.where(largest > 0, largest, 1)[None]) ** 2, 0)
    )


@jax.jit
def _values(of_factor: Closure, Y: Array) -> Array:
    return of_factor.flat(Y)


@jax.jit
def _product(S: Slack, v: Array) -> Array:
    return S(v)


@jax.jit
def _sum_over_columns(of_column: Closure, Y: Array) -> Array:
    def add(total: Array, column: Array) -> tuple[Array, None]:
        return total + of_column.flat(column[:, None]), None

    return lax.scan(add, of_column.flat(0 * Y[:, :1]), Y.T)[0]


class Functions:
    """⟨C, YYᵀ⟩ and 𝒜(YYᵀ), as one vector whose first entry is the objective."""

    def __init__(
        self,
        objective: Callable[[Array], Array],
        rows: Callable[[Array], Tree],
        order: int,
        dtype: Precision,
    ) -> None:
        for name, function in (("objective", objective), ("rows", rows)):
            if not callable(function):
                raise TypeError(
                    f"`{name}` must be a function of the factor Y that returns {_MEANING[name]}, "
                    f"not {type(function).__name__}"
                )
        self.objective, self.rows, self.order, self.dtype = objective, rows, order, dtype
        self.random = np.random.default_rng(3)
        self.traced = functools.cache(self._trace)
        self.of_column = self.traced(1)
        if any(self.values(np.zeros((order, 1))) != 0):
            self._refuse(self.values(np.zeros((order, 1))), "is not 0 at Y = 0")
        self.pairs = self.random.standard_normal((NORM_SAMPLES, 2, order, 1))
        self.norms = self.scaled_norms(np.ones(order))
        if not np.isfinite(self.norms).all():
            self._refuse(self.norms * 0, "is not finite")
        columns = 0 if self.of_column.program.degree <= 2 else 1
        companion = self.random.standard_normal((order, columns)) / order**0.5
        self.companion = jax.device_put(companion.astype(dtype))
        for pair in self.pairs:
            self.checked_values(np.hstack(pair))
        self._check_gradients()

    def _trace(self, rank: int) -> Closure:
        shape = jax.ShapeDtypeStruct((self.order, rank), self.dtype)
        try:
            traced = closure.convert(lambda Y: (self.objective(Y), self.rows(Y)), (shape,))
        except (TypeError, ValueError, IndexError) as error:
            error.add_note(
                f"`objective` and `rows` must be JAX functions of a factor with {self.order} rows "
                f"and any number of columns. This factor had {rank}."
            )
            raise
        value, rows = traced.output
        if getattr(value, "shape", None) != ():
            raise TypeError("`objective` must return a scalar")
        if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(traced.output)):
            raise TypeError("`objective` and `rows` must return real values")
        shapes = jax.tree.map(lambda leaf: leaf.shape, rows)
        if rank > 1 and shapes != jax.tree.map(lambda leaf: leaf.shape, self.row_shapes):
            raise ValueError(
                "`rows` must be a linear function of YYᵀ, but the shape of its result changes "
                "with the number of columns of Y. Sum over the columns."
            )
        return jax.device_put(traced)

    @property
    def row_shapes(self) -> Tree:
        return self.of_column.output[1]

    def _refuse(self, errors: Host, finding: str) -> None:
        """Raise ValueError for the first of these errors that is not 0."""
        first = np.flatnonzero(errors != 0)[0]
        name, part = ("rows", f"its entry {first - 1}") if first else ("objective", "it")
        if not np.isfinite(errors[first]):
            raise ValueError(f"`{name}` returns NaN or infinite values. Check its data.")
        raise ValueError(
            f"`{name}` must be quadratic in Y, that is, {_MEANING[name]}, but {part} {finding}. "
            "Write X[i, j] as Y[i] @ Y[j], and keep constants out of both functions: those of "
            "the rows go in `b`."
        )

    def values(self, Y: Host) -> Host:
        return np.asarray(_values(self.traced(Y.shape[1]), Y.astype(self.dtype)), float)

    def scaled_norms(self, scales: Host) -> Host:
        """Estimates of the Frobenius norms of DCD and of each DAᵢD, for D = Diag(scales)."""
        pairs = (self.pairs * scales[:, None]).astype(self.dtype)
        return np.asarray(_frobenius_norms(self.of_column, pairs), float)

    def _error_limits(self, values: Host, trace: float) -> Host:
        """How far two computations may differ that give these values for an X with this trace."""
        eps = float(np.finfo(self.dtype).eps)
        largest = np.append(self.norms[0], 0 * self.norms[1:] + self.norms[1:].max(initial=0))
        typical = abs(values) + self.norms * trace / self.order
        return eps**AGREEMENT_POWER * typical + CANCELLATION_ROUNDOFF * eps * largest * trace

    def _check_gradients(self) -> None:
        """Raise ValueError unless the slack, which comes from the gradients, fits the values."""
        signs = self.random.choice([-1, 1], len(self.norms))
        weights = signs / np.where(self.norms > np.finfo(self.dtype).tiny, self.norms, 1)
        of_objective = weights * (np.arange(len(weights)) == 0)
        for u, v in self.pairs[:GRADIENT_SAMPLES]:
            plus, minus = self.values(u + v), self.values(u - v)
            limits = self._error_limits((abs(plus) + abs(minus)) / 4, self.order)
            for name, w in (("objective", of_objective), ("rows", weights - of_objective)):
                Sv = np.asarray(_product(self.slack(w[0], w[1:]), v[:, 0].astype(self.dtype)))
                if abs(np.vdot(u, Sv) - w @ (plus - minus) / 4) > np.linalg.norm(w * limits):
                    raise ValueError(
                        f"the gradient of `{name}` does not fit its values. Check that every "
                        f"index into Y is below size={self.order}: indices count from 0, and JAX "
                        "does not report one that is too large. Check any custom derivative too."
                    )

    def checked_values(self, Y: Host) -> Host:
        """The values at Y. Raises ValueError unless they are those of the slack's quadratic forms.

        A linear function of YYᵀ is the sum of its values on the columns of YQ for any orthogonal Q,
        and is homogeneous of degree 2. No other continuous function is both.
        """
        rotation = np.linalg.qr(self.random.standard_normal((Y.shape[1],) * 2))[0]
        turned = (TEST_SCALE * (Y @ rotation)).astype(self.dtype)
        values = self.values(Y)
        errors = abs(np.asarray(_sum_over_columns(self.of_column, turned)) / TEST_SCALE**2 - values)
        is_equal = errors <= self._error_limits(values, float(np.vdot(Y, Y)))
        if not is_equal.all():
            self._refuse(
                np.where(is_equal, 0, errors),
                "is not homogeneous of degree 2, or depends on more than YYᵀ",
            )
        return values

    def slack(self, weight: float, multipliers: Host) -> Slack:
        weights = jax.device_put(np.append(weight, multipliers).astype(self.dtype))
        return Slack(self.traced(1 + self.companion.shape[1]), self.companion, weights)
