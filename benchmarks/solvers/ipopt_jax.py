"""IPOPT through CasADi, for a small program in JAX, with exact and compiled derivatives."""

from collections.abc import Callable
from typing import Any

import casadi
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems.cutest import Program
from benchmarks.problems.instance import Vector

_Callback: Any = casadi.Callback  # typed or not, as CasADi is installed or not


class _Function(_Callback):  # type: ignore[misc]
    """A JAX function of x, CasADi's parameters and further vectors, on CasADi's own buffers."""

    def __init__(self, function: Callable[..., Any], inputs: list[int], outputs: list[Any]) -> None:
        casadi.Callback.__init__(self)
        self.function, self.inputs, self.outputs = jax.jit(function), inputs, outputs
        self.function(*map(np.zeros, inputs))
        self.construct("function", {})

    def get_n_in(self) -> int:
        return len(self.inputs)

    def get_n_out(self) -> int:
        return len(self.outputs)

    def get_sparsity_in(self, k: int) -> Any:
        return casadi.Sparsity.dense(self.inputs[k])

    def get_sparsity_out(self, k: int) -> Any:
        return self.outputs[k]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, inputs: Any, outputs: Any) -> int:
        pairs = zip(inputs, self.inputs, strict=True)
        vectors = (np.frombuffer(v) if size and v else np.zeros(size) for v, size in pairs)
        for buffer, result in zip(outputs, self.function(*vectors), strict=True):
            if buffer:
                np.frombuffer(buffer)[:] = np.ravel(result)
        return 0


def prepare(program: Program, seconds: float) -> Callable[[], Vector]:
    f, g, n, m = program.f, program.g, len(program.start), len(program.upper)
    dense, lower = casadi.Sparsity.dense, np.tril_indices(n)

    def hessian(x: Any, _: Any, weight: Any, p: Any) -> list[Any]:
        return [jax.hessian(lambda x: weight[0] * f(x) + jnp.dot(p, g(x)))(x)[lower]]

    values = (
        _Function(lambda x: [f(x)], [n], [dense(1)]),
        _Function(lambda x: [g(x)], [n], [dense(m)]),
    )
    derivatives = {
        "grad_f": _Function(lambda x, _: jax.value_and_grad(f)(x), [n, 0], [dense(1), dense(n)]),
        "jac_g": _Function(
            lambda x, _: [g(x), jax.jacfwd(g)(x).T], [n, 0], [dense(m), dense(m, n)]
        ),
        "hess_lag": _Function(hessian, [n, 0, 1, m], [casadi.Sparsity.upper(n)]),
    }
    x = casadi.MX.sym("x", n)
    settings: dict[str, Any] = {
        "print_time": False,
        "show_eval_warnings": False,
        "calc_lam_p": False,
        "no_nlp_grad": True,
        "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-8, "max_wall_time": seconds},
    }
    nlp: dict[str, Any] = {"x": x, "f": values[0](x), "g": values[1](x) if m else casadi.MX(0, 1)}
    solver: Any = casadi.nlpsol("ipopt", "ipopt", nlp, settings | derivatives)
    bounds = {"lbx": program.bounds[0], "ubx": program.bounds[1], "lbg": 0, "ubg": program.upper}

    def solve(_alive: object = (values, derivatives)) -> Vector:
        return solver(x0=program.start, **bounds)["x"].full().ravel()

    return solve
