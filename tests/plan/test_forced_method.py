"""`Options(method=...)` runs the method that it names, or refuses with the reason."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaspal
from jaspal import Options, prox
from jaspal._aspal import restarts
from jaspal._interior import state
from jaspal._run import repeats
from jaspal._small_qp import batch
from jaspal._working_set import choice
from tests.qp import planted

close = np.testing.assert_allclose
METHODS = "aspal", "interior"
INTERIOR = Options(method="interior")


@pytest.fixture
def only(monkeypatch):
    """The options for one method. Starting anything else fails the test."""

    def options(method):
        other = (state, "begin") if method == "aspal" else (restarts, "first")
        for module, name in (other, (batch, "attempt"), (choice, "Working")):
            monkeypatch.setattr(module, name, lambda *_, name=name: pytest.fail(f"{name} ran"))
        return Options(method=method)

    return options


@pytest.mark.parametrize("method", METHODS)
def test_a_plain_call_and_its_gradient(only, method):
    (qp, x, p), options = planted(1), only(method)
    solution = qp.solve(options=options)
    assert solution.success
    close(solution.x, x, atol=1e-5)
    close(solution.multipliers, p, atol=1e-4)
    close(jax.grad(lambda c: qp._replace(c=c).solve(options=options).value)(qp.c), x, atol=1e-5)


@pytest.mark.parametrize("method", [pytest.param("aspal", marks=pytest.mark.slow), "interior"])
def test_a_compiled_batch_with_gradients(only, method):
    qps, xs, _ = zip(*(planted(seed, n=4, m=2) for seed in range(3)), strict=True)
    qps = jax.tree.map(lambda *parts: np.stack(parts), *qps)

    def value(c, qp, options):
        solution = qp._replace(c=c).solve(options=options)
        return solution.value, solution

    step = jax.jit(jax.vmap(jax.grad(value, has_aux=True), (0, 0, None)))
    gradients, solutions = step(qps.c, qps, only(method))
    assert solutions.success.all()
    close(solutions.x, xs, atol=1e-5)
    close(gradients, xs, atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_lasso_takes_no_working_sets(only, monkeypatch, capsys, method):
    monkeypatch.setattr(choice, "MIN_GRADIENT_COST", 0)
    c = np.random.default_rng(0).normal(size=600)
    arguments = {"f": jaspal.Quadratic(np.eye(600), c), "x0": 0 * c, "h": prox.L1(2.0)}
    jaspal.solve(**arguments, verbose=True)
    assert "working sets" in capsys.readouterr().out
    solution = jaspal.solve(**arguments, options=only(method))
    assert solution.success
    close(solution.x, np.clip(c, -2, 2) - c, atol=1e-6)


def test_the_interior_method_takes_a_simplex_that_the_default_leaves_to_aspal(only, capsys):
    c = np.random.default_rng(1).normal(size=300)
    arguments = {"f": jaspal.Quadratic(np.eye(300), -c), "x0": 0 * c, "h": prox.Simplex()}
    jaspal.solve(**arguments, verbose=True)
    assert "interior" not in capsys.readouterr().out
    solution = jaspal.solve(**arguments, options=only("interior"))
    shift = ((np.cumsum(-np.sort(-c)) - 1) / np.arange(1, 301)).max()
    assert solution.success
    close(solution.x, np.maximum(c - shift, 0), atol=1e-6)


@pytest.mark.parametrize("traced", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_interior_method_finds_the_sparsity_of_a_large_function(capsys, traced):
    def solve(target):
        def f(x):
            return jnp.sum(jnp.cosh(x - target))

        return jaspal.solve(f, np.zeros(4000), h=prox.Box(0, 1), options=INTERIOR, verbose=True)

    target = np.linspace(-1, 2, 4000)
    solution = (jax.jit(solve) if traced else solve)(target)
    assert "sparse factors" in capsys.readouterr().out
    assert solution.success
    close(solution.x, np.clip(target, 0, 1), atol=1e-5)


def test_a_repeated_call_keeps_its_method(only, monkeypatch):
    monkeypatch.setattr(repeats, "COMPILE_AFTER", 1)
    (qp, x, _), options = planted(2, n=4, m=2), only("aspal")
    for _ in range(3):
        close(qp.solve(options=options).x, x, atol=1e-5)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit, jax.grad])
@pytest.mark.parametrize(
    ("n", "h", "reason"),
    [(3, prox.L1Ball(), "only boxes"), (20_000, prox.Simplex(), "dense ones are too large")],
)
def test_the_interior_method_refuses_with_the_reason(transform, n, h, reason):
    def value(c):
        f = jaspal.Quadratic(scipy.sparse.eye_array(n), c)
        return jaspal.solve(f, np.zeros(n), h=h, options=INTERIOR).value

    with pytest.raises(ValueError, match=f"interior method cannot take this problem.*{reason}"):
        transform(value)(np.ones(n))


def test_invalid_options_are_refused():
    with pytest.raises(ValueError, match="not 'ipopt'"):
        Options(method="ipopt")
    with pytest.raises(ValueError, match="newton=True"):
        Options(method="interior", newton=False)


def test_the_method_is_shown_and_stored():
    assert repr(INTERIOR) == "Options(method='interior', scaling=True, newton=True)"
    assert pickle.loads(pickle.dumps(INTERIOR)).method == "interior"
    assert (Options().method, Options.paper().method) == ("auto", "aspal")
