"""Rewrites each even power of the modulus of a complex array as a polynomial.

`abs(z) ** 2` is smooth, but `abs` has a kink at 0, where JAX's second derivative of the square is 0
in place of 2. Written as (Re z)² + (Im z)², the square has exact derivatives and a known degree.

The rewrite handles `abs(z) ** k` for a literal even k > 0, `jnp.square(abs(z))` and the product of
`abs(z)` with itself, if both operations lie in the same jaxpr. `zero_norms` serves the other forms.
"""

from collections.abc import Sequence

from jax import Array, lax
from jax.extend import core

from jaspal._backend import jaxprs
from jaspal._backend.tree import Tree
from jaspal._tracing import kinks

# The primitives whose sub-jaxprs are rewritten too.
_CALLS = frozenset(("jit", "scan", "while", "cond", "checkpoint", "remat2"))


def _exponent(eqn: core.JaxprEqn, sources: dict[object, object]) -> float | None:
    """The power to which an equation raises its first input, a modulus, or None if it is no power.

    `sources` maps each modulus to its complex array.
    """
    name, last = eqn.primitive.name, eqn.invars[-1]
    if name == "pow" and isinstance(last, core.Literal):
        return float(last.val)
    if name == "mul" and not isinstance(last, core.Literal):
        return 2 if sources.get(last) is sources[eqn.invars[0]] else None
    return 2 if name == "square" else eqn.params["y"] if name == "integer_pow" else None


def _even_powers(jaxpr: core.Jaxpr) -> dict[object, tuple[object, int]]:
    """For each variable that equals |z|²ᵏ, the variable z and the integer k."""
    sources: dict[object, object] = {}
    found: dict[object, tuple[object, int]] = {}
    for eqn in jaxpr.eqns:
        if kinks.is_modulus(eqn):
            sources[eqn.outvars[0]] = eqn.invars[0]
        elif sources and sources.keys() & kinks.variables(eqn.invars[:1]):
            power = _exponent(eqn, sources)
            if power is not None and power > 0 and power % 2 == 0:
                found[eqn.outvars[0]] = sources[eqn.invars[0]], int(power) // 2
    return found


def _has_even_powers(jaxpr: core.Jaxpr) -> bool:
    calls = (eqn.params for eqn in jaxpr.eqns if eqn.primitive.name in _CALLS)
    bodies = (body for params in calls for body in core.jaxprs_in_params(params))
    return bool(_even_powers(jaxpr)) or any(map(_has_even_powers, bodies))


def _run(closed: Tree, inputs: Sequence[Array]) -> list[Array]:
    """Evaluate a jaxpr with the polynomials, and without the moduli that nothing else uses."""
    jaxpr = jaxprs.opened(closed)[0]
    powers = _even_powers(jaxpr)
    others = (eqn for eqn in jaxpr.eqns if powers.keys().isdisjoint(eqn.outvars))
    used = set(kinks.variables([*jaxpr.outvars, *(v for eqn in others for v in eqn.invars)]))

    def step(eqn: core.JaxprEqn, read: jaxprs.Read) -> Sequence[Array | None]:
        if eqn.outvars and eqn.outvars[0] in powers:
            z, k = powers[eqn.outvars[0]]
            return [(lax.square(lax.real(read(z))) + lax.square(lax.imag(read(z)))) ** k]
        if kinks.is_modulus(eqn) and eqn.outvars[0] not in used:
            return [None]
        params = eqn.params
        if eqn.primitive.name in _CALLS:
            params = {key: as_polynomials(value) for key, value in params.items()}
        return jaxprs.apply(eqn.primitive, params, eqn.ctx, list(map(read, eqn.invars)))

    return jaxprs.evaluate(closed, inputs, step)


def as_polynomials(closed: Tree) -> Tree:
    """A jaxpr, or a tuple of them, with the rewrite applied. Anything else is returned as it is."""
    if type(closed) is tuple:
        return tuple(map(as_polynomials, closed))
    jaxpr = jaxprs.opened(closed)[0]
    if not (isinstance(jaxpr, core.Jaxpr) and _has_even_powers(jaxpr)):
        return closed
    return jaxprs.rewritten(closed, _run)
