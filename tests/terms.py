"""Every term, as a function of one number, with a slow twin in NumPy."""

import decimal
import itertools
import math
from decimal import Decimal
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaspal import prox


class Case(NamedTuple):
    make: Any
    shape: tuple
    twin: Any  # (x, step, number) ↦ the prox
    value: Any = lambda y, number: 0.0  # inside the domain
    low: float = 0.0  # a spectrum of (2, 2, low, low) is away from every kink
    convex: bool = True


def clip_to_sum(values, total, top=np.inf):
    """By bisection on the threshold."""
    low, high = values.min() - total - 1, values.max()
    for _ in range(120):
        middle = (low + high) / 2
        too_much = np.clip(values - middle, 0, top).sum() > total
        low, high = (middle, high) if too_much else (low, middle)
    return np.clip(values - high, 0, top)


def on_eigenvalues(X, function):
    values, vectors = np.linalg.eigh((X + X.T) / 2)
    return (vectors * function(values)) @ vectors.T


def soft(x, cut):
    return np.sign(x) * np.maximum(np.abs(x) - cut, 0)


def nuclear(X, step, weight):
    U, sigma, Vt = np.linalg.svd(X, full_matrices=False)
    return (U * soft(sigma, step * weight)) @ Vt


def nuclear_value(Y, weight):
    return weight * np.linalg.norm(Y, "nuc")


def cone(x, *_):
    t, length = x[0], np.linalg.norm(x[1:])
    unit = x[1:] / length if length else x[1:]
    return sum(max(t + sign * length, 0) / 2 * np.r_[1, sign * unit] for sign in (1, -1))


def group(X, step, weight):
    lengths = np.linalg.norm(X, axis=0)
    return X * soft(lengths, step * weight) / np.where(lengths > 0, lengths, 1)


def l1_ball(x, _, radius):
    return x if np.abs(x).sum() <= radius else np.sign(x) * clip_to_sum(np.abs(x), radius)


def l2_ball(x, _, radius):
    return 0.2 + (x - 0.2) * radius / max(radius, np.linalg.norm(x - 0.2))


def _bisect(rises, low, high):
    for _ in range(110):
        middle = (low + high) / 2
        low, high = (low, middle) if rises(middle) else (middle, high)
    return (low + high) / 2


def exponential_cone(v):
    """In 80 digits: the nearest point on the face, the surface or within."""
    with decimal.localcontext(prec=80):
        x, y, z = v = np.array([Decimal(float(e)) for e in v])
        if y > 0 and z > 0 and x / y <= (z / y).ln():
            return v.astype(float)

        def rises(r):  # the distance to the ray (r, 1, exp r)
            e = r.exp()
            return ((r - 1) * x + y) * e - (x - r * y) / e > (r * r - r + 1) * z

        points = [np.array([min(x, 0), 0, max(z, 0)])]
        if y > 0 and x / y < -200:
            points.append(np.array([x, y, 0]))
        low, high = max(1 - y / x, -300) if x > 0 else -300, min(x / y, 300) if y > 0 else 300
        if low <= high:
            r = _bisect(rises, Decimal(low), Decimal(high))
            ray = np.array([r, 1, r.exp()])
            points.append(max(ray @ v, 0) / (ray @ ray) * ray)
        return min(points, key=lambda p: (p - v) @ (p - v)).astype(float)


def power_cone(v, alpha):
    """In 80 digits, by bisection on the part of |z| that is kept."""
    with decimal.localcontext(prec=80):
        x, y, z, alpha = (Decimal(float(e)) for e in (*v, alpha))

        def point(r):
            cuts = ((x, alpha * r * (abs(z) - r)), (y, (1 - alpha) * r * (abs(z) - r)))
            roots = [(e, cut, (e * e + 4 * cut).sqrt() + abs(e)) for e, cut in cuts]
            return [s / 2 if e >= 0 else 2 * cut / s for e, cut, s in roots]

        def rises(r):
            a, b = point(r)
            return not (a > 0 and b > 0 and alpha * a.ln() + (1 - alpha) * b.ln() >= r.ln())

        r = _bisect(rises, Decimal(0), abs(z)) if z else z
        return np.array([*point(r), r.copy_sign(z)], float)


def on_sphere(x, _, radius):
    length = np.linalg.norm(x)
    return radius * (x / length if length else np.eye(len(x))[0])


def polar_factor(X, *_):
    """From the eigenvectors of [[0, X], [Xᴴ, 0]], for an X of full column rank."""
    m, n = X.shape
    whole = np.block([[np.zeros((m, m)), X], [X.conj().T, np.zeros((n, n))]])
    vectors = np.linalg.eigh(whole)[1][:, -n:]
    return 2 * vectors[:m] @ vectors[m:].conj().T


def truncated(X, rank):
    vectors = np.linalg.eigh(X @ X.conj().T)[1][:, -rank:]
    return vectors @ vectors.conj().T @ X


