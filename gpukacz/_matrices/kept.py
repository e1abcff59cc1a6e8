"""What has been worked out from a matrix, each part made on first need."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from .._arrays import is_array

T = TypeVar("T")


class Kept:
    """Each slot holds one value. A new key replaces it, so what is kept stays bounded."""

    def __init__(self) -> None:
        self._slots: dict[Hashable, tuple[Any, Any]] = {}
        self._lock = threading.RLock()

    def get(self, slot: Hashable, make: Callable[[], T], key: Any = None) -> T:
        found = self._slots.get(slot)
        if found is None or found[0] != key:
            with self._lock:
                found = self._slots.get(slot)
                if found is None or found[0] != key:
                    found = self._slots[slot] = key, make()
        return found[1]

    def contents(self) -> list[Any]:
        return list(self._slots.values())


def bytes_in(value: Any, seen: set[int]) -> int:
    """The size of the arrays in a value that are not in `seen` yet. Views count as their base."""
    while is_array(getattr(value, "base", None)):
        value = value.base
    if id(value) in seen:
        return 0
    seen.add(id(value))
    if is_array(value):
        return value.size * value.itemsize
    if hasattr(value, "nbytes"):
        return value.nbytes
    if isinstance(value, bytes):
        return len(value)
    parts = value.contents() if hasattr(value, "contents") else value
    return sum(bytes_in(part, seen) for part in parts) if isinstance(parts, (tuple, list)) else 0
