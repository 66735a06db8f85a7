"""Solves inside `shard_map`, and on meshes whose axes are part of an array's type."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import P, lax
from jax.sharding import AxisType, NamedSharding
from numpy.testing import assert_allclose

import jaspal
from jaspal import prox

slow = pytest.mark.slow
_rng = np.random.default_rng(0)
TARGETS, X, Y = _rng.normal(size=(8, 3)), _rng.normal(size=(16, 3)), _rng.normal(size=16)
BOX = prox.Box(0, 1)


def close(actual, desired):
    assert_allclose(actual, desired, atol=1e-5)


class OnMesh:
    def __init__(self, kind):
        self.mesh = jax.make_mesh((4,), ("i",), axis_types=(kind,))

    def put(self, array, *axes):
        return jax.device_put(array, NamedSharding(self.mesh, P(*axes)))

    def mapped(self, function, inputs=P("i"), outputs=P("i")):  # noqa: B008
        return jax.shard_map(function, mesh=self.mesh, in_specs=inputs, out_specs=outputs)


@pytest.fixture
def on(request):
    """Explicit axes, as `jax.make_mesh` gives, unless the test asks for another kind."""
    kind = getattr(request, "param", "explicit")
    devices = OnMesh(AxisType.Auto if kind == "automatic" else AxisType.Explicit)
    with jax.set_mesh(devices.mesh) if kind == "set" else contextlib.nullcontext():
        yield devices


def distance(x, a):
    return jnp.sum((x - a) ** 2) / 2


@slow
@pytest.mark.parametrize(
    ("on", "newton"), [("explicit", True), ("automatic", False)], indirect=["on"]
)
def test_each_device_solves_its_own_problems_and_shared_gradients_add_up(on, newton):
    def loss(targets, weights, top):
        def one(a, weights, top):
            stated = {"h": prox.Box(0, top), "options": jaspal.Options(newton=newton)}
            return jaspal.solve(lambda x: distance(x, a * weights), np.zeros(3), **stated).x

        each = on.mapped(jax.vmap(one, (0, None, None)), (P("i"), P(), P()))
        return (x := each(targets, weights, top)).sum(), x

    weights = np.array([1.0, 2, 3])
    given = on.put(TARGETS, "i"), on.put(weights), on.put(np.array(1.0))
    gradients, x = jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True))(*given)
    scaled = TARGETS * weights
    inside = (scaled > 0) & (scaled < 1)
    close(x, np.clip(scaled, 0, 1))
    close(gradients[0], inside * weights)
    close(gradients[1], (inside * TARGETS).sum(0))
    close(gradients[2], (scaled > 1).sum())


@jax.custom_vjp
def square(x):
    return x * x


square.defvjp(lambda x: (x * x, x), lambda x, cotangent: (2 * x * cotangent,))


def with_every_kind_of_operation(a):
    def f(x):
        value = lax.scan(lambda sum, pair: (sum + distance(*pair), None), 0 * x[0], (x, a))[0]
        value += jnp.logaddexp(x, a).sum() + jax.nn.relu(x - a).sum() + square(x + a).sum()
        value += jnp.sum(jnp.linalg.solve(jnp.eye(3) + jnp.outer(a, a), x) ** 2)
        value += jax.checkpoint(lambda x: jnp.cosh(x.at[np.array([0, 0])].add(a[:2])).sum())(x)
        return value + lax.cond(a[0] > 0, lambda: x[0] ** 2, lambda: x[1] ** 2), (x - a, "name")

    ball = jaspal.Constraint(distance, prox.Box(None, 0.5), args=(a,))
    solution = jaspal.solve(f, 0 * a, constraints=ball, has_aux=True)
    assert solution.aux[1] == "name"
    return solution.x, solution.aux[0], solution.success


@slow
@pytest.mark.parametrize("per_device", [True, False])
def test_a_function_that_closes_over_sharded_data_keeps_its_meaning(on, per_device):
    batch = jax.vmap(with_every_kind_of_operation)
    x, aux, solved = jax.jit(on.mapped(batch) if per_device else batch)(on.put(TARGETS[:4], "i"))
    assert np.all(solved)
    close(x, [with_every_kind_of_operation(a)[0] for a in TARGETS[:4]])
    close(aux, np.asarray(x) - TARGETS[:4])


@slow
def test_devices_share_one_problem_whose_objective_sums_their_data(on):
    def fit(X, y):
        def f(w):
            misfit = X @ w - y
            return lax.psum(misfit @ misfit, "i"), misfit

        solution = jaspal.solve(f, np.zeros(3), has_aux=True)
        return solution.x, solution.aux

    def loss(y, X):
        w, misfit = on.mapped(fit, outputs=(P(), P("i")))(X, y)
        return w.sum() + misfit.sum(), w

    gradient, w = jax.jit(jax.grad(loss, has_aux=True))(on.put(Y, "i"), on.put(X, "i"))
    inverse = np.linalg.pinv(X)
    close(w, inverse @ Y)
    close(gradient, inverse.sum(0) + (X @ inverse).sum(0) - 1)


def test_a_collective_between_separate_problems_is_refused(on):
    def coupled(a):
        return jaspal.solve(lambda x: lax.psum(distance(x, a), "i"), 0 * a).x

    with pytest.raises(ValueError, match="its own problem"):
        jax.jit(on.mapped(coupled))(on.put(TARGETS, "i"))


@slow
def test_shard_map_outside_jit_with_a_term_that_closes_over_the_shard(on):
    def above(a):
        h = prox.Projection(lambda x: jnp.maximum(x, a))
        return jaspal.solve(distance, np.zeros((2, 3)), h=h, args=(0,)).x

    close(on.mapped(above)(on.put(TARGETS, "i")), np.maximum(TARGETS, 0))


@slow
def test_the_gradient_of_multistart_on_each_device(on):
    def best(a):
        return jaspal.multistart(lambda x: distance(x, a[0]), np.eye(3), h=BOX).x.sum()

    a = TARGETS[:4]
    close(jax.jit(on.mapped(jax.grad(best)))(on.put(a, "i")), (a > 0) & (a < 1))


@slow
@pytest.mark.parametrize("on", ["set"], indirect=True)
def test_a_batch_of_sharded_settings_and_data_that_f_closes_over(on):
    def one(a, tol, budget):
        stated = {"h": BOX, "tol": tol, "max_iterations": budget}
        solution = jaspal.solve(lambda x: distance(x, a), np.zeros(3), **stated)
        return solution.x.sum(), solution.x

    given = TARGETS, np.geomspace(1e-9, 1e-7, 8), np.arange(50, 58)
    batch = jax.vmap(jax.grad(one, has_aux=True))
    gradient, x = jax.jit(batch)(*(on.put(v, "i") for v in given))
    assert [shard.data.shape for shard in x.addressable_shards] == [(2, 3)] * 4
    close(x, np.clip(TARGETS, 0, 1))
    close(gradient, (TARGETS > 0) & (TARGETS < 1))


@slow
def test_a_batch_in_which_only_the_tolerance_is_sharded(on):
    def one(tol):
        return jaspal.solve(distance, np.zeros(3), h=BOX, args=(TARGETS[0],), tol=tol).x

    close(jax.vmap(one)(on.put(np.full(8, 1e-8), "i")), [np.clip(TARGETS[0], 0, 1)] * 8)


@slow
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_aux_with_sharded_args(on, transform):
    def f(w, X, y):
        misfit = X @ w - y
        return misfit @ misfit, {"misfit": misfit, "pull": X.T @ misfit}

    def fit(X, y):
        return jaspal.solve(f, np.zeros(3), args=(X, y), has_aux=True).aux

    aux = transform(fit)(on.put(X, "i"), on.put(Y, "i"))
    assert [shard.data.shape for shard in aux["misfit"].addressable_shards] == [(4,)] * 4
    close(aux["misfit"], X @ np.linalg.pinv(X) @ Y - Y)
    close(aux["pull"], 0)


@slow
def test_check_scores_the_point_of_each_device(on):
    def scores(x, a):
        found = jaspal.check(lambda x: distance(x, a[0]), x[0], h=BOX)
        return found.success[None], found.value[None]

    points = TARGETS[:4].clip(0, 1)
    points[2] = 0.5
    success, values = jax.jit(on.mapped(scores))(on.put(points, "i"), on.put(TARGETS[:4], "i"))
    assert success.tolist() == [True, True, False, True]
    close(values, ((points - TARGETS[:4]) ** 2).sum(1) / 2)
