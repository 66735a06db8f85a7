"""A switch for each work-around in this folder, since each depends on how XLA behaves today.

`JASPAL_DISABLE=fusion,packing,grouping,pieces,products`, or any part of that list, turns
work-arounds off for a process. The manual says how to measure what each one gains.
"""

import os

NAMES = "fusion", "packing", "grouping", "pieces", "products"


def parse(text: str) -> frozenset[str]:
    """The names in a comma-separated list. Raises ValueError if one is not in `NAMES`."""
    names = frozenset(filter(None, map(str.strip, text.split(","))))
    if unknown := sorted(names.difference(NAMES)):
        raise ValueError(f"JASPAL_DISABLE may list {', '.join(NAMES)}, but not {unknown[0]!r}")
    return names


DISABLED = parse(os.environ.get("JASPAL_DISABLE", ""))
