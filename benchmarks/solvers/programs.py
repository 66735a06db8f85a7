"""IPOPT, `sqpmethod` and Fatrop through CasADi, each built once for a family of programs."""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.problems.batches import Family, Stages
from benchmarks.problems.instance import Vector


def _structure(stages: Stages, equalities: Any) -> dict[str, Any]:
    count = int(stages.variables.max()) // 2
    variables, rows = (np.bincount(v.astype(int), minlength=2 * count + 2) for v in stages)
    sizes = {"nx": variables[::2], "nu": variables[1::2], "ng": rows[1::2], "equality": equalities}
    return {"structure_detection": "manual", "N": count} | {k: v.tolist() for k, v in sizes.items()}


def solver(family: Family, name: str, tol: float) -> Callable[[Vector], Vector]:
    import casadi

    stages = family.stages if name == "fatrop" else None
    keys = stages or map(np.zeros_like, (family.start, family.limits[0]))
    columns, rows = (np.argsort(key, kind="stable") for key in keys)
    back, (lower, upper) = np.argsort(columns), (side[rows] for side in family.limits)
    x: Any = casadi.SX.sym("x", len(family.start))
    p: Any = casadi.SX.sym("p", family.p.shape[1])
    f = casadi.sum1(family.terms(x[back], casadi))
    g: Any = casadi.vertcat(*family.rows(x[back], p, casadi))
    quiet = dict.fromkeys(("print_header", "print_iteration", "print_status"), False)
    inner = dict.fromkeys(("print_header", "print_iter", "print_info", "error_on_fail"), False)
    settings: Any = {
        "ipopt": {"ipopt": {"print_level": 0, "sb": "yes", "tol": tol}},
        "sqpmethod": quiet
        | {"qpsol": "qrqp", "qpsol_options": inner, "tol_pr": tol, "tol_du": tol},
        "fatrop": {"fatrop": {"print_level": 0, "tol": tol, "mu_init": 0.1}},
    }[name]
    settings |= _structure(stages, lower == upper) if stages else {}
    program: dict[str, Any] = {"x": x, "p": p, "f": f, "g": g[rows]}
    built: Any = casadi.nlpsol(name, name, program, settings | {"print_time": False})
    sides = *(v[columns] for v in (family.start, *family.bounds)), lower, upper
    given = dict(zip(("x0", "lbx", "ubx", "lbg", "ubg"), map(casadi.DM, sides), strict=True))
    return lambda p: built(p=p, **given)["x"].full().ravel()[back]
