"""The examples, at a small size."""

import jax
import numpy as np

from examples import constrained_layer, demo, max_clique, portfolios
from jaspal import Status


def test_demo(capsys):
    x = np.asarray(demo.main().x)
    assert "SOLVED" in capsys.readouterr().out
    assert np.count_nonzero(x) == 4  # a concave minimum is a vertex
    np.testing.assert_allclose(x.sum(), 1)


def test_the_loss_of_the_constrained_layer_falls():
    # In float32, as it is run. optax needs the usual promotion.
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
        losses = constrained_layer.main(samples=8, outputs=5, steps=40)
    assert losses[-1] < losses[0] / 10


def test_portfolios_reach_their_targets():
    frontier, returns, wanted = portfolios.main(assets=10, targets=4)
    assert frontier.status.tolist() == [Status.SOLVED] * 3 + [Status.INFEASIBLE]
    assert np.all(np.asarray(frontier.x)[:3] @ returns >= wanted[:3] - 1e-7)


def test_multistart_finds_the_planted_clique():
    graph, clique = max_clique.main(nodes=20, planted=7, starts=16)
    assert len(clique) >= 7
    assert graph[np.ix_(clique, clique)].sum() == len(clique) * (len(clique) - 1)
