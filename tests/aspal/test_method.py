"""The paper's invariants along a run, judged in NumPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaspal
from benchmarks.problems import quadratic
from jaspal import prox
from jaspal._aspal import engines, iteration, subproblem
from jaspal._aspal.paper import adap_fista


@pytest.fixture
def accepted_steps(monkeypatch, general_path):
    """Solves, and gives the state before and after each accepted outer iteration."""
    steps, scalings = [], []

    def conclude(task, run, halt):
        after = iteration.conclude(task, run, halt)
        if after.state.counts.outer > run.state.counts.outer:
            steps.append((run.state, after.state))
            scalings.append(task.model.scaling)
        return after

    def solve(instance, options):
        assert instance.solver(options=options)().success
        return scalings[0], steps

    engine = engines.on_host
    monkeypatch.setattr(engines, "on_host", lambda: engine()._replace(conclude=conclude))
    return solve


def assert_valid_steps(instance, scaling, steps, sigma):
    reference = instance.reference
    A, b = reference.A, reference.lower
    W = np.eye(len(b)) if scaling.whitener is None else np.asarray(scaling.whitener)
    d = 1.0 if scaling.scale is None else np.asarray(scaling.scale)
    for before, after in steps:
        (lam, c, _), z, y, u = before.steps, before.centre.z, after.centre.z, before.inner.point.u

        def lagrangian(y, p=before.centre.p, c=c):
            r = A @ (d * y) - b
            return reference.f(d * y)[0] + p @ r + c / 2 * r @ W @ r

        x, w, move = d * y, (u + z - y) / lam / d, np.linalg.norm(y - z)
        np.testing.assert_allclose(after.centre.p, before.centre.p + c * W @ (A @ x - b), atol=1e-8)
        s = w - reference.f(x)[1] - A.T @ after.centre.p
        np.testing.assert_allclose(reference.prox(x + s, 1), x, atol=1e-7)  # the inclusion
        assert np.linalg.norm(u) <= sigma * move * (1 + 1e-9)
        fall = lam * (lagrangian(z) - lagrangian(y)) - move**2 / 2
        assert fall >= u @ (z - y) - 1e-11 * lam * abs(lagrangian(z))


@pytest.mark.parametrize("seed", range(3))
def test_invariants_of_the_papers_method(seed, accepted_steps):
    instance = quadratic.box_qp(seed, 2, 10, 100, 1e-5, n=40)
    scaling, steps = accepted_steps(instance, instance.paper)
    assert_valid_steps(instance, scaling, steps, adap_fista.SIGMA)
    assert min(before.steps.lam for before, _ in steps) >= 1 / (4 * 10)
    penalties = [float(before.steps.c) for before, _ in steps]
    cycles = [(c, len(list(group))) for c, group in itertools.groupby(penalties)]
    assert len(cycles) > 1
    assert [c for c, _ in cycles] == [2.0**k for k in range(len(cycles))]
    assert all(length >= 2 for _, length in cycles[:-1])


@jax.jit
def fista(curvatures, linear):
    def smooth(x):
        return jnp.sum(x * (curvatures * x / 2 + linear)), curvatures * x + linear, ()

    z, zero = jnp.zeros_like(linear), jnp.zeros(())

    def clip(v, step, carry):
        return jnp.clip(v, -50, 50), zero, carry

    first = adap_fista.begin(subproblem.Point(z, zero, zero, linear, linear), zero + 1)
    return jax.lax.while_loop(
        lambda s: (s.outcome == subproblem.RUNNING) & (s.trials < 10**5),
        lambda s: adap_fista.step(subproblem.Subproblem(smooth, clip, z, 0.1), s),
        first,
    )


def test_adap_fista_fails_only_without_strong_convexity():
    rng = np.random.default_rng(0)
    for _ in range(30):
        curvatures = adap_fista.MU * 10 ** rng.uniform(0, rng.uniform(0, 5), 10)
        linear = rng.normal(size=10) * 10 ** rng.uniform(-6, 1)
        end = fista(curvatures, linear)
        assert end.outcome == subproblem.SOLVED
        assert np.linalg.norm(end.point.u) <= 0.1 * np.linalg.norm(end.point.x)
    assert fista(np.r_[-1.0, np.full(9, 100.0)], np.full(10, 1e-3)).outcome == subproblem.FAILED


class Counting(prox.L2Ball):
    """Its carry is the number of calls so far."""

    def _first_carry(self, x):
        return (np.int32(0),)

    def _prox_from(self, x, step, carry):
        return *self._prox_value(x, step), (carry[0] + 1,)


def test_a_prox_keeps_its_carry_across_trials_and_subproblems(accepted_steps):
    instance = quadratic.box_qp(0, 2, 10, 100, 1e-3, n=40)
    instance.arguments["h"] = Counting(100)
    steps = accepted_steps(instance, jaspal.Options.paper())[1]
    assert len(steps) > 2
    assert [after.inner.carry for _, after in steps] == [
        ((s.counts.iterations,),) for _, s in steps
    ]
