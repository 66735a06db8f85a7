"""Each work-around for XLA can be switched off on its own."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaspal._backend import placement, xp
from jaspal._backend.compiled import compiled_loop
from jaspal._backend.xla import batches, pieces, switches


def collatz_step(state):
    x, steps, sums = state
    return xp.where(x % 2 == 0, x / 2, 3 * x + 1), steps + 1, sums + x


def unfinished(state):
    return state[0] > 1


def in_a_batch(x):
    return batches.loop(unfinished, collatz_step, (x, xp.ZERO, np.zeros(2)), 2)[1]


def in_a_compiled_loop(x):
    loop = compiled_loop(unfinished, lambda _, state: collatz_step(state))
    return loop((), (x, xp.ZERO, np.zeros(2)))[1]


def after_a_split(x):
    count = pieces.FEW + 1
    parts = pieces.split(x * jnp.arange(1.0, count + 1), [1] * count)
    return in_a_batch(pieces.join(parts[::-1])[-1])


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("fusion", in_a_batch),
        ("grouping", in_a_batch),
        ("packing", in_a_compiled_loop),
        ("pieces", after_a_split),
    ],
)
def test_a_switch_changes_the_program_and_not_the_result(monkeypatch, name, count):
    monkeypatch.setattr(placement, "is_one_cpu", lambda: True)
    starts, programs = np.array([1.0, 6, 7, 27]), []
    for disabled in ({name}, set()):
        monkeypatch.setattr(switches, "DISABLED", disabled)
        lowered = jax.jit(jax.vmap(count)).lower(starts)
        programs.append(lowered.as_text())
        assert lowered.compile()(starts).tolist() == [0, 8, 16, 111]
        assert count(np.float64(27)) == 111
    assert programs[0] != programs[1]


def test_the_environment_names_the_switches():
    code = "from jaspal._backend.xla import switches; print(sorted(switches.DISABLED))"
    environment = os.environ | {"JASPAL_DISABLE": "packing, fusion"}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert printed.strip() == "['fusion', 'packing']"
    with pytest.raises(ValueError, match="not 'fuser'"):
        switches.parse("fuser")
