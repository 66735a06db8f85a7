"""Tracing a function again, so that the types of its values name no mesh axes.

A function that closes over sharded data can be traced only in the caller's own context, where types
name explicit mesh axes and the varying axes of `shard_map`. The solver works on values whose types
name neither, so each equation of the jaxpr is applied again to such values.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.sharding import NamedSharding, explicit_axes, get_abstract_mesh, use_abstract_mesh

from jaspal._backend import jaxprs, tree, varying
from jaspal._backend.tree import Tree
from jaspal._backend.varying import Axes
from jaspal._tracing import closure, kinks
from jaspal._tracing.closure import Closure

Values: TypeAlias = Sequence[Array]

_SHARDING_PRIMITIVES = frozenset(("reshard", "sharding_constraint"))
# JAX's own functions with a `custom_jvp`, by `kinks.name`. They are called again, so that `kinks`
# still recognises them.
_NONSMOOTH_FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "relu": jax.nn.relu,
    "clamp": jax.nn.relu6,
}


class Trace(tree.Node):
    """The jaxpr of a `Closure` in the caller's context, as a function of its data and inputs."""

    _data = ("data",)
    _static = ("jaxpr", "output")

    def __init__(self, function: Closure) -> None:
        self.data, structure = tree.flatten(function)
        self.output = function.output
        self.jaxpr = jax.make_jaxpr(lambda data, inputs: structure.unflatten(data)(*inputs))(
            self.data, function.program.inputs
        )

    @property
    def axes(self) -> list[Axes]:
        """The mesh axes along which each leaf of the result varies."""
        return list(map(varying.of_type, self.jaxpr.out_avals))

    def retraced(self, axes: Axes) -> Closure:
        """The function as a `Closure` whose types name no mesh axes.

        Call this after the mesh axes have been removed from the types of `data`. Along `axes`, each
        device solves its own problem.
        """

        def function(*inputs: Array) -> Tree:
            results = _Replay(axes).run(self.jaxpr, [*self.data, *inputs])
            return jax.tree.unflatten(jax.tree.structure(self.output), results)

        return closure.convert(function, tuple(self.jaxpr.in_avals[len(self.data) :]))


def _is_inexact(aval: Tree) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.inexact)


def _apply(eqn: core.JaxprEqn, *inputs: Array) -> Values:
    return jaxprs.apply(eqn.primitive, eqn.params, eqn.ctx, inputs)


def _differentiated_inputs(eqn: core.JaxprEqn) -> list[int]:
    """The positions of the inputs that a custom rule differentiates."""
    return [
        k for k, v in enumerate(eqn.invars) if k >= eqn.params["num_consts"] and _is_inexact(v.aval)
    ]


def _as_function(eqn: core.JaxprEqn, primals: Values) -> Callable[..., Values]:
    """An equation as a function of its differentiated inputs. The others stay at `primals`."""

    def call(*arguments: Array) -> Values:
        changed = dict(zip(_differentiated_inputs(eqn), arguments, strict=True))
        return _apply(eqn, *(changed.get(k, v) for k, v in enumerate(primals)))

    return call


