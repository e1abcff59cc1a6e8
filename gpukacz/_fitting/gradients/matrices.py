"""The few operations that gradients need, on batches of dense and of sparse matrices."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, module_of, to_numpy
from ..._matrices import BatchedCSR
from ..._numbers import peak


class Solution(NamedTuple):
    """What a derivative needs of a Result."""

    x: Array
    status: Array
    rank: Array
    condition: Array


def summed_to(shape: tuple[int, ...], v: Array, xp: Any = np) -> Array:
    """Undoes a broadcast from `shape`."""
    if extra := tuple(range(v.ndim - len(shape))):
        v = v.sum(axis=extra)
    v = v.reshape((1,) * (len(shape) - v.ndim) + tuple(v.shape))
    if spread := tuple(k for k, n in enumerate(shape) if n == 1 and v.shape[k] != 1):
        v = v.sum(axis=spread, keepdims=True)
    return v if tuple(v.shape) == shape else xp.broadcast_to(v, shape)


def _side_by_side(parts: list[Array], core: int, axis: int) -> Array:
    batch = np.broadcast_shapes(*(v.shape[: v.ndim - core] for v in parts))
    xp = module_of(parts[0])
    return xp.concatenate(
        [xp.broadcast_to(v, batch + v.shape[v.ndim - core :]) for v in parts], axis
    )


def joined(*vectors: Array) -> Array:
    return _side_by_side(list(vectors), 1, -1)


def _summed_at(places: Array, terms: Array, length: int) -> Array:
    """Adds each term to its place along the last axis."""
    if terms.dtype.kind == "c":  # CuPy adds only real numbers in this way
        return _summed_at(places, terms.real, length) + 1j * _summed_at(places, terms.imag, length)
    xp = module_of(terms)
    out = xp.zeros((*terms.shape[:-1], length))
    xp.add.at(out, (..., places), terms)
    return out


class Dense(NamedTuple):
    values: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[-2:]

    def times(self, x: Array) -> Array:
        return module_of(x).einsum("...ij,...j->...i", self.values, x)

    def adjoint(self) -> Dense:
        return Dense(self.values.conj().swapaxes(-1, -2))

    def scaled(self, rows: Array = 1.0, columns: Array = 1.0) -> Dense:
        rows = rows if isinstance(rows, float) else rows[..., None]
        columns = columns if isinstance(columns, float) else columns[..., None, :]
        return Dense(rows * self.values * columns)

    def above(self, other: Matrix) -> Dense:
        return Dense(_side_by_side([self.values, other.dense().values], 2, -2))

    def dense(self) -> Dense:
        return self

    def column_sizes(self) -> Array:
        return peak(self.values, -2)[..., 0, :]

    def outer(self, left: Array, right: Array) -> Array:
        """The sum of left rightᴴ over the chains that share each matrix."""
        batch = np.broadcast_shapes(left.shape[:-1], right.shape[:-1], self.values.shape[:-2])
        own = (1,) * (len(batch) + 2 - self.values.ndim) + self.values.shape[:-2]
        axes, kept = list(range(2, len(batch) + 2)), [k + 2 for k, n in enumerate(own) if n != 1]
        xp = module_of(self.values)
        left, right = (xp.broadcast_to(v, batch + v.shape[-1:]) for v in (left, right.conj()))
        return xp.einsum(left, [*axes, 0], right, [*axes, 1], [*kept, 0, 1]).reshape(
            self.values.shape
        )

    def argument(self) -> Any:
        return self.values


class Sparse(NamedTuple):
    """Entries as they were given, so that every stored value gets its own gradient."""

    values: Array
    rows: Array
    columns: Array
    shape: tuple[int, int]

    def times(self, x: Array) -> Array:
        terms = self.values * x[..., self.columns]
        return _summed_at(self.rows, terms, self.shape[0])

    def adjoint(self) -> Sparse:
        return Sparse(self.values.conj(), self.columns, self.rows, self.shape[::-1])

    def scaled(self, rows: Array = 1.0, columns: Array = 1.0) -> Sparse:
        def at(v: Array, index: Array) -> Array:
            return v if isinstance(v, float) or v.shape[-1] == 1 else v[..., index]

        return self._replace(values=at(rows, self.rows) * self.values * at(columns, self.columns))

    def above(self, other: Matrix) -> Sparse:
        xp = module_of(self.values)
        if isinstance(other, Dense):
            rows, columns = map(xp.asarray, np.indices(other.shape).reshape(2, -1))
            other = Sparse(other.values[..., rows, columns], rows, columns, other.shape)
        (m, n), columns = self.shape, xp.concatenate([self.columns, other.columns])
        rows = xp.concatenate([self.rows, m + other.rows])
        return Sparse(joined(self.values, other.values), rows, columns, (m + other.shape[0], n))

    def dense(self) -> Dense:
        m, n = self.shape
        entries = _summed_at(self.rows * n + self.columns, self.values, m * n)
        return Dense(entries.reshape(*entries.shape[:-1], m, n))

    def column_sizes(self) -> Array:
        return _summed_at(self.columns, module_of(self.values).abs(self.values), self.shape[1])

    def outer(self, left: Array, right: Array) -> Array:
        return summed_to(self.values.shape, left[..., self.rows] * right[..., self.columns].conj())

    def argument(self) -> Any:
        order = np.argsort(rows := to_numpy(self.rows), kind="stable")
        starts = np.searchsorted(rows[order], np.arange(self.shape[0] + 1))
        order = module_of(self.values).asarray(order)
        return BatchedCSR(self.values[..., order], self.columns[order], starts, self.shape)


Matrix = Dense | Sparse


def diagonal(values: Array) -> Sparse:
    places = module_of(values).arange(n := values.shape[-1])
    return Sparse(values, places, places, (n, n))


def as_matrix(a: Any) -> Matrix:
    if not isinstance(a, BatchedCSR):
        return Dense(a)
    xp, rows = module_of(a.data), np.repeat(np.arange(a.shape[0]), np.diff(to_numpy(a.indptr)))
    return Sparse(a.data, xp.asarray(rows), xp.asarray(a.indices), a.shape)
