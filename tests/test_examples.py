"""The examples, at a small size."""

import jax
import numpy as np
import pytest

from examples import (
    closed_loop,
    colouring_bound,
    constrained_layer,
    demo,
    denoiser,
    max_clique,
    portfolios,
    shortest_paths,
    sparse_portfolio,
    tomography,
    trajectories,
    tuned_controller,
)
from jaspal import Status


def test_demo(capsys):
    x = np.asarray(demo.main().x)
    assert "SOLVED" in capsys.readouterr().out
    assert np.count_nonzero(x) == 4  # a concave minimum is a vertex
    np.testing.assert_allclose(x.sum(), 1)


@pytest.mark.slow
def test_the_loss_of_the_constrained_layer_falls():
    # In float32, as it is run. optax needs the usual promotion.
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
        losses = constrained_layer.main(samples=8, outputs=5, steps=40)
    assert losses[-1] < losses[0] / 10


@pytest.mark.slow
def test_portfolios_reach_their_targets():
    frontier, returns, wanted = portfolios.main(assets=10, targets=4)
    assert frontier.status.tolist() == [Status.SOLVED] * 3 + [Status.INFEASIBLE]
    assert np.all(np.asarray(frontier.x)[:3] @ returns >= wanted[:3] - 1e-7)


@pytest.mark.slow
def test_the_sparse_portfolio_and_its_derivative_are_those_of_enumeration():
    weights, slopes = sparse_portfolio.main(assets=8, k=3, floor=0.1)
    market = sparse_portfolio.random_market(8)
    best, above = (sparse_portfolio.by_enumeration(market, 3, floor) for floor in (0.1, 0.1001))
    assert np.count_nonzero(weights) == 3 and abs(slopes).max() > 1
    np.testing.assert_allclose(weights, best, atol=1e-5)
    np.testing.assert_allclose(slopes, (above - best) / 1e-4, atol=1e-2)


@pytest.mark.slow
def test_multistart_finds_the_planted_clique():
    graph, clique = max_clique.main(nodes=20, planted=7, starts=16)
    assert len(clique) >= 7
    assert graph[np.ix_(clique, clique)].sum() == len(clique) * (len(clique) - 1)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
def test_a_thousand_steps_of_training_stay_finite_and_compile_once(x64, compilations):
    with jax.enable_x64(x64), jax.numpy_dtype_promotion("standard"):
        losses = constrained_layer.main(samples=32, steps=1000)
    assert np.isfinite(losses).all() and losses[-1] < losses[0] / 1000
    assert compilations.count("jit(step)") == 1


@pytest.mark.slow
def test_the_closed_loop_comes_to_rest_on_warm_starts():
    states, iterations = closed_loop.main(120)
    assert abs(np.asarray(states[-1])).max() < 1e-3 and np.median(iterations) == 1


@pytest.mark.slow
def test_the_price_of_effort_is_learnt(tmp_path):
    with jax.numpy_dtype_promotion("standard"):
        price = trajectories.main(count=2, length=12, picture=str(tmp_path / "swings.png"))
    assert price == pytest.approx(trajectories.TRUE_PRICE, rel=0.01)
    assert (tmp_path / "swings.png").stat().st_size


@pytest.mark.slow
def test_the_gradient_of_a_closed_loop_is_that_of_its_cost():
    cost = jax.jit(jax.value_and_grad(lambda p: tuned_controller.loop_cost(p, 30), has_aux=True))
    ((_, solutions), slope), ((above, _), _), ((below, _), _) = map(cost, (0.1, 0.1001, 0.0999))
    assert solutions.success.all() and np.median(solutions.iterations) <= 3
    np.testing.assert_allclose(slope, (above - below) / 2e-4, rtol=1e-4)


@pytest.mark.slow
def test_costs_are_learnt_from_routes():
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
        before, after = shortest_paths.main(side=3, days=60, steps=40)
    assert before < 0.4 and after > 0.7


@pytest.mark.slow
def test_a_pure_state_is_recovered_from_half_the_measurements(capsys):
    with jax.enable_x64(False):
        fidelity = tomography.main(qubits=3, measurements=32)
    assert "SOLVED" in capsys.readouterr().out and fidelity > 0.97


@pytest.mark.slow
def test_the_error_of_the_denoiser_falls(capsys):
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
        errors = denoiser.main(side=16, updates=6)
    assert capsys.readouterr().out.count("SOLVED") == 6
    assert errors[-1] < 0.9 * errors[0]


@pytest.mark.slow
def test_the_bounds_on_a_torus_are_those_of_its_spectrum(capsys):
    """On a graph whose edges are all alike, both numbers follow from the least eigenvalue."""
    split, theta = colouring_bound.main(side=5)
    least = -4 * np.cos(np.pi / 5)
    assert split.cut == 40 and split.bound == pytest.approx(25 * (4 - least) / 4, rel=1e-5)
    assert -theta.bound == pytest.approx(25 * least / (least - 4), rel=1e-5)
    assert "at least 3 colours" in capsys.readouterr().out
