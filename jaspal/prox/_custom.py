"""Terms made from the user's own functions."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaspal._backend import pairs, tree, xp
from jaspal._backend.tree import Tree
from jaspal._tracing import closure
from jaspal.prox._term import THIN, Moves, Set, Term


def _as_pytree(function: Callable[..., Tree], name: str) -> Callable[..., Tree]:
    """The function as a pytree node. One that is a node already keeps its array leaves."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, not {type(function).__name__}")
    is_leaf = jax.tree_util.all_leaves([function])
    return _Static(function) if is_leaf else function


class _Static(tree.Node):
    """A Python function as a pytree with no leaves, so that it can be passed through `jax.jit`."""

    _static = ("function",)

    def __init__(self, function: Callable[..., Tree]) -> None:
        self.function = function

    def __call__(self, *args: Tree) -> Tree:
        return self.function(*args)

    def __repr__(self) -> str:
        return repr(self.function)


def _trace(
    function: Callable[..., Tree], inputs: tuple[Tree, ...], result: Tree, name: str
) -> closure.Closure:
    """Trace the function on `inputs`, and check that its output has the shapes of `result`.

    The arrays that the function closes over become leaves of the returned closure.
    """
    traced = closure.convert(
        function.function if isinstance(function, _Static) else function, inputs
    )
    got, wanted = (jax.tree.map(lambda leaf: leaf.shape, t) for t in (traced.output, result))
    if got != wanted:
        raise ValueError(f"{name} must return shape {wanted}, not {got}")
    leaves = zip(jax.tree.leaves(traced.output), jax.tree.leaves(result), strict=True)
    if pairs.has_complex(inputs) and any(
        pairs.is_complex(a) > pairs.is_complex(b) for a, b in leaves
    ):
        raise TypeError(f"{name} returns a complex array in place of a real one: take its `.real`")
    return traced


def _as_dtype_of(x: Tree, y: Tree) -> Tree:
    """The real y, with every leaf converted to the precision of x."""
    leaves = (v.real if pairs.is_complex(v) else v for v in jax.tree.leaves(x))
    to = jnp.result_type(float, *leaves)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, to), y)


def _as_point(x: Tree, y: Tree) -> Tree:
    """y, which is shaped like x, with the precision of x. A leaf is complex where x's leaf is."""
    if not pairs.has_complex(x):
        return _as_dtype_of(x, y)
    real = _as_dtype_of(x, 0).dtype
    dtypes = {False: real, True: pairs.complex_dtype(real)}
    return jax.tree.map(lambda v, leaf: jnp.asarray(leaf, dtypes[pairs.is_complex(v)]), x, y)


def _sorts_or_decomposes(prox: Tree, x: Tree) -> bool:
    """Whether a traced prox sorts, or decomposes a matrix that is not thin."""
    operations = prox.program.operations
    is_thin = all(leaf.ndim < 2 or min(leaf.shape[-2:]) <= THIN for leaf in jax.tree.leaves(x))
    decomposes = not operations.isdisjoint(("eigh", "svd", "qr", "cholesky", "lu"))
    return not operations.isdisjoint(("sort", "top_k")) or (decomposes and not is_thin)


class _UserTerm(Term):
    """A term made from the user's functions, which is convex if the user says so."""

    _static = ("convex",)

    def _declare(self, convex: bool) -> None:
        if not isinstance(convex, bool | np.bool_):
            raise TypeError(f"{type(self).__name__}: `convex` must be True or False")
        self.convex = bool(convex)

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"convex": True, **state})  # a pickle may lack `convex`

    @property
    def _convex(self) -> bool:  # type: ignore[override]
        return self.convex

    def _moves(self, x: Tree) -> Moves:
        return Moves.NONE if self.convex else Moves.SUPPORTS


class Custom(_UserTerm):
    """A closed function h, defined by the user's functions for its value and its prox.

    Both must be pure JAX functions. x is the array or pytree to which the term is applied. Its
    complex leaves stay complex, and the value must be real.

    Args:
        value: `value(x)` returns the scalar h(x), which is infinite outside the domain of h.
        prox: `prox(x, step)` returns the minimiser over y of step·h(y) + ½‖y − x‖², with the
            structure and shapes of x. `step` is a positive scalar.
        convex: whether h is convex. If it is not, `prox` must return a global minimiser.
    """

    _data = ("_value_function", "_prox_function")
    _takes_complex = True

    def __init__(
        self,
        value: Callable[[Tree], ArrayLike],
        prox: Callable[[Tree, Array], Tree],
        *,
        convex: bool = True,
    ) -> None:
        self._declare(convex)
        self._value_function = _as_pytree(value, "Custom: `value`")
        self._prox_function = _as_pytree(prox, "Custom: `prox`")

    def __call__(self, x: Tree) -> Array:
        return _as_dtype_of(x, self._value_function(x))

    def prox(self, x: Tree, step: ArrayLike = 1.0) -> Tree:
        return _as_point(x, self._prox_function(x, _as_dtype_of(x, step)))

    def _bind(self, x: Tree) -> Self:
        scalar = jax.ShapeDtypeStruct((), xp.real_dtype(tree.dtype(x)))
        return self._replace(
            _value_function=_trace(self._value_function, (x,), scalar, "Custom: `value`"),
            _prox_function=_trace(self._prox_function, (x, scalar), x, "Custom: `prox`"),
        )

    def _is_costly(self, x: Tree) -> bool:
        return _sorts_or_decomposes(self._prox_function, x)

    def _value(self, y: Tree) -> Array:
        # y lies in the domain, but a user's indicator function may return infinity at the result
        # of its own projection because of a rounding error.
        value = self(y)
        return jnp.where(value == jnp.inf, 0, value)

    def _project(self, x: Tree) -> Tree:
        # The prox tends to the projection on the domain as the step vanishes.
        return self.prox(x, float(jnp.finfo(tree.dtype(x)).eps) ** 2)


class Projection(_UserTerm, Set):
    """A closed set C, defined by the user's function for the projection on it.

    Args:
        project: A pure JAX function. `project(x)` returns the minimiser over y in C of ‖y − x‖,
            with the structure and shapes of x, which is an array or a pytree.
        convex: whether C is convex. If it is not, `project` must return a global minimiser.
    """

    _data = ("_function",)
    _takes_complex = True

    def __init__(self, project: Callable[[Tree], Tree], *, convex: bool = True) -> None:
        self._declare(convex)
        self._function = _as_pytree(project, "Projection: `project`")

    def __call__(self, x: Tree) -> Array:
        marks, view = pairs.Pairs.of(x), pairs.to_real(_as_point(x, x))
        layout = tree.Layout.of(view)

        def project(v: Array) -> Array:
            x = marks.to_complex(layout.unflatten(v))
            return layout.flatten(pairs.to_real(self._project(x)))

        return Set.__call__(Projection(project), layout.flatten(view))

    def prox(self, x: Tree, step: ArrayLike = 1.0) -> Tree:
        return self._project(_as_point(x, x))

    def _bind(self, x: Tree) -> Self:
        return self._replace(_function=_trace(self._function, (x,), x, "Projection: `project`"))

    def _is_costly(self, x: Tree) -> bool:
        return _sorts_or_decomposes(self._function, x)

    def _project(self, x: Tree) -> Tree:
        return _as_point(x, self._function(x))
