"""The tests run in float64 on four CPU devices, and make implicit promotion an error."""

import math
import os

import jax
import pytest

from jaspal._drivers import repeats
from jaspal._method import plans

# Almost all the time of these tests is compilation, and a tiny problem gains nothing from
# optimised code.
_FLAGS = ["--xla_backend_optimization_level=0"]
if jax.__version_info__ < (0, 11):
    _FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join([*_FLAGS, os.environ.get("XLA_FLAGS", "")])
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_dtype_promotion", "strict")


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
    """The plan of a problem that is too large for barrier steps."""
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
