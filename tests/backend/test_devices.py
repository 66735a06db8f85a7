"""The branches that a GPU takes: their lowering for CUDA, their answers, and who gets them.

The solves run on the default device, which is a GPU if there is one. `make gpu` runs this file, so
it may import nothing but the base install and pytest.
"""

import functools
import re
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params
from jax.sharding import NamedSharding, PartitionSpec

import jaspal
from jaspal import Status, prox
from jaspal._backend import compiled, placement
from jaspal.prox._term import THIN
from tests.terms import TERMS

close = np.testing.assert_allclose
ASPAL = jaspal.Options(method="aspal")
ENOUGH = 5000  # iterations
LOWERED_HERE = "Box", "L2Ball", "Spectraplex"  # `tests/prox/test_lowering.py` has the other terms


def slow(value):
    return pytest.param(value, marks=pytest.mark.slow)


@pytest.fixture
def as_on_a_gpu():
    with jax.enable_x64(False), placement.assumed("gpu"):
        yield


def lowered_for_cuda(program, *shapes):
    with placement.assumed("gpu"):
        return jax.export.export(program, platforms=["cuda"])(*shapes).mlir_module()


def assert_suits_a_gpu(text):
    assert "stablehlo.while" in text
    targets = re.findall(r"custom_call @([\w.]+)", text)
    assert [name for name in targets if "lapack" in name or "callback" in name] == []
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def assert_batch_and_gradient_lower_for_cuda(case):
    def loss(a, number):
        def f(x):
            return jnp.sum((x - a) ** 2)

        row = np.ones((1, a.size), np.float32)
        return jnp.sum(jaspal.solve(f, jnp.zeros_like(a), h=case.make(number), A=row, b=1).x ** 2)

    program = jax.jit(jax.vmap(jax.value_and_grad(loss, (0, 1))))
    shapes = [jax.ShapeDtypeStruct(shape, np.float32) for shape in ((2, *case.shape), (2,))]
    assert_suits_a_gpu(lowered_for_cuda(program, *shapes))


@pytest.mark.parametrize("name", [k if k == "Box" else slow(k) for k in LOWERED_HERE])
def test_solve_batch_and_gradient_lower_for_cuda(name):
    assert_batch_and_gradient_lower_for_cuda(TERMS[name])


@pytest.mark.slow
def test_products_inside_custom_rules_have_full_precision():
    M = np.eye(3, dtype=np.float32) + 1
    slope, forward = jax.custom_jvp(lambda x: M @ x), jax.custom_jvp(lambda x: x @ M @ x / 2)
    slope.defjvp(lambda x, dx: (slope(*x), M @ dx[0]))
    forward.defjvp(lambda x, dx: (forward(*x), slope(*x) @ dx[0]))
    reverse = jax.custom_vjp(lambda x: M @ x)
    reverse.defvjp(lambda x: (M @ x, None), lambda _, g: (g @ M,))

    def loss(a):
        rows = jaspal.Constraint(lambda x: reverse(x * a), prox.Box(1, 2))
        solution = jaspal.solve(lambda x: forward(x - a), jnp.zeros_like(a), constraints=rows)
        return solution.x.sum() + solution.value

    shape = jax.ShapeDtypeStruct((3,), np.float32)
    assert_suits_a_gpu(lowered_for_cuda(jax.jit(jax.grad(loss)), shape))


# Each problem is to minimise ½‖M(x − a)‖² with some terms or constraints.
SIDE = THIN + 1  # a square matrix of this size gets spectral steps, and not quasi-Newton steps
RNG = np.random.default_rng(0)
LEFT, RIGHT = np.linalg.qr(RNG.normal(size=(2, SIDE, SIDE)))[0]
M = LEFT * np.linspace(1, 4, SIDE) @ RIGHT
TARGETS = RNG.normal(size=(3, SIDE, 1)).astype(np.float32)
SQUARE_TARGETS = RNG.normal(size=(3, SIDE, SIDE)).astype(np.float32)
WEIGHTS = np.cos(np.arange(SIDE, dtype=np.float32))[:, None]


def misfit(x, a):
    return jnp.sum(jnp.dot(M.astype(np.float32), x - a, precision="highest") ** 2) / 2


def shrunk(v, by):
    return v - np.clip(v, -by, by)


def shrunk_to_unit_sum(v, step):
    """The sum is piecewise linear in a shift of v, so interpolation finds the shift."""
    shifts = np.sort(np.concatenate([v - step, v + step, [-100, 100]], None))[::-1]
    sums = shrunk(v.ravel() - shifts[:, None], step).sum(1)
    return shrunk(v - np.interp(1, sums, shifts), step)


def with_shrunk_singular_values(v, step):
    U, values, V = np.linalg.svd(v, full_matrices=False)
    return U * shrunk(values, 8 * step) @ V


