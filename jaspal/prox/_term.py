"""The base classes of the terms: `Term`, `Set`, `Penalty` and `Cone`.

Users call `h(x)` and `h.prox(x, step)`. The private methods are for the solver, which reaches them
through `_compose.Stack`. The parameters of a term are the arrays named in its `_data`, such as a
weight or a bound.
"""

import enum
from typing import ClassVar, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaspal._backend import pairs, tree, xp
from jaspal._backend.kinds import Numbers
from jaspal._backend.tree import Tree

# The state that a prox passes from one call to the next, so that it can reuse work.
Carry: TypeAlias = tuple[Array, ...]

THIN = 16  # a matrix with at most this many rows or columns is cheap to decompose


class Rule(NamedTuple):
    """A condition on the parameters of a term.

    If the parameters are concrete, a violation raises a ValueError. If they are traced, the solve
    reports the violation in its status.
    """

    broken: Array  # true where the condition is violated
    text: str  # the error message
    empties: bool = True  # whether a violation means an empty set rather than an invalid term


class Moves(enum.Enum):
    """How the neighbours of a point differ from the point, for a term with many local minima."""

    NONE = enum.auto()
    SWAPS = enum.auto()  # a zero entry and a nonzero entry change roles
    SUPPORTS = enum.auto()  # the same, or one entry enters or leaves the support
    PAIRS = enum.auto()  # the other entry of a complementary pair is positive
    SIGNS = enum.auto()  # one entry has the opposite sign


def floating(x: ArrayLike) -> Array:
    """x as a JAX array, with integers and booleans converted to the default floating type."""
    x = jnp.asarray(x)
    return x if jnp.issubdtype(x.dtype, jnp.inexact) else x.astype(float)


