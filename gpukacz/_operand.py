"""One input of a batch, read a chunk of chains at a time without expanding its broadcast."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ._arrays import Array, converted, module_of, on_device

_KEPT = frozenset(map(np.dtype, ("float32", "float64", "complex64", "complex128")))


class Items(NamedTuple):
    """The distinct values that a chunk of chains needs, stacked along the first axis.

    Chain c reads `values[choice[c]]`. With no choice it reads `values[c]`, or the only item.
    """

    values: Array
    choice: Array | None = None


class Operand:
    """An array (*own batch axes, *core) that is broadcast over the call's batch."""

    __slots__ = ("array", "core", "count", "dtype", "flat", "leading", "own")

    def __init__(self, array: Array, core_ndim: int, dtype: np.dtype[Any]) -> None:
        self.own: tuple[int, ...]
        self.core: tuple[int, ...]
        self.dtype, own_ndim = dtype, array.ndim - core_ndim
        self.leading = array.shape[:own_ndim]  # as given; `own` leaves out what was broadcast
        if not own_ndim:
            self.array, self.flat = array, array[None]
            self.own, self.core, self.count = (), array.shape, 1
            return
        if 0 in array.strides[:own_ndim]:  # the caller broadcast it already
            keep = (slice(None) if step else slice(1) for step in array.strides[:own_ndim])
            array = array[tuple(keep)]
        self.array = array
        self.own, self.core = array.shape[:own_ndim], array.shape[own_ndim:]
        self.count = math.prod(self.own)
        self.flat = array.reshape(self.count, *self.core) if self._merges() else None

    def of_type(self, dtype: np.dtype[Any]) -> Operand:
        """The same values, to be read as `dtype`."""
        if dtype == self.dtype:
            return self
        wider = copy.copy(self)
        wider.dtype = dtype
        return wider

    def _merges(self) -> bool:
        """Whether the batch axes can become one without a copy."""
        if len(self.own) < 2:
            return True
        axes = [(n, step) for n, step in zip(self.own, self.array.strides, strict=False) if n > 1]
        return all(outer == n * step for (_, outer), (n, step) in itertools.pairwise(axes))

    @property
    def is_shared(self) -> bool:
        """Whether every chain of the batch reads the same values."""
        return self.count == 1

    @property
    def is_transposed(self) -> bool:
        return (
            self.count > 1 and self.flat is not None and self.flat.strides[0] == self.flat.itemsize
        )

    @property
    def item_bytes(self) -> int:
        return math.prod(self.core) * self.dtype.itemsize

    def take(self, batch: tuple[int, ...], chains: range | Array, in_place: bool = False) -> Items:
        """With `in_place`, scattered chains get an index into the whole array, not a copy."""
        if self.flat is not None and self.count == 1:
            return Items(self.flat)
        if self.flat is not None and self.count == math.prod(batch):
            if isinstance(chains, range):
                return Items(self.flat[chains.start : chains.stop])
            if in_place:
                return Items(self.flat, chains)
            return Items(self.flat[module_of(self.flat).asarray(chains)])
        chains = np.arange(chains.start, chains.stop) if isinstance(chains, range) else chains
        own = (1,) * (len(batch) - len(self.own)) + self.own
        places = np.unravel_index(chains, batch)
        wanted, index = np.unique(np.ravel_multi_index(places, own, "clip"), return_inverse=True)
        if self.flat is not None and wanted[-1] - wanted[0] < len(wanted):
            values = self.flat[int(wanted[0]) : int(wanted[-1]) + 1]
        else:
            xp = module_of(self.array)
            values = self.array[tuple(map(xp.asarray, np.unravel_index(wanted, self.own)))]
        return Items(values, None if len(wanted) == 1 else index.astype(np.int64))


def working_dtype(*dtypes: np.dtype[Any]) -> np.dtype[Any]:
    if dtypes.count(dtype := dtypes[0]) == len(dtypes) and dtype in _KEPT:
        return dtype
    dtype = np.result_type(*dtypes)
    if dtype in _KEPT:
        return dtype
    if dtype.kind in "biu":
        return np.dtype(np.float64)
    if dtype.itemsize == 2:
        return np.dtype(np.float32)
    raise TypeError(f"{dtype} data would lose digits; convert it to float64 or complex128 first")


def is_readable(values: Array, dtype: np.dtype[Any]) -> bool:
    """Whether a kernel can read the array in place: right type, aligned, unit-stride rows."""
    if values.dtype != dtype:
        return False
    if isinstance(values, np.ndarray):
        if not (flags := values.flags).aligned:
            return False
        if flags.c_contiguous:
            return True
    size, strides = dtype.itemsize, values.strides
    rows_are_dense = values.ndim < 2 or values.shape[-1] < 2 or strides[-1] == size
    return rows_are_dense and all(step % size == 0 for step in strides)


def readable(values: Array, dtype: np.dtype[Any]) -> Array:
    if is_readable(values, dtype):
        return values
    if values.dtype != dtype:
        return converted(values, dtype)
    return values.astype(dtype, order="C")


class Derived(Operand):
    """An input that is computed from others, a chunk of chains at a time.

    `combine(xp, dtype, *parts)` gets each part with a first axis of length 1, or of the chains.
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
        self.leading = self.own = np.broadcast_shapes(*(part.own for part in parts))
        self.count, self.array, self.flat = math.prod(self.own), None, None

    def take(self, batch: tuple[int, ...], chains: range | Array, in_place: bool = False) -> Items:
        found, choice = [], None
        for part in self.parts:
            if isinstance(part, Derived) and self.dtype.itemsize > part.dtype.itemsize:
                part = part.of_type(np.promote_types(part.dtype, np.finfo(self.dtype).dtype))
            values, choice = part.take(batch, chains)
            if choice is not None and len(self.parts) > 1:
                values, choice = values[module_of(values).asarray(choice)], None
            found.append(values)
        xp = next((module_of(values) for values in found if on_device(values)), np)
        with np.errstate(all="ignore"):  # what overflows shows in a chain's status
            values = self.combine(xp, self.dtype, *map(xp.asarray, found))
            return Items(converted(values, self.dtype), choice)


class Scattered(Operand):
    """An input that exists only for the chains in the sorted array `chosen`."""

    __slots__ = ("chosen", "rows")

    def __init__(
        self, rows: Array, dtype: np.dtype[Any], batch: tuple[int, ...], chosen: Array
    ) -> None:
        self.core, self.dtype, self.rows, self.chosen = rows.shape[1:], dtype, rows, chosen
        self.leading = self.own = batch
        self.count, self.array, self.flat = math.prod(batch), None, None

    def take(self, batch: tuple[int, ...], chains: range | Array, in_place: bool = False) -> Items:
        places = np.searchsorted(self.chosen, chains)
        if places[-1] - places[0] + 1 == len(places):
            return Items(self.rows[int(places[0]) : int(places[-1]) + 1])
        return Items(self.rows[module_of(self.rows).asarray(places)])
