"""A rewrite of a user's function keeps its values, on random programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose as close

from jaspal import Constraint, _arguments, prox
from jaspal._backend.xla import fusion
from jaspal._reformulate import epigraph
from jaspal._tracing import closure
from tests import programs


def seeds(quick, total):
    return [pytest.param(k, marks=() if k < quick else pytest.mark.slow) for k in range(total)]


def _same(found, wanted):
    """To rounding in value, and exactly in dtype, NaN, infinity and the sign of a zero."""
    found, wanted = np.asarray(found), np.asarray(wanted)
    if found.dtype != wanted.dtype or wanted.dtype.kind != "f":
        return found.dtype == wanted.dtype and np.array_equal(found, wanted)
    is_close = np.allclose(found, wanted, 8 * np.finfo(wanted.dtype).eps, 0, equal_nan=True)
    return is_close and (np.signbit(found) == np.signbit(wanted))[wanted == 0].all()


@pytest.mark.parametrize("seed", seeds(4, 16))
def test_a_fused_program_has_the_values_of_the_original(seed):
    function, rng = programs.mixed(seed), np.random.default_rng(seed)
    points = [programs.numbers(rng, (2, programs.SIZE), part) for part in (0.2, 0.5, 1) * 10]
    points += [np.full((2, programs.SIZE), zero) for zero in (0.0, -0.0)]
    read = closure.convert(function, tuple(points[0]))
    fused = jax.jit(lambda read, x, y: fusion.fused(read, x, y))
    original = jax.jit(function)
    for point in points:
        pairs = zip(fused(read, *point), original(*point), strict=True)
        for k, (found, wanted) in enumerate(pairs):
            # XLA gives a sum of negative zeros either sign, depending on how it is compiled.
            assert _same(found, wanted) or _same(found, function(*map(jnp.asarray, point))[k])


def _stated(seed):
    """The program in f, or in rows that are bounded above, below, on both sides or not at all."""
    function, rng = programs.kinked(seed), np.random.default_rng(seed)
    x = np.zeros(programs.SIZE)
    if seed % 2:
        return (
            _arguments.build(lambda x: function(x).sum(), x, _arguments.ProblemArguments()),
            [True],
            [False],
        )
    above, below = rng.random(programs.SIZE) < 0.8, rng.random(programs.SIZE) < 0.2
    rows = Constraint(function, prox.Box(np.where(below, 0, -np.inf), np.where(above, 1, np.inf)))
    return _arguments.build(jnp.sum, x, _arguments.ProblemArguments(constraints=rows)), above, below


@pytest.mark.parametrize("seed", seeds(6, 30))
def test_the_epigraph_form_says_the_same_as_the_original(seed):
    (problem, above, below), n = _stated(seed), programs.SIZE
    form, rng = epigraph.of(problem), np.random.default_rng(seed)
    original = jax.jit(lambda x: problem.f(x)[None] if seed % 2 else problem.A(x))
    if not (form and form.problem):
        return
    lifted, above, below = form.problem, np.array(above), np.array(below)
    is_free = np.asarray(lifted.h.intervals()[1])[n:] > 0
    binds = np.asarray(lifted.S.intervals()[0])[-form.links :] == 0

    @jax.jit
    def evaluated(x, t):
        z = jnp.concatenate([x, t])
        rows = lifted.A(z)
        return lifted.f(z)[None] if seed % 2 else rows[:n], rows[-form.links :]

    heights, slopes = jax.jit(form.heights), jax.jit(jax.jacrev(evaluated, 1))
    for x in programs.numbers(rng, (5, n), 0) + rng.normal(size=(5, n)) / 100:
        wanted, tight = np.asarray(original(x)), np.asarray(heights(x))
        found, links = map(np.asarray, evaluated(x, tight))
        bounded = above | below
        if not np.isfinite(wanted[bounded]).all():
            assert not (np.isfinite(found[bounded]).all() and np.isfinite(links).all())
            continue
        close(found, wanted, rtol=1e-12, atol=1e-12)
        assert np.isfinite(links).all()
        assert (links[binds] >= -1e-12).all()

        # No feasible t gives a better result. The slopes in t do not depend on t, so a result that
        # is stationary in t is as low as the original.
        first = [np.asarray(v) for v in slopes(x, tight)]
        for size in (1e-2, 1, 100):
            t = tight + is_free * size * rng.normal(size=len(tight))
            close(slopes(x, t)[0][bounded], first[0][bounded], atol=1e-12)
            close(np.asarray(slopes(x, t)[1])[binds], first[1][binds], atol=1e-12)
        _assert_tight_is_best(first, links, binds, is_free, above, below)


def _assert_tight_is_best(slopes, links, binds, is_free, above, below):
    """The form is linear in t, so a linear program finds the best move of t for each result."""
    rows, room = -slopes[1][binds][:, is_free], np.maximum(links[binds], 0)
    for cost in [*slopes[0][above], *-slopes[0][below]]:
        best = scipy.optimize.linprog(cost[is_free], rows, room, bounds=(None, None))
        assert best.status == 0
        assert best.fun >= -1e-9