class _Replay(NamedTuple):
    """An interpreter that evaluates a jaxpr on values whose types name no mesh axes.

    Along `axes` each device solves its own problem. Along other axes, devices share one problem.
    """

    axes: Axes

    def run(self, closed: Tree, inputs: Values) -> list[Array]:
        jaxpr, constants = jaxprs.opened(closed)
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *inputs), strict=True))

        def read(v: Tree) -> Array:
            return v.val if isinstance(v, core.Literal) else values[v]

        for eqn in jaxpr.eqns:
            values |= zip(eqn.outvars, self.operation(eqn, [*map(read, eqn.invars)]), strict=True)
        return list(map(read, jaxpr.outvars))

    def operation(self, eqn: core.JaxprEqn, inputs: list[Array]) -> Values:
        name, params = eqn.primitive.name, eqn.params
        if name in _SHARDING_PRIMITIVES:
            return inputs
        if name == "pvary":  # the transpose must sum the gradients of devices sharing a problem
            shared = frozenset(params["axes"]) - self.axes
            return [varying.retyped(varying.widened(v, shared), varying.NONE) for v in inputs]
        if name == "jit":
            return self.run(params["jaxpr"], inputs)
        if name in ("checkpoint", "remat2"):
            return jax.checkpoint(functools.partial(self.run, params["jaxpr"]))(inputs)
        if name == "cond" and params.get("branches_platforms") is None:
            branches = [functools.partial(self.run, branch) for branch in params["branches"]]
            return lax.switch(inputs[0], branches, inputs[1:])
        if name == "while":
            return self.while_loop(params, inputs)
        if name == "scan":
            return self.scan(eqn, inputs)
        if name == "custom_linear_solve" and len(eqn.outvars) == 1:
            return self.linear_solve(params, inputs)
        if name == "custom_jvp_call":
            known = _NONSMOOTH_FUNCTIONS.get(kinks.name(eqn))
            return [known(*inputs)] if known else self.custom_jvp(eqn, inputs)
        if name == "custom_vjp_call":
            return self.custom_vjp(eqn, inputs)
        has_body = any(core.jaxprs_in_params(params)) and not name.startswith(("scatter", "reduce"))
        if has_body or eqn.effects:
            return self.with_original_types(eqn, inputs)
        mesh = get_abstract_mesh()
        params = {k: None if isinstance(v, NamedSharding) else v for k, v in params.items()}
        with eqn.ctx.manager, use_abstract_mesh(mesh):
            results = eqn.primitive.bind(*inputs, **params)
        return results if eqn.primitive.multiple_results else [results]

    def while_loop(self, params: Tree, inputs: list[Array]) -> Values:
        i, j = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return lax.while_loop(
            lambda state: self.run(params["cond_jaxpr"], inputs[:i] + state)[0],
            lambda state: self.run(params["body_jaxpr"], inputs[i:j] + state),
            inputs[j:],
        )

    def scan(self, eqn: core.JaxprEqn, inputs: list[Array]) -> Values:
        body = eqn.params["jaxpr"]
        end, carried = jaxprs.scan_layout(eqn, jaxprs.opened(body)[0])

        def step(state: list[Array], items: list[Array]) -> tuple[list[Array], list[Array]]:
            results = self.run(body, inputs[: end - carried] + state + items)
            return results[:carried], results[carried:]

        keywords = {key: eqn.params[key] for key in ("length", "reverse", "unroll")}
        state, stacked = lax.scan(step, inputs[end - carried : end], inputs[end:], **keywords)
        return state + stacked

    def linear_solve(self, params: Tree, inputs: list[Array]) -> Values:
        """A `custom_linear_solve`, whose inputs are the constants of four functions and then b.

        The functions are matvec, vecmat, solve and transpose_solve, and b is the right-hand side.
        """
        ends = [0, *itertools.accumulate(params["const_lengths"])]
        matvec, _, solve, transposed = (
            body and (lambda *given, body=body, own=inputs[i:j]: self.run(body, own + given[-1]))
            for body, (i, j) in zip(params["jaxprs"], itertools.pairwise(ends), strict=True)
        )
        return lax.custom_linear_solve(matvec, inputs[ends[-1] :], solve, transposed)

    def body(self, eqn: core.JaxprEqn, inputs: list[Array]) -> Callable[..., Values]:
        """The primal function of a `custom_jvp` or `custom_vjp` equation.

        The result is a Python function defined in JAX. For a function defined in this package,
        `program` would assume that the rule is pure, and a user's rule may not be.
        """
        run = functools.partial(self.run, eqn.params["call_jaxpr"])
        return core.jaxpr_as_fun(jax.make_jaxpr(run)(inputs))

    def custom_jvp(self, eqn: core.JaxprEqn, inputs: list[Array]) -> Values:
        function, positions = jax.custom_jvp(self.body(eqn, inputs)), _differentiated_inputs(eqn)
        avals = [v.aval for v in eqn.invars]

        def derivative(primals: Values, tangents: Values) -> Tree:
            return jax.jvp(_as_function(eqn, primals), [primals[k] for k in positions], tangents)

        @function.defjvp
        def rule(primals: Values, tangents: Values) -> Tree:
            with eqn.ctx.manager:
                traced = jax.make_jaxpr(derivative)(avals, [avals[k] for k in positions])
            results = self.run(traced, [*primals, *(tangents[k] for k in positions)])
            return results[: len(eqn.outvars)], results[len(eqn.outvars) :]

        return function(*inputs)

    def custom_vjp(self, eqn: core.JaxprEqn, inputs: list[Array]) -> Values:
        """A `custom_vjp` equation. The new backward rule repeats the forward computation."""
        body, positions = self.body(eqn, inputs), _differentiated_inputs(eqn)
        inexact = [k for k, v in enumerate(eqn.outvars) if _is_inexact(v.aval)]

        def derivative(primals: Values, cotangents: Values) -> Tree:
            def call(*arguments: Array) -> Values:
                results = _as_function(eqn, primals)(*arguments)
                return [results[k] for k in inexact]

            return jax.vjp(call, *(primals[k] for k in positions))[1](cotangents)

        def backward(primals: Values, cotangents: Values) -> Tree:
            avals = [v.aval for v in eqn.invars], [eqn.outvars[k].aval for k in inexact]
            with eqn.ctx.manager:
                traced = jax.make_jaxpr(derivative)(*avals)
            results = self.run(traced, [*primals, *(cotangents[k] for k in inexact)])
            return tuple(map(dict(zip(positions, results, strict=True)).get, range(len(primals))))

        function = jax.custom_vjp(body)
        function.defvjp(lambda *primals: (body(*primals), primals), backward)
        return function(*inputs)

    def with_original_types(self, eqn: core.JaxprEqn, inputs: list[Array]) -> Values:
        """Apply an equation to inputs whose types have their mesh axes restored.

        This serves for a collective, and for a primitive whose sub-jaxprs are not traced again.
        """
        avals: list[Tree] = [v.aval for v in eqn.invars]
        named = {getattr(effect, "name", None) for effect in eqn.effects}
        if named & self.axes and eqn.primitive.name != "axis_index":
            raise ValueError(
                f"each device along the mesh axes {sorted(self.axes)} solves its own problem, in "
                f"its own number of steps, so a function cannot use `{eqn.primitive.name}` along "
                "them. For one problem on all devices, let only the data of the functions vary"
            )
        if len({varying.of_type(aval) & self.axes for aval in avals if _is_inexact(aval)}) > 1:
            raise ValueError(
                f"in `shard_map`, the arguments of `{eqn.primitive.name}` must vary along the same "
                "axes: apply `jax.lax.pcast(value, axes, to='varying')` to those that do not"
            )
        inputs = list(map(varying.retyped, inputs, map(varying.of_type, avals)))
        call = functools.partial(_apply, eqn)
        if explicit := max((aval.sharding.mesh.explicit_axes for aval in avals), default=()):
            specs = tuple(aval.sharding.spec for aval in avals)
            call = explicit_axes(call, axes=explicit, in_sharding=specs)
        return [varying.retyped(result, varying.NONE) for result in call(*inputs)]
