"""The few operations that gradients need, on batches of dense and of sparse matrices."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array
from ..._matrices import BatchedCSR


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
    return np.concatenate(
        [np.broadcast_to(v, batch + v.shape[v.ndim - core :]) for v in parts], axis
    )


def joined(*vectors: Array) -> Array:
    return _side_by_side(list(vectors), 1, -1)


class Dense(NamedTuple):
    values: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[-2:]

    def times(self, x: Array) -> Array:
        return np.einsum("...ij,...j->...i", self.values, x)

    def adjoint(self) -> Dense:
        return Dense(self.values.conj().swapaxes(-1, -2))

    def scaled(self, rows: Array = 1.0, columns: Array = 1.0) -> Dense:
        return Dense(
            np.atleast_1d(rows)[..., None] * self.values * np.atleast_1d(columns)[..., None, :]
        )

    def above(self, other: Matrix) -> Dense:
        return Dense(_side_by_side([self.values, other.dense().values], 2, -2))

    def dense(self) -> Dense:
        return self

    def column_sizes(self) -> Array:
        return np.abs(self.values).max(axis=-2, initial=0)

    def outer(self, left: Array, right: Array) -> Array:
        """The sum of left rightᴴ over the chains that share each matrix."""
        batch = np.broadcast_shapes(left.shape[:-1], right.shape[:-1], self.values.shape[:-2])
        own = (1,) * (len(batch) + 2 - self.values.ndim) + self.values.shape[:-2]
        axes, kept = list(range(2, len(batch) + 2)), [k + 2 for k, n in enumerate(own) if n != 1]
        left, right = (np.broadcast_to(v, batch + v.shape[-1:]) for v in (left, right.conj()))
        return np.einsum(left, [*axes, 0], right, [*axes, 1], [*kept, 0, 1]).reshape(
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
        out = np.zeros((*terms.shape[:-1], self.shape[0]), terms.dtype)
        np.add.at(out, np.s_[..., self.rows], terms)  # type: ignore[arg-type]
        return out

    def adjoint(self) -> Sparse:
        return Sparse(self.values.conj(), self.columns, self.rows, self.shape[::-1])

    def scaled(self, rows: Array = 1.0, columns: Array = 1.0) -> Sparse:
        def at(v: Array, index: Array) -> Array:
            return v if np.shape(v)[-1:] in ((), (1,)) else v[..., index]

        return self._replace(values=at(rows, self.rows) * self.values * at(columns, self.columns))

    def above(self, other: Matrix) -> Sparse:
        if isinstance(other, Dense):
            rows, columns = np.indices(other.shape).reshape(2, -1)
            other = Sparse(other.values[..., rows, columns], rows, columns, other.shape)
        (m, n), columns = self.shape, np.concatenate([self.columns, other.columns])
        rows = np.concatenate([self.rows, m + other.rows])
        return Sparse(joined(self.values, other.values), rows, columns, (m + other.shape[0], n))

    def dense(self) -> Dense:
        out = np.zeros(self.values.shape[:-1] + self.shape, self.values.dtype)
        np.add.at(out, np.s_[..., self.rows, self.columns], self.values)  # type: ignore[arg-type]
        return Dense(out)

    def column_sizes(self) -> Array:
        return self._replace(values=np.abs(self.values)).adjoint().times(np.ones(self.shape[0]))

    def outer(self, left: Array, right: Array) -> Array:
        return summed_to(self.values.shape, left[..., self.rows] * right[..., self.columns].conj())

    def argument(self) -> Any:
        order = np.argsort(self.rows, kind="stable")
        starts = np.searchsorted(self.rows[order], np.arange(self.shape[0] + 1))
        return BatchedCSR(self.values[..., order], self.columns[order], starts, self.shape)


Matrix = Dense | Sparse


def diagonal(values: Array) -> Sparse:
    places = np.arange(n := values.shape[-1])
    return Sparse(values, places, places, (n, n))


def as_matrix(a: Any) -> Matrix:
    if not isinstance(a, BatchedCSR):
        return Dense(a)
    rows = np.repeat(np.arange(a.shape[0]), np.diff(a.indptr))
    return Sparse(a.data, rows, a.indices, a.shape)
