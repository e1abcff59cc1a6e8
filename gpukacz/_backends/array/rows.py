"""Row access for a batch of dense or CSR matrices, and residuals in twice the precision."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array
from ..._sparse import Pattern, adjoint_values

_BLOCK_ENTRIES = 1 << 20


def abs2(v: Array) -> Array:
    return v.real**2 + v.imag**2 if v.dtype.kind == "c" else v * v


def conj(v: Array) -> Array:
    return v.conj() if v.dtype.kind == "c" else v


def wide(v: Array) -> Array:
    return v.astype(np.promote_types(v.dtype, np.float64), copy=False)


def norm(v: Array) -> Array:
    return abs2(wide(v)).sum(axis=-1) ** 0.5


def usable(xp: Any, w: Array) -> Array:
    """A squared norm, or 0 if it is out of the range in which a step can be taken."""
    return xp.where((w > (1e-32 if w.itemsize == 4 else 1e-290)) & xp.isfinite(w), w, 0)


def reciprocal(xp: Any, w: Array) -> Array:
    return xp.where(usable(xp, w) > 0, 1 / w, 0)


class Row(NamedTuple):
    """One row for each chain. A sparse one is padded with zeros to the longest among them."""

    xp: Any
    a: Array
    places: Any = None  # (chains, columns) of every entry
    real: Array = None  # False for the padding

    def get(self, v: Array) -> Array:
        return v if self.places is None else v[self.places]

    def put(self, v: Array, values: Array) -> None:
        if self.places is None:
            v[...] = values
        else:
            v[tuple(index[self.real] for index in self.places)] = values[self.real]

    def add(self, v: Array, values: Array) -> None:
        self.put(v, self.get(v) + values)

    def dot(self, v: Array) -> Array:
        return self.xp.einsum("ij,ij->i", self.a, self.get(v))

    def weight(self) -> Array:
        return self.xp.einsum("ij,ij->i", self.a, conj(self.a)).real

    def along(self, length: Array) -> Array:
        return length[:, None] * conj(self.a)


class Rows:
    """The distinct matrices of a chunk. `item` says which one each chain uses."""

    def __init__(self, xp: Any, values: Array, pattern: Pattern | None) -> None:
        self.xp, self.values, self.pattern = xp, values, pattern
        sides: tuple[int, int] = values.shape[1:] if pattern is None else (pattern.m, pattern.n)
        self.m, self.n = sides
        self.width = self.n
        if pattern is not None:
            self.starts, self.columns = xp.asarray(pattern.starts), xp.asarray(pattern.columns)
            self.width = int(np.diff(pattern.starts).max(initial=0))

    def adjoint(self) -> Rows:
        values = self.xp.ascontiguousarray(adjoint_values(self.values, self.pattern))
        return Rows(self.xp, values, self.pattern and self.pattern.transposed[0])

    def _entries(self, i: Array) -> tuple[Array, Array]:
        length = self.starts[i + 1] - self.starts[i]
        offsets = self.xp.arange(int(length.max()))
        real = offsets < length[:, None]
        return self.xp.where(real, self.starts[i][:, None] + offsets, 0), real

    def row(self, item: Array, i: Array) -> Row:
        xp = self.xp
        if self.pattern is None:
            return Row(xp, self.values[item, i])
        at, real = self._entries(i)
        places = (xp.broadcast_to(xp.arange(len(i))[:, None], at.shape), self.columns[at])
        return Row(xp, self.values[item[:, None], at] * real, places, real)

    def _blocks(self, item: Array, v: Array) -> Iterator[tuple[slice, Array, Array]]:
        """Some rows of every chain at a time, with the entries of v that they meet."""
        count = max(1, _BLOCK_ENTRIES // max(1, len(item) * self.width))
        for first in range(0, self.m, count):
            some = slice(first, min(self.m, first + count))
            if self.pattern is None:
                yield some, self.values[:, some][item], v[:, None, :]
            else:
                at, real = self._entries(self.xp.arange(some.start, some.stop))
                yield some, self.values[:, at][item] * real, v[:, self.columns[at]]

    def weights(self, item: Array, scales: Array = None) -> Array:
        """Each row's sum of scales * |a|², in double."""
        scales = self.xp.ones((len(item), self.n)) if scales is None else scales
        out = self.xp.zeros((len(item), self.m))
        for some, a, s in self._blocks(item, scales):
            out[:, some] = (abs2(wide(a)) * s).sum(axis=-1)
        return out

    def residual(self, item: Array, x: Array, target: Array) -> Array:
        """target - A x in double, with exact products and, for double data, compensated sums."""
        xp, out = self.xp, wide(target).copy()
        for some, a, v in self._blocks(item, x):
            part = out[:, some]
            if a.dtype.char in "fF":
                out[:, some] = part - (a * wide(v)).sum(axis=-1)
            elif a.dtype.kind == "f":
                out[:, some] = _exact_difference(xp, part, (a, v))
            else:
                re = _exact_difference(xp, part.real, (a.real, v.real), (-a.imag, v.imag))
                im = _exact_difference(xp, part.imag, (a.real, v.imag), (a.imag, v.real))
                out[:, some] = re + 1j * im
        return out


def _halves(v: Array) -> tuple[Array, Array]:
    spread = v * 134217729.0
    upper = spread - (spread - v)
    return upper, v - upper


def _exact_difference(xp: Any, target: Array, *factors: tuple[Array, Array]) -> Array:
    """target - Σ a v by Dekker's products, summed on a grid so coarse that the sum is exact."""
    terms, small = [-target[..., None]], 0.0
    for a, v in factors:
        (a1, a2), (v1, v2), product = _halves(a), _halves(v), a * v
        small = small + (((a1 * v1 - product) + a1 * v2 + a2 * v1) + a2 * v2).sum(axis=-1)
        terms.append(product)
    whole = xp.concatenate(terms, axis=-1)
    grid = xp.exp2(xp.ceil(xp.log2(4 * xp.abs(whole).sum(axis=-1))))[..., None]
    coarse = (whole + grid) - grid
    return -(coarse.sum(axis=-1) + ((whole - coarse).sum(axis=-1) + small))
