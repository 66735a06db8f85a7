"""`Constraint` and `Penalty`, on problems whose answers are known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose as close

import jaspal
from benchmarks.problems import control
from jaspal import Constraint, Penalty, Status, prox

Y = np.array([3.0, -4.0])


def distance(x, y=Y):
    return jnp.sum((x - y) ** 2) / 2


def squares(x):
    return jnp.sum(x * x)


def test_hock_and_schittkowski_71_with_its_certificate():
    def f(x):
        return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]

    rows = {"sphere": Constraint(squares, 40), "product": Constraint(jnp.prod, prox.Box(25))}
    stated = {"h": prox.Box(1, 5), "constraints": rows}
    solution = jaspal.solve(f, [1.0, 5, 5, 1], **stated)
    x, p = np.asarray(solution.x), solution.constraint_multipliers
    assert solution.success and solution.multipliers.shape == (0,)
    close(x, [1, 4.7429996, 3.8211500, 1.3794083], rtol=1e-6)
    gradient = np.r_[x[3] * (x[0] + x[:3].sum()), x[0] * x[3], x[0] * x[3] + 1, x[0] * x[:3].sum()]
    close((gradient + 2 * x * p["sphere"] + x.prod() / x * p["product"])[1:], 0, atol=1e-5)
    assert p["product"] < 0

    again = jaspal.solve(f, np.zeros(4), **stated, warm_start=solution)
    assert again.success and again.iterations <= 2
    assert jaspal.check(f, x, **stated, constraint_multipliers=p).success
    assert jaspal.check(f, x, **stated).success
    assert not jaspal.check(f, x + np.array([0, 1e-2, -1e-2, 0]), **stated).success


def test_a_start_where_the_constraint_is_flat_is_left():
    solution = jaspal.solve(
        lambda x: x[0] ** 2 + 2 * x[1] ** 2, np.zeros(2), constraints=Constraint(squares, 1)
    )
    assert solution.success
    close(abs(solution.x), [1, 0], atol=1e-6)


def test_a_far_start_loosens_nothing():
    solution = jaspal.solve(distance, 1e5 * Y[::-1], constraints=Constraint(squares, 1))
    assert solution.success
    close(solution.x, Y / 5, rtol=1e-6)


def test_a_local_minimum_of_the_violation_is_infeasible_and_says_so():
    solution = jaspal.solve(distance, np.ones(2), constraints=Constraint(squares, -1))
    assert solution.status is Status.INFEASIBLE and "local" in solution.message
    close(solution.x, 0, atol=1e-5)
    close(solution.constraint_multipliers, 1)


def test_a_constraint_that_is_nan_at_a_trial_point_rejects_the_step():
    logs = Constraint(lambda x: jnp.sum(jnp.log(x)), prox.NonNegative())
    solution = jaspal.solve(distance, np.full(2, 20.0), args=(np.full(2, -50.0),), constraints=logs)
    assert solution.success
    close(solution.x, 1, rtol=1e-6)
    assert jaspal.solve(distance, -np.ones(2), constraints=logs).status is Status.NOT_FINITE


def test_without_multipliers_success_is_still_close():
    """The cusp of Hock and Schittkowski's problem 13, where they grow without limit."""
    cusp = Constraint(lambda x: (1 - x[0]) ** 3 - x[1], prox.NonNegative())
    stated = {"args": (np.array([2.0, 0]),), "h": prox.NonNegative(), "constraints": cusp}
    solution = jaspal.solve(distance, np.zeros(2), **stated, max_iterations=3000)
    assert not solution.success or np.allclose(solution.x, [1, 0], atol=1e-4)


def test_rows_that_level_off_make_no_ray():
    row = Constraint(lambda x: jnp.tanh(x[0]), prox.Box(None, 0.5))
    solution = jaspal.solve(lambda x: x[1] ** 2 - x[0], np.zeros(2), constraints=row)
    assert solution.success
    close(solution.x, [np.arctanh(0.5), 0], atol=1e-6)


@pytest.mark.slow
def test_blocks_of_every_kind_over_a_pytree():
    """Each block acts on its own leaf, so the answer is a prox of each."""
    y = {"a": Y, "b": Y, "c": np.array([1.0, 3.0]), "d": Y}
    solution = jaspal.solve(
        lambda x: sum(distance(x[k], y[k]) for k in y),
        jax.tree.map(np.zeros_like, y),
        A=lambda x: x["d"][0],
        b=1,
        constraints=[
            Constraint(lambda x, shift: x["a"] - shift, prox.L2Ball(1), args=(Y / 5,)),
            Constraint(sp.csr_array(np.eye(1, 8, 7)), prox.Box(-2, 2)),
        ],
        penalties={
            "norm": Penalty(lambda x: 2 * x["b"], prox.GroupL1(0.5)),
            "jump": Penalty(lambda x: (jnp.diff(x["c"]),), prox.L1(0.25)),
        },
    )
    wanted = {"a": 0.4 * Y, "b": 0.8 * Y, "c": np.array([1.25, 2.75]), "d": np.array([1, -2])}
    assert solution.success
    for name, x in wanted.items():
        close(solution.x[name], x, atol=1e-5)
    close(solution.value, 4.5 + 0.5 + 0.0625 + 4 + 4 + 0.375, rtol=1e-6)
    close(solution.multipliers, 2, rtol=1e-5)
    close(solution.constraint_multipliers[1], [-2], rtol=1e-5)
    close(solution.penalty_multipliers["jump"][0], [0.25], rtol=1e-5)


