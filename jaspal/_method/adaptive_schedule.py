"""The default rules for λ and c, which start from a probe and then correct themselves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaspal import _tree
from jaspal._method.state import Report, Steps
from jaspal._problem.lagrangian import Model
from jaspal._tree import Tree
from jaspal._method.inner.hybrid import P


class Memory(NamedTuple):
    dual: Array  # the residuals of the last accepted step
    primal: Array


def begin(model: Model, z: Tree, gradient: Tree, r: Tree) -> tuple[Steps, Memory]:
    """First steps from the size of the curvature, given ∇f and the violation r at z."""
    problem, scaling = model
    e = problem.h._along_domain(_tree.scatter(z))
    g = problem.h._along_domain(scaling.to_user(gradient))
    ee, zz, gg = _tree.dots((e, e), (z, z), (g, g))
    length = jnp.sqrt(jnp.maximum(zz, _tree.dot(r, scaling.weigh(r))))
    length = jnp.maximum(length, 1)

    delta = _tree.eps(z) ** (1 / 3) * length
    probe = scaling.to_user(optax.tree.add_scale(z, delta / jnp.sqrt(ee), e))
    change = scaling.to_user(optax.tree.sub(problem.value_and_gradient(probe)[1], gradient))
    change = jax.tree.map(lambda g: jnp.where(jnp.isfinite(g), g, 0), change)
    curvature = _tree.norm(problem.h._along_domain(change)) / delta

    scale = jnp.maximum(curvature, P.get("g",.001)*jnp.sqrt(gg) / length)
    scale = jnp.where((scale > 0) & jnp.isfinite(scale), scale, 1)
    lam, c = P.get("l0",2.) / scale, P.get("c0",1.) * scale
    inf = jnp.full_like(scale, jnp.inf)
    return Steps(lam, c, 1 + lam * (scale + c)), Memory(inf, inf)


def update(steps: Steps, memory: Memory, report: Report) -> tuple[Steps, Memory]:
    lam, c, _ = steps
    eS, eF = report.candidate.stationarity_error, report.candidate.feasibility_error
    slow_primal = report.primal > P.get("tp",.5) * memory.primal
    slow_dual = report.dual > P.get("td",.5) * memory.dual
    bal = (report.primal * jnp.sqrt(c)) / (report.dual * jnp.sqrt(lam))
    bal = jnp.where(P.get("nat",1.) > 0, bal, eF / eS)
    up_c = slow_primal & (eF > 1) & ((bal > P.get("bc",.5)) | (eS <= 1))
    up_lam = slow_dual & (eS > 1) & ((bal < P.get("bl",2.)) | (eF <= 1))
    down_c = (bal < P.get("dc",.05)) & (eS > 1) & (eF>0)
    down_lam = (bal > P.get("dl",100.)) & (eF > 1)
    fc = jnp.where(up_c, P.get("fc",2.5), jnp.where(down_c, P.get("fd",.5), 1))
    fl = jnp.where(up_lam, P.get("fl",3.), jnp.where(down_lam, .5, 1))
    easy = report.exact & (report.inner.trials <= P.get("easy",0.))
    fc = jnp.where(easy & (eF > 1) & ~down_c, P.get("fe",5.), fc)
    fl = jnp.where(easy & (eS > 1) & ~down_lam, P.get("fe",5.), fl)
    fc = jnp.where(report.accepted, fc, P.get("fx",1.)).astype(c.dtype)
    fl = jnp.where(report.accepted, fl, .25).astype(c.dtype)
    L = 1 + (report.inner.L - 1) * fl * fc**P.get("Lp",.5)
    L = jnp.where(report.inner.trials <= 2, L / 4, L)
    new = Memory(report.dual, report.primal)
    return Steps(lam * fl, c * fc, jnp.maximum(L, 1)), _tree.where(report.accepted, new, memory)
