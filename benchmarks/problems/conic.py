"""Seeded CVXPY problems with hundreds to thousands of cones, and a measure of their violation.

`PROBLEMS[name](seed, scale)` multiplies the number of cones by about `scale`.
"""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
import scipy.sparse

from benchmarks.problems.instance import Vector


def _sized(count: int, scale: float) -> int:
    return max(round(count * scale), 4)


def chain(seed: int, scale: float = 1) -> cp.Problem:
    """A path in the plane that tracks a random walk with steps of bounded length."""
    rng, links = np.random.default_rng(seed), _sized(1200, scale)
    walk, x = rng.normal(size=(links + 1, 2)).cumsum(0), cp.Variable((links + 1, 2))
    steps = cp.norm(x[1:] - x[:-1], axis=1)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - walk)), [steps <= 1, x[0] == walk[0]])


def portfolio(seed: int, scale: float = 1) -> cp.Problem:
    """Long only, with a market impact of |trade|^1.5 and a bound on a factor model's risk."""
    rng, n = np.random.default_rng(seed), _sized(400, scale)
    loadings, specific = rng.normal(size=(20, n)) / 20, rng.uniform(0.1, 0.3, n)
    returns, liquidity = rng.normal(0.05, 0.03, n), rng.uniform(0.1, 0.5, n)
    held = rng.dirichlet(np.ones(n))
    x, impact = cp.Variable(n), cp.Variable(n)
    risk = cp.norm(cp.hstack([loadings @ x, cp.multiply(specific, x)]))
    limit = np.linalg.norm(np.r_[loadings @ held, specific * held])
    cones = [cp.PowCone3D(impact, np.ones(n), x - held, 2 / 3), risk <= limit]
    return cp.Problem(
        cp.Minimize(liquidity @ impact - returns @ x), [*cones, cp.sum(x) == 1, x >= 0]
    )


def logistic(seed: int, scale: float = 1) -> cp.Problem:
    """Logistic regression with an l1 term: two exponential cones for each sample."""
    rng, samples, n = np.random.default_rng(seed), _sized(600, scale), 40
    A, planted = rng.normal(size=(samples, n)), rng.normal(size=n) * (rng.random(n) < 0.3)
    labels, x = np.sign(A @ planted + rng.logistic(size=samples)), cp.Variable(n)
    loss = cp.sum(cp.logistic(-cp.multiply(labels, A @ x)))
    return cp.Problem(cp.Minimize(loss + samples**0.5 / 5 * cp.norm1(x)))