def test_a_penalty_on_a_nonlinear_map_reaches_its_kink():
    solution = jaspal.solve(distance, Y, penalties=Penalty(lambda x: squares(x) - 1, prox.L1(5)))
    assert solution.success
    close(solution.x, Y / 5, rtol=1e-6)
    close([solution.value, solution.penalty_multipliers], [8, 2], rtol=1e-5)


@pytest.mark.slow
def test_derivatives_in_what_constraints_and_penalties_close_over():
    def solve(t):
        sphere = Constraint(lambda x: squares(x[:2]) - t[0] ** 2)
        penalty = Penalty(lambda x: t[1] * x[2], prox.L1(t[2]))
        y = np.r_[Y, 5]
        solution = jaspal.solve(distance, y, args=(y,), constraints=sphere, penalties=penalty)
        return jnp.append(solution.x, jnp.stack([solution.value, solution.constraint_multipliers]))

    def known(t):
        cut = t[1] * t[2]
        value = (5 - t[0]) ** 2 / 2 + 5 * cut - cut**2 / 2
        return jnp.append(t[0] * Y / 5, jnp.stack([5 - cut, value, (5 / t[0] - 1) / 2]))

    def both(function, t):
        value, forward = jax.linearize(function, t)
        return value, forward(t), jax.linear_transpose(forward, t)(jnp.arange(5.0))[0]

    ts = np.array([[2.0, 1, 0.5], [1.0, 3, 1]])
    found = jax.jit(jax.vmap(lambda t: both(solve, t)))(ts)
    for got, wanted in zip(found, jax.vmap(lambda t: both(known, t))(ts), strict=True):
        close(got, wanted, atol=1e-5)


@pytest.mark.slow
def test_multistart_and_sharded_data():
    y = jax.device_put(np.arange(8.0), jax.NamedSharding(jax.make_mesh((4,), "i"), jax.P("i")))
    sphere = Constraint(squares, 1)
    best = jaspal.multistart(distance, np.eye(8)[:3], args=(np.arange(8.0),), constraints=sphere)
    sharded = jaspal.solve(distance, y, args=(y,), constraints=sphere)
    for solution in (best, sharded):
        assert solution.success
        close(solution.x, np.arange(8) / 140**0.5, atol=1e-6)


def test_the_paper_s_method_takes_affine_functions_and_refuses_others():
    stated = {"options": jaspal.Options.paper(), "stationarity_tol": 1e-7, "feasibility_tol": 1e-7}
    solution = jaspal.solve(distance, Y, constraints=Constraint(lambda x: x.sum() - 1), **stated)
    close(solution.x, Y + 1, atol=1e-6)
    with pytest.raises(ValueError, match="affine"):
        jaspal.solve(distance, Y, constraints=Constraint(squares, 1), **stated)


@pytest.mark.parametrize(
    ("stated", "kind", "words"),
    [
        ({"constraints": [squares]}, TypeError, r"constraints\[0\].*Constraint"),
        ({"penalties": Constraint(squares)}, TypeError, "Penalty"),
        ({"constraints": Constraint(jnp.sin, prox.L1())}, TypeError, "must be a set"),
        ({"constraints": {"a": Constraint(jnp.sin, np.ones(3))}}, ValueError, r"'a'\].within"),
        ({"constraints": Constraint(np.ones((1, 3)))}, ValueError, "2 entries"),
    ],
)
def test_errors_name_the_block(stated, kind, words):
    with pytest.raises(kind, match=words):
        jaspal.solve(distance, Y, **stated)


def test_total_variation_and_control_get_sparse_steps():
    y = np.repeat([0.0, 1, 0.3], 100) + 0.2 * np.random.default_rng(0).normal(size=300)
    solution = jaspal.solve(distance, y, args=(y,), penalties=Penalty(jnp.diff, prox.L1(2)))
    D = np.diff(np.eye(300), axis=0)
    dual = scipy.optimize.lsq_linear(D.T, y, (-2, 2), method="bvls", tol=1e-14).x
    assert solution.success and solution.iterations < 50
    close(solution.x, y - D.T @ dual, atol=1e-6)

    problem = control.van_der_pol(150)
    solution = jaspal.solve(
        lambda x: jnp.sum(problem.terms(x)),
        problem.start,
        h=prox.Box(problem.lower, problem.upper),
        constraints=Constraint(lambda x: problem.equalities(x, jnp)),
    )
    assert solution.success and solution.iterations < 50
    close(problem.equalities(np.asarray(solution.x), np), 0, atol=1e-7)
    close(solution.value, 3.7517902, rtol=1e-6)  # IPOPT's


def test_a_pattern_follows_the_indices_that_a_function_reads():
    y = np.random.default_rng(1).normal(size=600)
    for shift in (1, 7):
        partner = np.roll(np.arange(600), -shift)[:300]
        rows = Constraint(lambda x, partner=partner: x[300:] - x[partner])
        x = np.asarray(jaspal.solve(distance, y, args=(y,), constraints=rows).x)
        A = np.eye(600)[300:] - np.eye(600)[partner]
        close(x, y - np.linalg.lstsq(A, A @ y)[0], atol=1e-6)
