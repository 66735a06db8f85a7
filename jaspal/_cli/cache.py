"""Keep compiled programs from one run of the command to the next.

The cache only saves time, so no fault in it may stop a solve or reach the user.
"""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

SIZE_LIMIT = 256 * 2**20  # the most bytes that the cache keeps after a run


def folder() -> Path:
    """The cache folder: under `XDG_CACHE_HOME` if that is absolute, else the platform's default."""
    if os.path.isabs(chosen := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(chosen, "jaspal")
    usual = {"darwin": "Library/Caches", "win32": "AppData/Local"}.get(sys.platform, ".cache")
    return Path.home() / usual / "jaspal"


def _trim(path: Path, limit: int) -> None:
    """Delete the oldest entries until the rest fit the limit."""
    entries = sorted(path.glob("*-cache"), key=lambda entry: -entry.stat().st_mtime)
    for entry in entries:
        limit -= max(entry.stat().st_size, 1)
        if limit < 0:
            entry.unlink()


@contextlib.contextmanager
def _configured(**settings: object) -> Iterator[None]:
    """Apply these JAX settings within the context, and restore the previous settings after it."""

    def apply(values: dict[str, object]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    before = {name: getattr(jax.config, name) for name in settings}
    apply(settings)
    try:
        yield
    finally:
        apply(before)


@contextlib.contextmanager
def in_use() -> Iterator[None]:
    """Within this context JAX keeps compiled programs in `folder()`, which is trimmed on exit.

    If the user has given JAX a cache folder, or has switched the cache off, nothing is changed.
    """
    path = None
    settings = jax.config.values
    if settings["jax_enable_compilation_cache"] and not settings["jax_compilation_cache_dir"]:
        with contextlib.suppress(OSError, RuntimeError):  # RuntimeError means no home folder.
            folder().mkdir(0o700, parents=True, exist_ok=True)
            path = folder()
    if path is None:
        yield
        return

    limit, show = SIZE_LIMIT, warnings.showwarning

    def show_warning(message: Warning | str, *details: object) -> None:
        """Hide JAX's warnings about the cache, and show all other warnings."""
        nonlocal limit
        if "persistent compilation cache" not in str(message):
            show(message, *details)  # type: ignore[arg-type]
        elif "reading" in str(message):
            # JAX never replaces a damaged entry, so empty the cache on exit.
            limit = 0

    with (
        _configured(
            jax_compilation_cache_dir=str(path), jax_persistent_cache_min_compile_time_secs=0
        ),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("always", ".*persistent compilation cache")
        warnings.showwarning = show_warning  # type: ignore[assignment]
        yield
    with contextlib.suppress(OSError):
        _trim(path, limit)
