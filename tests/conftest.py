"""The tests run in float64 on four CPU devices, and make implicit promotion an error.

With `--jax-defaults` only the tests marked `jax_defaults` run, and JAX is left as a user finds it:
one device, optimised code, float32 and the usual promotion.
"""

import math
import os

import jax
import pytest

from jaspal._plan import plans
from jaspal._run import repeats

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_addoption(parser):
    parser.addoption(
        "--jax-defaults",
        action="store_true",
        help="run the tests marked jax_defaults, and no other",
    )


def pytest_configure(config):
    if config.getoption("--jax-defaults"):
        return
    # Almost all the time of these tests is compilation, and a tiny problem gains nothing from
    # optimised code.
    flags = ["--xla_backend_optimization_level=0"]
    if jax.__version_info__ < (0, 11):
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")])
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_numpy_dtype_promotion", "strict")


def pytest_collection_modifyitems(config, items):
    """JAX's devices and XLA's flags are fixed for a process, so the two kinds cannot share one."""
    wanted = config.getoption("--jax-defaults")
    kept, others = [], []
    for item in items:
        (kept if bool(item.get_closest_marker("jax_defaults")) == wanted else others).append(item)
    config.hook.pytest_deselected(items=others)
    items[:] = kept


@pytest.fixture(autouse=True, scope="session")
def _cache_folder(tmp_path_factory):
    """The command line must not write to the cache of whoever runs the tests."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True)
def _no_repeats():
    """Whether a plain call has turned to its compiled program must not depend on earlier tests."""
    repeats._accounts.clear()


@pytest.fixture
def general_path(monkeypatch):
    """The plan of a problem that is too large for the interior method."""
    monkeypatch.setattr(plans, "choose", lambda problem, *_: plans.Plan(problem, None, math.inf))


@pytest.fixture
def compilations():
    """A list that grows by one with each compilation."""
    seen = []

    def listen(event, _seconds, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