class Problem(NamedTuple):
    arguments: dict[str, Any]
    prox: Any  # of the terms and constraints together, in NumPy
    targets: Any = TARGETS

    def solve(self, a, budget=ENOUGH, options=ASPAL):
        keywords = {"args": (a,), "max_iterations": budget, "options": options}
        return jaspal.solve(misfit, np.zeros(a.shape, np.float32), **self.arguments, **keywords)

    def loss(self, a, budget=ENOUGH, options=ASPAL):
        solution = self.solve(a, budget, options)
        return jnp.sum(WEIGHTS * solution.x), solution

    def answer(self, a):
        """By proximal gradient steps in float64, each of which removes 1/16 of the error."""
        x = np.zeros(a.shape)
        for _ in range(400):
            x = self.prox(x - M.T @ M @ (x - a) / 16, 1 / 16)
        return x

    def assert_solved(self, a, solution):
        assert solution.status == Status.SOLVED and solution.x.dtype == np.float32
        close(solution.x, self.answer(a), atol=2e-3)

    def assert_gradient(self, a, gradient):
        direction = np.random.default_rng(1).normal(size=a.shape)
        change = 1e-6 * direction
        slope = np.sum(WEIGHTS * (self.answer(a + change) - self.answer(a - change))) / 2e-6
        # A random direction measures the norm of the error, whatever the slope along it.
        close(np.sum(direction * np.asarray(gradient)), slope, atol=0.03 * np.linalg.norm(gradient))


PROBLEMS = {
    "box": Problem({"h": prox.Box(-1, 1)}, lambda v, _: np.clip(v, -1, 1)),
    "l1 and a row": Problem({"h": prox.L1(1.0), "A": jnp.sum, "b": 1}, shrunk_to_unit_sum),
    "nonlinear": Problem(
        {"constraints": jaspal.Constraint(lambda x: jnp.sum(x * x), prox.Box(upper=4))},
        lambda v, _: v * min(1, 2 / np.linalg.norm(v)),
    ),
    "spectral": Problem({"h": prox.NuclearNorm(8.0)}, with_shrunk_singular_values, SQUARE_TARGETS),
}
each_problem = pytest.mark.parametrize("name", [slow(name) for name in PROBLEMS])
# Less than one test of the loop's condition, exactly one, and part of a second.
BUDGETS = np.array([-5, 0, 1], np.int32) + compiled.STEPS_PER_TEST


def member(solutions, k):
    return jax.tree.map(lambda leaf: leaf[k], solutions)


@functools.cache
def on_a_cpu(name, k, budget=ENOUGH):
    """A plain call along the CPU's branches."""
    with jax.default_device(jax.devices("cpu")[0]), placement.assumed("cpu"):
        return PROBLEMS[name].solve(PROBLEMS[name].targets[k], budget)


@each_problem
def test_a_plain_call_ends_as_on_a_cpu(as_on_a_gpu, name):
    problem = PROBLEMS[name]
    for k, a in enumerate(problem.targets):
        solution = problem.solve(a)
        problem.assert_solved(a, solution)
        problem.assert_solved(a, on_a_cpu(name, k))
        assert solution.x.devices() == {jax.devices()[0]}
    for budget in map(int, BUDGETS):
        solution, wanted = problem.solve(problem.targets[0], budget), on_a_cpu(name, 0, budget)
        assert (solution.status, solution.iterations) == (Status.MAX_ITERATIONS, budget)
        assert (wanted.status, wanted.iterations) == (Status.MAX_ITERATIONS, budget)
        close(solution.x, wanted.x, atol=2e-3)
    undefined = problem.solve(np.nan * problem.targets[0])
    assert (undefined.status, undefined.iterations) == (Status.NOT_FINITE, 0)


@each_problem
def test_a_compiled_batch_with_gradients(as_on_a_gpu, name):
    problem = PROBLEMS[name]
    program = jax.jit(jax.vmap(jax.grad(problem.loss, has_aux=True)))
    gradients, solutions = program(problem.targets, np.full(3, ENOUGH, np.int32))
    assert solutions.x.devices() == {jax.devices()[0]}
    for k, a in enumerate(problem.targets):
        problem.assert_solved(a, member(solutions, k))
        problem.assert_gradient(a, gradients[k])
    solutions = program(problem.targets, BUDGETS)[1]
    assert solutions.status.tolist() == [Status.MAX_ITERATIONS] * 3
    assert solutions.iterations.tolist() == BUDGETS.tolist()


@pytest.mark.slow
def test_a_bare_gradient(as_on_a_gpu):
    problem, a = PROBLEMS["box"], TARGETS[0]
    gradient, solution = jax.grad(problem.loss, has_aux=True)(a)
    problem.assert_solved(a, solution)
    problem.assert_gradient(a, gradient)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["aspal", "auto"])
def test_a_compiled_solve_finds_a_solution_or_infeasibility(as_on_a_gpu, method):
    def solve(total):
        arguments = {"h": prox.Box(-1, 1), "A": jnp.sum, "b": total}
        return Problem(arguments, None).solve(TARGETS[0], options=jaspal.Options(method=method))

    program, box = jax.jit(solve), PROBLEMS["box"]
    box.assert_solved(TARGETS[0], program(np.float32(box.answer(TARGETS[0]).sum())))
    beyond = program(np.float32(SIDE + 1))
    assert beyond.status == Status.INFEASIBLE
    close(beyond.x, 1, atol=1e-4)


