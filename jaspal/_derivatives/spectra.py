"""Second derivatives of a user's function at repeated eigenvalues or singular values.

JAX divides a difference of slopes by the gap between two eigenvalues. For a smooth function of the
spectrum that quotient has a limit as the gap closes, but the arithmetic gives 0/0, or a quotient of
rounding errors. So the derivative rules evaluate the function with each decomposition applied to a
nearby matrix, which has the same eigenvectors and a minimum gap between its eigenvalues.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaspal._backend import jaxprs, xp
from jaspal._backend.tree import Tree
from jaspal._problem.problem import Problem
from jaspal._tracing import closure
from jaspal._tracing.closure import Closure

DECOMPOSITIONS = frozenset(("eigh", "svd"))

# The minimum gap at a value is ε to this power, times the value. The error of a quotient is about
# ε/gap from roundoff and about the gap from the perturbation, which balance near √ε. The gap is
# relative to each value, since a function such as a logarithm varies on that scale.
RELATIVE_GAP_POWER = 0.45
# Values near zero need a gap too: ε to this power, times the largest value. That gap must exceed
# the roundoff of the decomposition, and still perturb small values little.
ABSOLUTE_GAP_POWER = 0.7
# For a zero matrix, ε to this power stands for the largest value, which makes the gap √ε.
ZERO_MATRIX_POWER = -0.2


def _separation(values: Array) -> tuple[Array, Array]:
    """The least increases that give these ascending values their minimum gaps.

    The second result says whether any value is increased. If so, the gaps are too small for third
    derivatives, whose rounding error is ε/gap².
    """
    eps, sizes = xp.eps(values), abs(values)
    largest = sizes.max(-1, keepdims=True)
    gaps = eps**RELATIVE_GAP_POWER * sizes + eps**ABSOLUTE_GAP_POWER * jnp.where(
        largest > 0, largest, eps**ZERO_MATRIX_POWER
    )
    lowered = values - jnp.cumsum(gaps, -1)
    increases = lax.cummax(lowered, values.ndim - 1) - lowered
    return increases, (increases > 0).any()


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _zero(orders: int, is_close: Array, matrix: Array) -> Array:
    """A zero matrix whose first `orders` derivatives in `matrix` are zero too.

    Higher derivatives are NaN if `is_close` is true, and zero otherwise. Adding this matrix to an
    operand makes the derivatives that would be inaccurate NaN.
    """
    return jnp.where(is_close & (orders < 0), jnp.nan, jnp.zeros_like(matrix))


@_zero.defjvp
def _zero_jvp(orders: int, primals: Tree, tangents: Tree) -> tuple[Array, Array]:
    return _zero(orders, *primals), _zero(orders - 1, *primals) * tangents[1]


def _separated(eqn: core.JaxprEqn, matrix: Array) -> Array:
    """The operand of a decomposition, plus a constant matrix that separates its spectrum."""
    constant = lax.stop_gradient(matrix)
    if eqn.primitive.name == "eigh":
        left, values = lax.linalg.eigh(constant, lower=eqn.params["lower"], symmetrize_input=False)
        (increases, is_close), right = _separation(values), left.conj().mT
    else:  # JAX also divides by the singular values, so the smallest is separated from zero.
        left, values, right = jnp.linalg.svd(constant, full_matrices=False)
        ascending = jnp.concatenate([jnp.zeros_like(values[..., :1]), values[..., ::-1]], -1)
        increases, is_close = _separation(ascending)
        increases = increases[..., :0:-1]
    perturbation = xp.matmul(left * increases[..., None, :].astype(left.dtype), right)
    return matrix + perturbation + _zero(2, is_close, matrix)


def _rewritten(parameter: Tree) -> Tree:
    """A parameter of a primitive, with the spectra separated in any jaxpr that it holds.

    Such a jaxpr is, for example, the body of a loop or of a branch.
    """
    if type(parameter) in (tuple, list):
        return type(parameter)(map(_rewritten, parameter))
    jaxpr = jaxprs.opened(parameter)[0]
    if not (isinstance(jaxpr, core.Jaxpr) and DECOMPOSITIONS & jaxprs.operations(parameter)):
        return parameter
    return jaxprs.rewritten(parameter, _run)


def _run(closed: Tree, inputs: Sequence[Array]) -> list[Array]:
    """Evaluate a jaxpr, with the spectrum separated in each decomposition.

    A function that has a custom derivative rule is evaluated unchanged.
    """

    def step(eqn: core.JaxprEqn, read: jaxprs.Read) -> Sequence[Array]:
        name, params, operands = eqn.primitive.name, eqn.params, list(map(read, eqn.invars))
        if name in DECOMPOSITIONS:
            operands = [_separated(eqn, *operands)]
        elif not name.startswith("custom_"):
            params = {key: _rewritten(value) for key, value in params.items()}
        return jaxprs.apply(eqn.primitive, params, eqn.ctx, operands)

    return jaxprs.evaluate(closed, inputs, step)


def _with_gaps(function: Callable[[Array], Tree], x: Array) -> Tree:
    """`function(x)`, with the spectrum separated in each of its decompositions."""
    closed, output = jax.make_jaxpr(function, return_shape=True)(x)
    return jax.tree.unflatten(jax.tree.structure(output), _run(closed, [x]))


def separated(problem: Problem) -> Problem:
    """The problem with the spectra separated in f and A, for use in the derivative rules."""
    x = jax.ShapeDtypeStruct((problem.variables.size,), problem.variables.dtype)

    def of(node: Tree) -> Tree:
        if isinstance(node, Closure) and DECOMPOSITIONS & node.program.operations:
            return closure.convert(partial(_with_gaps, lambda x: node(x)), (x,))
        return node

    f, A = jax.tree.map(of, (problem.f, problem.A), is_leaf=lambda v: isinstance(v, Closure))
    return problem._replace(f=f, A=A)
