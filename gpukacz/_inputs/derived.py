"""An input that is computed from others, a chunk of chains at a time."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .arrays import Array, converted, module_of, on_device
from .operand import Items, Operand


class Derived(Operand):
    """`combine(xp, dtype, *parts)` gets each part with a first axis of length 1, or of the chains.

    It is shared by all chains if all its parts are.
    """

    __slots__ = ("combine", "parts")

    def __init__(
        self,
        core: tuple[int, ...],
        dtype: np.dtype[Any],
        combine: Callable[..., Array],
        *parts: Operand,
    ) -> None:
        self.core, self.dtype, self.combine, self.parts = core, dtype, combine, parts
        self.own = np.broadcast_shapes(*(part.own for part in parts))
        self.count, self.array, self.flat = math.prod(self.own), None, None

    def take(self, batch: tuple[int, ...], chains: range | Array, in_place: bool = False) -> Items:
        found = []
        for part in self.parts:
            if isinstance(part, Derived) and self.dtype.itemsize > part.dtype.itemsize:
                part = part.of_type(np.promote_types(part.dtype, np.finfo(self.dtype).dtype))
            values, choice = part.take(batch, chains)
            found.append(values if choice is None else values[module_of(values).asarray(choice)])
        xp = next((module_of(values) for values in found if on_device(values)), np)
        with np.errstate(all="ignore"):  # what overflows shows in a chain's status
            return Items(
                converted(self.combine(xp, self.dtype, *map(xp.asarray, found)), self.dtype)
            )