def entropy(seed: int, scale: float = 1) -> cp.Problem:
    """The distribution of greatest entropy with ten moments given and ten bounded."""
    rng, n = np.random.default_rng(seed), _sized(1000, scale)
    A, F = rng.normal(size=(2, min(10, n // 4), n))
    planted, x = rng.dirichlet(np.ones(n)), cp.Variable(n)
    moments = [cp.sum(x) == 1, A @ x == A @ planted, F @ x <= F @ planted]
    return cp.Problem(cp.Maximize(cp.sum(cp.entr(x))), moments)


def group_lasso(seed: int, scale: float = 1) -> cp.Problem:
    """Groups of four, of which a tenth are planted. A column of the design has about 10 entries."""
    rng, groups = np.random.default_rng(seed), _sized(300, scale)
    shape = max(2 * groups // 3, 10), 4 * groups
    A = scipy.sparse.csr_array(rng.normal(size=shape) * (rng.random(shape) < 10 / shape[0]))
    planted = rng.normal(size=(groups, 4)) * (rng.random((groups, 1)) < 0.1)
    b, x = A @ planted.ravel() + rng.normal(size=shape[0]) / 10, cp.Variable((groups, 4))
    misfit = cp.sum_squares(A @ cp.vec(x, order="C") - b)
    return cp.Problem(cp.Minimize(misfit / 2 + 3 * cp.sum(cp.norm(x, axis=1))))


def facilities(seed: int, scale: float = 1) -> cp.Problem:
    """A sum of norms: each facility has eight clients nearby and links to two other facilities."""
    rng, n = np.random.default_rng(seed), _sized(150, scale)
    served, x = np.repeat(np.arange(n), 8), cp.Variable((n, 2))
    clients = rng.uniform(0, 10, (n, 2))[served] + rng.normal(size=(8 * n, 2))
    first = np.repeat(np.arange(n), 2)
    second = (first + rng.integers(1, n, 2 * n)) % n
    deliveries = rng.uniform(0.5, 2, 8 * n) @ cp.norm(x[served] - clients, axis=1)
    links = rng.uniform(1, 5, 2 * n) @ cp.norm(x[first] - x[second], axis=1)
    return cp.Problem(cp.Minimize(deliveries + links))


def robust_lp(seed: int, scale: float = 1) -> cp.Problem:
    """Each row of Ax ≤ b holds over an ellipsoid of nine dimensions, and involves 12 variables."""
    rng, rows = np.random.default_rng(seed), _sized(200, scale)
    n = max(rows // 2, 12)
    columns = np.array([rng.choice(n, 12, replace=False) for _ in range(rows)])
    data = np.zeros((rows, 10, n))
    np.put_along_axis(data, columns[:, None], rng.normal(size=(rows, 10, 12)), axis=2)
    A, P = map(scipy.sparse.csr_array, (data[:, 0], data[:, 1:].reshape(-1, n) / 5))
    x = cp.Variable(n)
    margins = cp.norm(cp.reshape(P @ x, (rows, 9), order="C"), axis=1)
    held = [A @ x + margins <= rng.uniform(1, 2, rows), cp.abs(x) <= 10]
    return cp.Problem(cp.Minimize(rng.normal(size=n) @ x), held)


def contacts(seed: int, scale: float = 1) -> cp.Problem:
    """One time step of a row of rigid bodies, with five frictional contacts between neighbours.

    The impulse of a contact that opens is at the apex of its friction cone.
    """
    rng, bodies = np.random.default_rng(seed), _sized(100, scale)
    below, above = (
        scipy.sparse.block_diag([scipy.sparse.coo_array(J) for J in jacobians], "csr")
        for jacobians in rng.normal(size=(2, bodies, 6, 15))
    )
    wrenches = below - scipy.sparse.eye_array(6 * bodies, k=6) @ above
    impulses = cp.Variable((5 * bodies, 3))
    velocities = rng.normal(size=6 * bodies) + wrenches @ cp.vec(impulses, order="C")
    gaps = rng.exponential(2, 5 * bodies) * (rng.random(5 * bodies) < 0.7)
    energy = cp.sum_squares(velocities) + cp.sum_squares(impulses) / 1000
    friction = cp.multiply(rng.uniform(0.3, 1, 5 * bodies), impulses[:, 0])
    cones = cp.SOC(friction, impulses[:, 1:], axis=1)
    return cp.Problem(cp.Minimize(energy / 2 + gaps @ impulses[:, 0]), [cones])


def geometric(seed: int, scale: float = 1) -> cp.Problem:
    """A geometric program in convex form. A posynomial has five monomials of three variables."""
    rng, rows = np.random.default_rng(seed), _sized(150, scale)
    n = max(2 * rows // 3, 3)
    exponents, x = np.zeros((5 * rows, n)), cp.Variable(n)
    for monomial in exponents:
        monomial[rng.choice(n, 3, replace=False)] = rng.normal(size=3)
    # The coefficients of each posynomial sum to 1/2, so x = 0 is strictly feasible.
    logs = np.log(rng.dirichlet(np.ones(5), rows) / 2)
    terms = cp.reshape(scipy.sparse.csr_array(exponents) @ x, (rows, 5), order="C") + logs
    cost = cp.log_sum_exp(cp.hstack([x, -x]) + 2 * rng.normal(size=2 * n))
    return cp.Problem(cp.Minimize(cost), [cp.log_sum_exp(terms, axis=1) <= 0])


def p_norm(seed: int, scale: float = 1) -> cp.Problem:
    """A fit in the 1.6-norm under heavy-tailed noise: one power cone for each sample."""
    rng, samples = np.random.default_rng(seed), _sized(500, scale)
    n = min(30, samples // 2)
    A, x = rng.normal(size=(samples, n)), cp.Variable(n)
    b = A @ rng.normal(size=n) + rng.standard_t(3, samples)
    return cp.Problem(cp.Minimize(cp.pnorm(A @ x - b, 1.6, approx=False)))


def small_blocks(seed: int, scale: float = 1) -> cp.Problem:
    """Matrix inequalities of orders 3 and 4, each with a variable of its own and ten shared."""
    rng, blocks = np.random.default_rng(seed), _sized(200, scale)
    shared, shifts, held = cp.Variable(10), cp.Variable(blocks), []
    for block in range(blocks):
        order = 3 + block % 2
        F = rng.normal(size=(order, order, 11))
        F = (F + F.transpose(1, 0, 2)) / 2
        pencil = cp.reshape(F[..., 1:].reshape(-1, 10) @ shared, (order, order), order="C")
        held.append(shifts[block] * np.eye(order) + pencil + F[..., 0] >> 0)
    prices = rng.normal(size=10) * blocks**0.5
    return cp.Problem(cp.Minimize(cp.sum(shifts) + prices @ shared), [*held, cp.abs(shared) <= 1])


def _power_cone_violation(cone: cp.PowCone3D) -> Vector:
    """A bound on the distance to each cone: the lesser of a move in z alone and in x alone."""
    (x, y, z), alpha = (np.ravel(part.value) for part in cone.args), np.ravel(cone.alpha.value)
    outside, x, y = np.maximum(-x, -y), np.maximum(x, 0), np.maximum(y, np.finfo(float).tiny)
    moves = abs(z) - x**alpha * y ** (1 - alpha), (abs(z) / y ** (1 - alpha)) ** (1 / alpha) - x
    return np.maximum(outside, np.minimum(*moves))


def violation(problem: cp.Problem) -> float:
    """The largest violation of a constraint, in NumPy from the values of the variables."""
    # CVXPY's own measure for a power cone calls a solver.
    each = (
        _power_cone_violation(held) if isinstance(held, cp.PowCone3D) else held.violation()
        for held in problem.constraints
    )
    return float(np.max([0, *map(np.max, each)]))


PROBLEMS: dict[str, Callable[..., cp.Problem]] = {
    "chain": chain,
    "portfolio": portfolio,
    "logistic": logistic,
    "entropy": entropy,
    "group-lasso": group_lasso,
    "facilities": facilities,
    "robust-lp": robust_lp,
    "contacts": contacts,
    "geometric": geometric,
    "p-norm": p_norm,
    "small-blocks": small_blocks,
}
