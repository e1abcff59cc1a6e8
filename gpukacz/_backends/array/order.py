"""Which row a step visits; the same numbers as kernels/base/order.h."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._arrays import Array

WEIGHTED, UNIFORM, SHUFFLE, CYCLIC = range(4)
U32, U64 = np.uint32, np.uint64


def _mix(v: Array) -> Array:
    v = (v ^ v >> U64(30)) * U64(0xBF58476D1CE4E5B9)
    v = (v ^ v >> U64(27)) * U64(0x94D049BB133111EB)
    return v ^ v >> U64(31)


def _hash(key: Array, counter: Array) -> Array:
    return _mix(key + (counter + U64(1)) * U64(0x9E3779B97F4A7C15))


def _scramble(xp: Any, value: Array, key: Array, size: int) -> Array:
    bits = size.bit_length() // 2
    mask, highs = U32((1 << bits) - 1), U32((size + (1 << bits) - 1) >> bits)
    high, low = value >> U32(bits), value & mask
    for turn in range(4):
        noise = ((high if turn % 2 else low) + (key >> U64(10 * turn)).astype(U32)) * U32(
            0x9E3779B1
        )
        noise = (noise ^ noise >> U32(15)) * U32(0x85EBCA6B) >> U32(16)
        if turn % 2:
            low = (low ^ noise) & mask
        else:
            high = high + (noise * highs >> U32(16))
            high = xp.minimum(high, high - highs)
    return high << U32(bits) | low


def draw(
    xp: Any,
    kind: int,
    size: int,
    seed: Array,
    sweep: int,
    span: range,
    cumulative: Array = None,
) -> Array:
    """Row numbers (steps, chains) for the positions in `span`."""
    shape = (len(span), len(seed))
    if bool((seed == seed[:1]).all()):
        seed = seed[:1]
    key = _hash(_mix(seed), xp.full(1, sweep, U64))[None, :]
    position = xp.arange(span.start, span.stop, dtype=U64)[:, None]
    if kind == CYCLIC:
        rows = position
    elif kind == SHUFFLE:
        rows = _scramble(xp, position.astype(U32), key, size)
        while bool((rows >= size).any()):
            rows = xp.where(rows >= size, _scramble(xp, rows, key, size), rows)
    elif kind == UNIFORM:
        rows = (_hash(key, position) >> U64(32)) * U64(size) >> U64(32)
    else:
        point = (_hash(key, position) >> U64(11)).astype("float64") * 2.0**-53 * cumulative[:, -1]
        rows, chains = xp.zeros(shape, "int64"), xp.arange(shape[1])
        while size > 1:
            rows += (cumulative[chains, rows + (size // 2 - 1)] <= point) * (size // 2)
            size -= size // 2
    return xp.broadcast_to(rows.astype("int64"), shape)


def uniform_entries(xp: Any, seed: Array, length: int) -> Array:
    """Numbers in [0, 1) of shape (chains, length), which no row order uses."""
    counters = ~xp.arange(length, dtype=U64)[None, :]
    return (_hash(_mix(seed)[:, None], counters) >> U64(11)).astype("float64") * 2.0**-53