class Term(tree.Node):
    """A closed function h."""

    _convex = True
    _knows_manifold = False  # the term is a `PartlySmooth`
    _reals_per_entry = 1  # 2 if each entry is a complex number, held along a last axis

    _is_set = False  # h is an indicator function
    _is_bounded = False  # the domain of h is bounded for all values of the parameters
    _separable = False  # each entry may have its own step, as when h is a sum over entries
    # A polyhedral term describes its active sets through `_free`, `_interval` and `_sums`. Its
    # private methods use `xp`, so they run in NumPy as well as in JAX.
    _polyhedral = False
    # The methods are right on complex arrays, with the inner product Re Σ conj(a)·b. The solver
    # calls them through `_complex.OnComplex`, which is neither separable nor polyhedral.
    _takes_complex = False
    _complex_data: ClassVar[tuple[str, ...]] = ()  # the parameters that may be complex

    @property
    def _counts_nonzeros(self) -> bool:
        """Whether h is `L0`, the one `PartlySmooth` term that is not a set."""
        return self._knows_manifold and not self._is_set

    @property
    def _is_sum(self) -> bool:
        """Whether h is a sum over entries, so that a copy of h may serve each leaf of a pytree."""
        return self._separable

    def __call__(self, x: Tree) -> Array:
        raise NotImplementedError

    def prox(self, x: Tree, step: ArrayLike = 1.0) -> Tree:
        """The minimiser over y of step·h(y) + ½‖y − x‖²."""
        raise NotImplementedError

    def __repr__(self) -> str:
        fields = (f"{name}={getattr(self, name)!r}" for name in self._data + self._static)
        return f"{type(self).__name__}({', '.join(fields)})"

    def _store(self, **parameters: Numbers) -> None:
        """Store a constructor's arguments as arrays, and validate them if concrete."""
        for name, value in parameters.items():
            if not isinstance(value, jax.Array):
                value = np.asarray(value)
            kind = "numeric" if name in self._complex_data else "real floating"
            if not jnp.isdtype(value.dtype, ("integral", kind)):
                raise TypeError(f"{type(self).__name__}: `{name}` must be real numbers")
            setattr(self, name, value)
        self._validate()

    def _validate(self, *x: Array) -> None:
        """Raise a ValueError if the parameters are concrete and violate one of `_rules`."""
        if not tree.is_traced(self):
            with jax.ensure_compile_time_eval():
                for rule in self._rules(*x):
                    if rule.broken.any():
                        raise ValueError(f"{type(self).__name__}: {rule.text}")

    def _rules(self, x: Tree = None) -> list[Rule]:
        """The conditions on the parameters, including any that depend on the shape of a given x."""
        return []

    def _check_domain(self, x: Array | jax.ShapeDtypeStruct) -> None:
        """Raise a TypeError if x is complex and the term takes only real x, or the reverse."""
        term = type(self).__name__
        if pairs.is_complex(x) and not self._takes_complex:
            raise TypeError(
                f"{term}: has no meaning for complex numbers. Apply it to real leaves, or to a "
                "real function such as `jnp.real` in a `Constraint`"
            )
        for name in self._complex_data:
            if pairs.is_complex(getattr(self, name)) and not pairs.is_complex(x):
                raise TypeError(f"{term}: `{name}` is complex, but the term's argument is real")

    def _argument(self, x: ArrayLike) -> Array:
        """The argument of a direct call, as a checked floating-point array."""
        self._check_domain(x := floating(x))
        return x

    def _bind(self, x: Tree) -> Self:
        """A copy of this term for variables with the shape and dtype of x.

        Raises a ValueError if the term cannot take variables of that shape.
        """
        for name, shape in self._shapes(x).items():
            actual = getattr(self, name).shape
            fits = all(a in (1, b) for a, b in zip(actual[::-1], shape[::-1], strict=False))
            if len(actual) > len(shape) or not fits:
                raise ValueError(
                    f"{type(self).__name__}: `{name}` has shape {actual}, "
                    f"which does not broadcast to {shape}"
                )
        self._check_domain(x)
        dtypes = {False: xp.real_dtype(x.dtype), True: x.dtype}
        bound: Self = jax.tree.map(lambda leaf: xp.cast(leaf, dtypes[pairs.is_complex(leaf)]), self)
        return bound

    def _shapes(self, x: Array) -> dict[str, tuple[int, ...]]:
        """The shape to which each parameter must broadcast. Raises if x has an unsuitable shape."""
        return dict.fromkeys(self._data, x.shape if self._separable else ())

    def _value(self, y: Tree) -> Array:
        """h at a point known to lie in its domain."""
        return self(y)

    def _prox_value(self, x: Tree, step: ArrayLike) -> tuple[Tree, Array]:
        """The prox y of x, and h(y)."""
        y = self.prox(x, step)
        return y, self._value(y)

    def _is_costly(self, x: Tree) -> bool:
        """Whether the prox for variables shaped like x takes far longer than a few sums."""
        return False

    def _moves(self, x: Tree) -> Moves:
        return Moves.NONE

    def _first_carry(self, x: Tree) -> Carry:
        """The carry for the first call of `_prox_from`. It is empty if the term reuses no work."""
        return ()

    def _prox_from(self, x: Tree, step: Array, carry: Carry) -> tuple[Tree, Array, Carry]:
        """The prox y, h(y) and the next carry, in a sequence of calls at nearby points.

        A term may use the carry to reuse work from the previous call.
        """
        return *self._prox_value(x, step), carry

    def _allow_inexact(self, carry: Carry, inexact: Array) -> Carry:
        """The carry, marked with whether the next prox may be inexact.

        An inexact prox lies in the domain of h, but only approximates the true prox.
        """
        return carry

    def _project(self, x: Tree) -> Tree:
        """The nearest point of the domain of h."""
        return x

    def _along_domain(self, d: Tree) -> Tree:
        """The projection of a direction d on the subspace parallel to the affine hull of dom h.

        A term that does not know this subspace returns d. Leading axes of d may hold a batch.
        """
        return d

    def _subgradient(self, y: Tree, target: Tree, known: Tree) -> Tree:
        """A subgradient of h at y.

        A polyhedral term chooses one near `target`. Any other term returns `known`, a subgradient
        that the caller already has.
        """
        return known

    def _free(self, y: Tree) -> Tree:
        """A mask of the free variables at y: those not fixed at a bound or at the 0 of an l1 term.

        Only polyhedral terms provide this.
        """
        raise NotImplementedError

    def _interval(self) -> tuple[Numbers, Numbers, Numbers]:
        """The lower bound, the upper bound and the l1 weight of a polyhedral term.

        Every polyhedral term is a weighted l1 norm restricted to a box and to the equality
        constraints of `_sums`. Any other term has no bounds and no weight.
        """
        return -np.inf, np.inf, 0.0

    def _count_of_sums(self, x: Array) -> int:
        """The number of equality constraints in `_sums`."""
        return 0

    def _sums(self, x: Array) -> tuple[Array, Array] | None:
        """The equality constraints that fix sums of entries, as in a simplex, or None.

        The result is (M, b), for the constraints M·x = b on the flattened x.
        """
        return None

    def _project_on_active_set(self, weights: Tree, d: Tree) -> Tree:
        """The projection of a direction d on the directions that keep the active set unchanged.

        Entries whose weight is 0 are active, and become 0. If the term fixes a sum, the free
        entries share the correction to that sum in proportion to their weights. Leading axes of d
        may hold a batch.
        """
        return xp.where(weights > 0, d, 0)

    def _envelope(self, y: Tree, s: Tree, v: Tree, step: ArrayLike) -> Array:
        """A scalar with the same derivative in the term's parameters as minₓ h(x) − ⟨s, x⟩.

        The minimiser y is the prox of v = y + step·s. So differentiating the prox at a fixed v
        gives the motion of y with the parameters that the envelope theorem needs.
        """
        x, value = self._prox_value(v, step)
        s, x = pairs.to_real((s, x))
        products = sum(jax.tree.leaves(jax.tree.map(lambda s, x: jnp.sum(s * x), s, x)))
        return value - products


