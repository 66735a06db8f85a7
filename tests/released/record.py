"""Record what a release promises: `python -m tests.released.record FOLDER`, with it installed.

The records are never made again. Each later version must still honour them.
"""

import contextlib
import inspect
import io
import json
import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaspal
import jaspal.cvxpy
from jaspal import models, prox
from jaspal._cli import command

HERE = Path(__file__).parent
TARGET = np.array([1.0, 2.0, -3.0])
ROWS = {"A": np.array([[1.0, 1, 1]]), "b": 1}
MATRIX = np.array([[2.0, 1, 0], [1, -1, 3], [0, 3, 0.5]])


def distance(x):
    return jnp.sum((x - TARGET) ** 2)


def halve(x, step):
    return x / (1 + step)


def half_square(x):
    return jnp.sum(x**2) / 2


def distance_and_sum(x):
    return distance(x), {"sum": jnp.sum(x)}


def with_every_field(constraint, penalty, **keywords):
    """A solve whose solution has an aux and all three kinds of multipliers."""
    parts = {"constraints": constraint, "penalties": penalty, **ROWS}
    return jaspal.solve(distance_and_sum, np.zeros(3), has_aux=True, **parts, **keywords)


def interface():
    """Each public name with its parameters, as (name, kind, default), and its members."""

    def parameters(value):
        try:
            listed = inspect.signature(value).parameters.values()
        except (TypeError, ValueError):
            return []
        return [
            [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in listed
        ]

    found = {}
    for module in (jaspal, prox, models, jaspal.cvxpy):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = [] if value is jaspal.Status else parameters(value)
            if inspect.isclass(value):
                own = [base for base in value.__mro__ if base.__module__.startswith("jaspal")]
                for member in {
                    m for base in own for m in (*vars(base), *inspect.get_annotations(base))
                }:
                    if not member.startswith("_"):
                        found[f"{path}.{member}"] = parameters(getattr(value, member, None))
    return dict(sorted(found.items()))


def command_line(folder):
    """The exit code and the texts of the command, by name."""
    texts = {}
    for name, flags in (
        ("x.csv", ["--json"]),
        ("x.json", ["--tol", "1e-8", "--time-limit", "600"]),
    ):
        with contextlib.redirect_stdout(io.StringIO()) as out:
            code = command.main(
                ["solve", str(HERE / "p.qps"), "--output", str(folder / name), *flags]
            )
        texts[name] = {"code": code, "printed": out.getvalue(), "file": (folder / name).read_text()}
        (folder / name).unlink()
    return texts


def stored():
    terms = [
        *(prox.Box(0, [1, 2, 3]), prox.NonNegative(), prox.Simplex(2, axis=0), prox.L1Ball(2)),
        *(prox.L2Ball(2, 0.5), prox.SecondOrderCone(), prox.PSDCone(), prox.Spectraplex(2)),
        *(prox.Fantope(2), prox.L1(jnp.array(0.5)), prox.GroupL1(0.5, 0), prox.NuclearNorm(0.5)),
        *(prox.Custom(half_square, halve), prox.Projection(clip)),
        *(prox.ExponentialCone(), prox.MCP(0.5, 2.5), prox.SCAD(0.5, 3.5), prox.PowerCone(0.3)),
        prox.NegativeLogDet(0.5),
    ]
    solve = {"x0": np.zeros(3), "h": prox.NonNegative(), **ROWS}
    stopped = jaspal.solve(distance, **solve, max_iterations=4)
    objects = {
        "solved": jaspal.solve(distance, **solve, history=True),
        "stopped": stopped,
        "interrupted": jaspal.Interrupted(stopped),
        "multistart": jaspal.multistart(distance, np.eye(3), h=solve["h"], **ROWS),
        "status": jaspal.Status.STALLED,
        "options": [jaspal.Options(newton=False), jaspal.Options.paper(2, 3, 4, 5)],
        "quadratics": [
            jaspal.Quadratic(Q, TARGET) for Q in (MATRIX, scipy.sparse.csr_array(MATRIX))
        ],
        "terms": terms,
        "constraint": jaspal.Constraint(half_square, prox.Box(upper=2)),
        "penalty": jaspal.Penalty(MATRIX, prox.L1(0.1)),
        "cvxpy solver": jaspal.cvxpy.Solver(),
    }
    objects["full"] = with_every_field(objects["constraint"], objects["penalty"])
    objects["history"] = objects["solved"].history
    objects["proxes"] = [np.asarray(term.prox(MATRIX, 0.7)) for term in terms]
    objects["fields"] = {
        name: [np.asarray(leaf) for leaf in jax.tree.leaves(objects[name])]
        for name in ("solved", "stopped", "multistart", "full")
    }
    return objects


def clip(x):
    return jnp.clip(x, 0, 1)


def record(folder):
    jax.config.update("jax_enable_x64", True)
    promises = {
        "interface": interface(),
        "statuses": {status.name: status.value for status in jaspal.Status},
        "command line": command_line(folder),
    }
    lines = (
        f" {json.dumps(part)}: {{\n"
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in items.items())
        + "\n }"
        for part, items in promises.items()
    )
    (folder / "promises.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (folder / "objects.pickle").write_bytes(pickle.dumps(stored()))


if __name__ == "__main__":
    from tests.released import record as importable  # so that the pickles name this module

    importable.record(Path(sys.argv[1]))