def lengths_of_loop_bodies(jaxpr):
    """For each `while` whose body is only a loop of fixed length, that length."""
    for eqn in jaxpr.eqns:
        if eqn.primitive.name == "while":
            body = eqn.params["body_jaxpr"].eqns
            if [inner.primitive.name for inner in body] == ["scan"]:
                yield body[0].params["length"]
        for inner in jaxprs_in_params(eqn.params):
            yield from lengths_of_loop_bodies(inner)


def test_only_on_a_gpu_do_several_passes_share_a_test_of_the_condition():
    def solve(a):
        return PROBLEMS["box"].solve(a, options=jaspal.Options(newton=False))

    def lengths(platform):
        with placement.assumed(platform):
            return list(lengths_of_loop_bodies(jax.make_jaxpr(solve)(TARGETS[0]).jaxpr))

    assert compiled.STEPS_PER_TEST > 1 and compiled.STEPS_PER_TEST in lengths("gpu")
    assert lengths("cpu") == []


def test_the_passes_after_the_end_of_a_loop_change_nothing(as_on_a_gpu):
    def step(_, state):  # past its end, this loop gives NaN
        return state[0] - 1, state[1] + jnp.log(state[0])

    loop = compiled.compiled_loop(lambda state: state[0] > 0, step)
    counts = np.arange(2 * compiled.STEPS_PER_TEST + 2, dtype=np.float32)
    wanted = 0 * counts, np.cumsum(np.log(np.maximum(counts, 1)))
    close(np.transpose([loop((), (k, 0 * k)) for k in counts]), wanted, rtol=1e-5)
    close(jax.vmap(lambda k: loop((), (k, 0 * k)))(counts), wanted, rtol=1e-5)


def test_committed_data_outrank_the_default_device():
    first, second, third, fourth = jax.devices("cpu")
    free, committed = jnp.zeros(2), jax.device_put(np.zeros(2), third)
    mesh = jax.sharding.Mesh([fourth, second], ("i",))
    sharded = jax.device_put(np.zeros(2), NamedSharding(mesh, PartitionSpec("i")))
    assert placement.device_of((free, np.zeros(2), 1.0)) == jax.devices()[0]
    assert placement.device_of(sharded) == second
    with jax.default_device(fourth):
        assert placement.device_of(free) == fourth
        assert placement.device_of({"a": free, "b": committed}) == third
        seen = []
        jax.jit(lambda x: seen.append(placement.device_of(x)))(committed)
        assert seen == [fourth]
    with jax.default_device("cpu"):
        assert placement.device_of(()) == first and placement.is_cpu()


def test_the_platform_follows_the_data_unless_one_is_assumed(monkeypatch):
    class Gpu:
        platform = "gpu"

    committed, find = jax.device_put(np.zeros(2), jax.devices("cpu")[1]), placement.device_of
    assert placement.platform() == jax.default_backend()
    # As on a machine whose default device is a GPU.
    monkeypatch.setattr(placement, "device_of", lambda x: find(x) if x is committed else Gpu)
    with placement.of(np.zeros(2)):
        assert placement.platform() == "gpu"
    with placement.of(committed):
        assert placement.is_cpu()
    assert not placement.is_cpu()
    with placement.assumed("gpu"), placement.of(committed):
        assert placement.platform() == "gpu" and not placement.is_one_cpu()


def test_a_function_is_traced_once_for_each_platform():
    seen = []
    program = jax.jit(lambda: seen.append(placement.platform()))
    for name in ("gpu", "cpu", "gpu"):
        with placement.assumed(name):
            program()
    assert seen == ["gpu", "cpu"]


def test_only_one_module_asks_where_jax_runs():
    asks = re.compile(r"default_backend|default_device|get_backend|jax\.(local_)?devices\(")
    files = Path(jaspal.__file__).parent.rglob("*.py")
    assert [path for path in files if asks.search(path.read_text())] == [Path(placement.__file__)]


@pytest.mark.slow
def test_the_semidefinite_models_take_the_branches_of_a_gpu(as_on_a_gpu):
    """A cycle of odd length n has the relaxed cut n(1 + cos(π/n))/2."""
    n = 21
    ring, known = np.roll(np.eye(n), 1, axis=0), n * (1 + np.cos(np.pi / n)) / 2
    split = jaspal.models.max_cut(ring + ring.T, tol=1e-4)
    general = jaspal.models.semidefinite(
        lambda Y: -jnp.sum((Y - jnp.roll(Y, 1, axis=0)) ** 2) / 4,
        lambda Y: jnp.sum(Y * Y, axis=1),
        1,
        size=n,
        trace=n,
        tol=1e-4,
    )
    assert split.success and general.success and split.cut == n - 1
    assert all(known <= bound <= known * (1 + 1e-4) for bound in (split.bound, -general.bound))