class Set(Term):
    """The indicator function of a closed set: 0 on the set and infinite elsewhere.

    A point counts as a member if it differs from its projection by no more than roundoff.
    """

    _is_set = True

    def __call__(self, x: Tree) -> Array:
        x, term = jax.lax.stop_gradient((self._argument(x), self))
        distance = xp.largest(x - term._project(x))
        magnitude = sum(
            (xp.largest(xp.like(v, x)) for v in jax.tree.leaves(term)),
            xp.norm(pairs.to_real(x).ravel()),
        )
        # The tolerance is relative to the magnitudes of x and the parameters. It is well above ε
        # because a projection may itself carry many rounding errors.
        inside = distance <= 4 * xp.eps(x) ** (2 / 3) * magnitude
        return jnp.where(inside, 0, jnp.inf).astype(xp.real_dtype(x.dtype))

    def prox(self, x: Tree, step: ArrayLike = 1.0) -> Tree:
        """The projection of x on the set, whatever the step."""
        return self._project(self._argument(x))

    def _value(self, y: Tree) -> Array:
        return xp.cast(0, xp.real_dtype(tree.dtype(y)))

    def _prox_value(self, x: Tree, step: ArrayLike) -> tuple[Tree, Array]:
        return self._project(x), self._value(x)


class Penalty(Term):
    """A function scaled by a nonnegative `weight`, typically weight·‖x‖ for some norm.

    An infinite weight on a norm constrains the entries that it multiplies to be 0, and they then
    add nothing to the value.
    """

    weight: Array

    def _rules(self, x: Tree = None) -> list[Rule]:
        return [Rule(self.weight < 0, "`weight` must not be negative", empties=False)]

    def _envelope(self, y: Tree, s: Tree, v: Tree, step: ArrayLike) -> Array:
        return self(y)


class Cone(Set):
    """A product of cones, each of which lies along the last axis.

    The Jacobian of the projection is exact and cheap to apply.
    """

    def _jacobian(self, x: Array) -> Carry:
        """The Jacobian of the projection at x, in the form that `_apply_jacobian` takes.

        By default this is one dense matrix for each cone.
        """
        unit_vectors = jnp.eye(x.shape[-1], dtype=x.dtype)
        derivative = jax.linearize(self._project, x)[1]
        return (jax.vmap(lambda e: derivative(jnp.broadcast_to(e, x.shape)))(unit_vectors),)

    def _apply_jacobian(self, jacobian: Carry, v: Array) -> Array:
        """The product of a result of `_jacobian` with v."""
        return (jacobian[0] * v[None]).sum(-1).transpose(*range(1, v.ndim), 0)

    def _max_per_cone(self, v: Array) -> Array:
        """v, with each entry replaced by the largest entry of the same cone."""
        return 0 * v + v.max(-1, keepdims=True)
