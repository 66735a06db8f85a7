"""Where a solve runs. Every choice between a CPU's way and a GPU's way asks this module.

The choices differ only in speed, so a program that is traced for one platform is right on any.
"""

import contextlib
from collections.abc import Iterator

import jax
from jax import Array

from jaspal._backend.tree import Tree

# The platform of the solve in progress, or None outside a solve. JAX makes the value part of the
# key of each of its caches, so a function is traced anew for each platform.
_platform = jax.make_user_context(None)


def device_of(data: Tree) -> jax.Device:
    """The device on which JAX computes with these data.

    That is a device to which an array is committed, or else `jax.default_device`, or else the first
    device of the default backend. A traced array does not say where it lies.
    """
    for leaf in jax.tree.leaves(data):
        if isinstance(leaf, Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            return min(leaf.devices(), key=lambda device: device.id)
    default = jax.default_device.value
    return jax.local_devices(backend=default)[0] if isinstance(default, str | None) else default


def platform() -> str:
    """The platform, such as "cpu" or "gpu", for which code is being run or traced."""
    return _platform.value or device_of(()).platform


def is_cpu() -> bool:
    return platform() == "cpu"


def is_one_cpu() -> bool:
    """Whether the platform is a CPU with a single device, so that no batch can be sharded."""
    return is_cpu() and len(jax.devices("cpu")) == 1


@contextlib.contextmanager
def assumed(name: str) -> Iterator[None]:
    """A context in which solves take the branches of this platform, wherever their data lie."""
    with _platform(name):
        yield


def of(data: Tree) -> contextlib.AbstractContextManager[None]:
    """The context for a solve on these data, unless a platform is `assumed` already."""
    name = _platform.value or device_of(data).platform
    return contextlib.nullcontext() if name == platform() else assumed(name)
