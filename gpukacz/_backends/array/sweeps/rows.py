"""Row access for a batch of dense or CSR matrices, and residuals in twice the precision."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...._arrays import Array
from ...._headers import by_precision
from ...._matrices import Matrix
from ...._numbers import abs2, conj, exact_product, leading_part, wide

_BLOCK_ENTRIES = 1 << 20
LEAST_SQUARED_NORM = by_precision("kLeastSquaredNorm")


def usable(xp: Any, w: Array) -> Array:
    """A squared norm, or 0 if it is out of the range in which a step can be taken."""
    return xp.where((w > LEAST_SQUARED_NORM[w.itemsize == 4]) & xp.isfinite(w), w, 0)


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

    def length_for(self, r: Array, scales: Array = None) -> Array:
        """Of the step along scales * conj(a) that removes the residual r."""
        return reciprocal(self.xp, self.weight(scales)) * r

    def weight(self, scales: Array = None) -> Array:
        if scales is not None:
            return (scales * abs2(self.a)).sum(axis=1)
        return self.xp.einsum("ij,ij->i", self.a, conj(self.a)).real

    def along(self, length: Array) -> Array:
        return length[:, None] * conj(self.a)


class Rows:
    """The distinct matrices of a chunk. `item` says which one each chain uses."""

    def __init__(self, xp: Any, values: Array, matrix: Matrix) -> None:
        self.xp, self.values, self.matrix = xp, values, matrix
        self.m, self.n, self.width = matrix.m, matrix.n, matrix.n
        if matrix.is_sparse:
            self.starts, self.columns = map(xp.asarray, matrix.structure.values())
            self.width = int(np.diff(matrix.structure["starts"]).max(initial=0))

    def adjoint(self) -> Rows:
        values = self.xp.ascontiguousarray(self.matrix.flipped(self.values))
        return Rows(self.xp, values, self.matrix.adjoint())

    def _entries(self, i: Array) -> tuple[Array, Array]:
        length = self.starts[i + 1] - self.starts[i]
        offsets = self.xp.arange(int(length.max()))
        real = offsets < length[:, None]
        return self.xp.where(real, self.starts[i][:, None] + offsets, 0), real

    def row(self, item: Array, i: Array) -> Row:
        xp = self.xp
        if not self.matrix.is_sparse:
            return Row(xp, self.values[item, i])
        at, real = self._entries(i)
        places = (xp.broadcast_to(xp.arange(len(i))[:, None], at.shape), self.columns[at])
        return Row(xp, self.values[item[:, None], at] * real, places, real)

    def _blocks(self, item: Array, v: Array) -> Iterator[tuple[slice, Array, Array]]:
        """Some rows of every chain at a time, with the entries of v that they meet."""
        count = max(1, _BLOCK_ENTRIES // max(1, len(item) * self.width))
        for first in range(0, self.m, count):
            some = slice(first, min(self.m, first + count))
            if not self.matrix.is_sparse:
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
            else:
                # The products' leading parts lie on a grid so coarse that their sum is exact.
                products, errors = exact_product(a, v)
                terms = xp.concatenate([-part[..., None], products], axis=-1)
                coarse = leading_part(terms, xp.abs(terms).sum(axis=-1, keepdims=True), 50)
                rest = (terms - coarse).sum(axis=-1) + errors.sum(axis=-1)
                out[:, some] = -(coarse.sum(axis=-1) + rest)
        return out
