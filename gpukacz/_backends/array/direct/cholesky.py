"""The inverse of a Cholesky factor, for a batch in which some matrices are not definite."""

from __future__ import annotations

from typing import Any

from ...._arrays import Array
from ...._numbers import adjoint

_BLOCK_ROWS = 32


def inverse_factor(xp: Any, gram: Array) -> Array:
    """W = R⁻ᴴ for gram = RᴴR, by elimination on [gram | I]. NaN where there is no such R."""
    side = gram.shape[-1]
    both = xp.concatenate([gram, xp.broadcast_to(xp.eye(side, dtype=gram.dtype), gram.shape)], 2)
    for first in range(0, side, _BLOCK_ROWS):
        end = min(first + _BLOCK_ROWS, side)
        live = slice(first, side + end)
        if first:
            both[:, first:end, live] -= adjoint(both[:, :first, first:end]) @ both[:, :first, live]
        for k in range(first, end):
            row = both[:, k : k + 1, live]
            if k > first:
                row = row - adjoint(both[:, first:k, k : k + 1]) @ both[:, first:k, live]
            pivot = row[:, :, k - first : k - first + 1].real
            both[:, k : k + 1, live] = row * (1 / pivot**0.5)
    return both[:, :, side:]