def best_support(x, cost):
    """x on the first of the supports for which cost(count) + ½‖x outside the support‖² is least."""
    supports = (S for k in range(x.size + 1) for S in itertools.combinations(range(x.size), k))
    masks = (np.isin(np.arange(x.size), S).reshape(x.shape) for S in supports)
    best = min(masks, key=lambda m: cost(m.sum()) + math.fsum(abs(x[~m]) ** 2) / 2)
    return np.where(best, x, 0)


def at_most(k):
    return lambda x, *_: best_support(x, lambda count: 0 if count <= k else np.inf)


def nearer_branch(pair):
    branches = np.diag(np.maximum(pair, 0))
    return min(branches, key=lambda branch: np.linalg.norm(branch - pair))


TERMS = {
    "Box": Case(lambda a: prox.Box(-a / 4, a / 2), (6,), lambda x, _, a: np.clip(x, -a / 4, a / 2)),
    "NonNegative": Case(lambda _: prox.NonNegative(), (6,), lambda x, *_: np.maximum(x, 0)),
    "Simplex": Case(prox.Simplex, (6,), lambda x, _, a: clip_to_sum(x, a)),
    "Simplices": Case(
        lambda a: prox.Simplex(a, axis=0),
        (4, 3),
        lambda X, _, a: np.apply_along_axis(clip_to_sum, 0, X, a),
    ),
    "L1Ball": Case(prox.L1Ball, (6,), l1_ball),
    "L2Ball": Case(lambda a: prox.L2Ball(a, center=0.2), (6,), l2_ball),
    "SecondOrderCone": Case(lambda _: prox.SecondOrderCone(), (6,), cone),
    "ExponentialCone": Case(
        lambda _: prox.ExponentialCone(), (3,), lambda x, *_: exponential_cone(x)
    ),
    "PowerCone": Case(lambda a: prox.PowerCone(a / 3), (3,), lambda x, _, a: power_cone(x, a / 3)),
    "PSDCone": Case(
        lambda _: prox.PSDCone(),
        (4, 4),
        lambda X, *_: on_eigenvalues(X, lambda v: np.maximum(v, 0)),
        low=-1.0,
    ),
    "Spectraplex": Case(
        prox.Spectraplex, (4, 4), lambda X, _, a: on_eigenvalues(X, lambda v: clip_to_sum(v, a))
    ),
    "Fantope": Case(
        lambda a: prox.Fantope(a + 1),
        (4, 4),
        lambda X, _, a: on_eigenvalues(X, lambda v: clip_to_sum(v, a + 1, 1)),
    ),
    "L1": Case(prox.L1, (6,), lambda x, t, a: soft(x, t * a), lambda y, a: a * np.abs(y).sum()),
    "GroupL1": Case(
        lambda a: prox.GroupL1(a, axis=0),
        (4, 3),
        group,
        lambda Y, a: a * np.linalg.norm(Y, axis=0).sum(),
    ),
    "NuclearNorm": Case(prox.NuclearNorm, (4, 5), nuclear, nuclear_value),
    "NuclearNorm, tall": Case(prox.NuclearNorm, (9, 4), nuclear, nuclear_value),
    "NegativeLogDet": Case(
        prox.NegativeLogDet,
        (4, 4),
        lambda X, t, a: on_eigenvalues(X, lambda v: [np.roots([1, -e, -t * a]).max() for e in v]),
        lambda Y, a: -a * np.linalg.slogdet(Y)[1],
    ),
    "Custom": Case(
        lambda a: prox.Custom(lambda x: a * jnp.sum(x**2) / 2, lambda x, t: x / (1 + t * a)),
        (6,),
        lambda x, t, a: x / (1 + t * a),
        lambda y, a: a * np.sum(y**2) / 2,
    ),
    "Projection": Case(
        lambda a: prox.Projection(lambda x: x - jnp.mean(x) + a),
        (6,),
        lambda x, _, a: x - x.mean() + a,
    ),
    "Sphere": Case(prox.Sphere, (6,), on_sphere, convex=False),
    "Spheres": Case(
        lambda a: prox.Sphere(a, axis=1),
        (3, 4),
        lambda X, t, a: np.apply_along_axis(on_sphere, 1, X, t, a),
        low=0.5,
        convex=False,
    ),
    "Stiefel": Case(lambda _: prox.Stiefel(), (9, 4), polar_factor, low=0.5, convex=False),
    "Rank": Case(lambda _: prox.Rank(2), (4, 5), lambda X, *_: truncated(X, 2), convex=False),
    "Cardinality": Case(lambda _: prox.Cardinality(3), (6,), at_most(3), convex=False),
    "L0": Case(
        lambda a: prox.L0(a / 4),
        (6,),
        lambda x, t, a: best_support(x, lambda count: t * a / 4 * count),
        lambda y, a: a / 4 * np.count_nonzero(y),
        convex=False,
    ),
    "Complementarity": Case(
        lambda _: prox.Complementarity(),
        (2, 3, 2),
        lambda x, *_: np.apply_along_axis(nearer_branch, -1, x),
        convex=False,
    ),
    "Projection, nonconvex": Case(
        lambda a: prox.Projection(lambda x: a * x / jnp.linalg.norm(x), convex=False),
        (6,),
        on_sphere,
        convex=False,
    ),
}
