"""The matrices whose entries are stored: dense, and sparse by rows."""

from __future__ import annotations

import abc
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar

import numpy as np

from .._arrays import Array, module_of, to_numpy
from .._numbers import abs2, conj, peak, wide
from .._operand import Derived, Operand
from .beam import Geometry
from .kept import Kept
from .patterns import BatchedCSR, Pattern

SPARSE_SHARE = 0.1  # of the entries, in a dense matrix that counts as sparse


class Matrix(abc.ABC):
    """One m × n matrix, or a batch of them, and the owner of all work that depends on it alone.

    The methods that take `values` work on a stack of its items, on the host or on a GPU.
    """

    __slots__ = ("kept", "m", "n", "stored", "values")
    is_sparse: ClassVar[bool]
    has_rows: ClassVar[bool] = True

    def __init__(self, values: Operand, m: int, n: int, stored: int, kept: Kept | None) -> None:
        self.values, self.m, self.n, self.kept = values, m, n, kept or Kept()
        self.stored = stored  # entries in one matrix

    @property
    def geometry(self) -> Geometry | None:
        """Of a parallel beam."""
        return None

    def of_type(self, dtype: np.dtype[Any]) -> Matrix:
        """The same matrix, to be read as `dtype`."""
        same = dtype == self.values.dtype
        return self if same else self.with_values(self.values.of_type(dtype), self.kept)

    @abc.abstractmethod
    def with_values(self, values: Operand, kept: Kept | None = None) -> Matrix:
        """Another matrix of this structure."""

    @property
    @abc.abstractmethod
    def structure(self) -> dict[str, Array]:
        """What a kernel needs beside the values, by its name in kernels/params.h."""

    @abc.abstractmethod
    def flipped(self, values: Array) -> Array:
        """The values of Aᴴ."""

    @abc.abstractmethod
    def _adjoint(self) -> Matrix: ...

    def adjoint(self) -> Matrix:
        dtype = self.values.dtype
        return self.kept.get(("adjoint", dtype), self._adjoint)

    def moved(self, place: Hashable, move: Callable[[Array, np.dtype[Any]], Array]) -> Array:
        """The values of all distinct matrices, as `move` brings them to a place. They are kept."""
        values = self.values
        return self.kept.get(
            (place, values.dtype),
            lambda: move(values.take(values.own, range(values.count)).values, values.dtype),
        )

    @abc.abstractmethod
    def dense_rows(self, values: Array, some: slice) -> Array: ...

    @abc.abstractmethod
    def row_sums(self, values: Array) -> Array: ...

    @abc.abstractmethod
    def column_peaks(self, values: Array) -> Array:
        """The largest magnitude in each column, without NaN."""

    @abc.abstractmethod
    def times(self, values: Array, x: Array) -> Array:
        """A x for each row of x. `values` has one matrix, or one for each row."""

    @abc.abstractmethod
    def by_entry(self, of_rows: Array) -> Array:
        """From a number for each row to one that broadcasts over the values."""

    @abc.abstractmethod
    def alike(self, other: Matrix) -> Matrix:
        """`other`, which is shared, stored as this one is."""

    @abc.abstractmethod
    def stacked(self, parts: Sequence[Any], values: Operand) -> Matrix:
        """Matrices like this one, each below the last. `values` joins theirs."""

    @abc.abstractmethod
    def argument(self) -> Any:
        """As a caller would pass it."""

    def as_sparse(self) -> Matrix | None:
        """In CSR, if it is stored so, or is one matrix on the host that is mostly zeros."""
        return self if self.is_sparse else None

    def on_host(self, dtype: np.dtype[Any]) -> Array:
        """A shared matrix, as one dense array."""
        values = to_numpy(self.values.take((), range(1)).values).astype(dtype, copy=False)
        return self.dense_rows(values, slice(0, self.m))[0]

    def sizes(self) -> tuple[Array, Array]:
        """Of a shared matrix: its largest entry, infinite for a NaN; its rows' squared norms."""

        def find() -> tuple[Array, Array]:
            values = to_numpy(self.values.take((), range(1)).values)
            with np.errstate(all="ignore"):
                largest = peak(values.reshape(-1), 0).astype(float)
                return np.where(largest < np.inf, largest, np.inf), self.row_sums(
                    abs2(wide(values))
                )[0]

        return self.kept.get("sizes", find)

    def fingerprint(self) -> tuple[bytes, ...]:
        """Equal for equal matrices that are stored alike."""
        parts = self.values.array, *self.structure.values()
        return self.kept.get("fingerprint", lambda: tuple(to_numpy(v).tobytes() for v in parts))

    def contents(self) -> list[Any]:
        return [self.values.array, self.kept, *self.structure.values()]


class Dense(Matrix):
    __slots__ = ()
    is_sparse = False

    def __init__(self, values: Operand, kept: Kept | None = None) -> None:
        m, n = values.core
        super().__init__(values, m, n, m * n, kept)

    def with_values(self, values: Operand, kept: Kept | None = None) -> Matrix:
        return Dense(values, kept)

    @property
    def structure(self) -> dict[str, Array]:
        return {}

    def flipped(self, values: Array) -> Array:
        return conj(values.swapaxes(1, 2))

    def _adjoint(self) -> Matrix:
        return Dense(_flipped(self, (self.n, self.m)))

    def dense_rows(self, values: Array, some: slice) -> Array:
        return values[:, some]

    def row_sums(self, values: Array) -> Array:
        return values.sum(axis=2)

    def column_peaks(self, values: Array) -> Array:
        return peak(module_of(values).nan_to_num(values), 1)[:, 0]

    def times(self, values: Array, x: Array) -> Array:
        if len(values) == 1:
            return x @ values[0].swapaxes(0, 1)
        return module_of(x).einsum("kij,kj->ki", values, x)

    def by_entry(self, of_rows: Array) -> Array:
        return of_rows[:, :, None]

    def alike(self, other: Matrix) -> Matrix:
        dtype = self.values.dtype
        return Dense(Operand(other.on_host(dtype), 2, dtype)) if other.is_sparse else other

    def as_sparse(self) -> Matrix | None:
        values = self.values
        if not (values.is_shared and isinstance(values.flat, np.ndarray)):
            return None

        def convert() -> Matrix | None:
            a = values.flat[0]
            for part in a[:: max(1, self.m // 16)], a:
                if np.count_nonzero(part) > SPARSE_SHARE * part.size:
                    return None
            return _compressed(a)

        found = self.kept.get("as sparse", convert)
        return found and found.of_type(values.dtype)

    def stacked(self, parts: Sequence[Any], values: Operand) -> Matrix:
        return Dense(values)

    def argument(self) -> Any:
        return self.values.array


class Csr(Matrix):
    __slots__ = ("pattern",)
    is_sparse = True

    def __init__(self, values: Operand, pattern: Pattern, kept: Kept | None = None) -> None:
        super().__init__(values, pattern.m, pattern.n, len(pattern.columns), kept)
        self.pattern = pattern

    def with_values(self, values: Operand, kept: Kept | None = None) -> Matrix:
        return Csr(values, self.pattern, kept)

    @property
    def structure(self) -> dict[str, Array]:
        return {"starts": self.pattern.starts, "columns": self.pattern.columns}

    def flipped(self, values: Array) -> Array:
        return conj(values[:, module_of(values).asarray(self.pattern.transposed[1])])

    def _adjoint(self) -> Matrix:
        return Csr(_flipped(self, (self.stored,)), self.pattern.transposed[0])

    def dense_rows(self, values: Array, some: slice) -> Array:
        xp, starts = module_of(values), self.pattern.starts[some.start : some.stop + 1]
        block = xp.zeros((len(values), len(starts) - 1, self.n), values.dtype)
        entries = slice(int(starts[0]), int(starts[-1]))
        rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        block[:, xp.asarray(rows), xp.asarray(self.pattern.columns[entries])] = values[:, entries]
        return block

    def row_sums(self, values: Array) -> Array:
        starts, dtype = self.pattern.starts, np.promote_types(values.dtype, float)
        found, filled = np.zeros((len(values), self.m), dtype), np.flatnonzero(np.diff(starts))
        found[:, filled] = np.add.reduceat(to_numpy(values), starts[filled], axis=1, dtype=dtype)
        return module_of(values).asarray(found)

    def column_peaks(self, values: Array) -> Array:
        peaks = np.zeros((len(values), self.n))
        places = np.arange(len(values))[:, None] * self.n + self.pattern.columns
        np.maximum.at(
            peaks.reshape(-1), places.ravel(), np.fmax(np.abs(to_numpy(values)), 0).ravel()
        )
        return module_of(values).asarray(peaks)

    def times(self, values: Array, x: Array) -> Array:
        columns, size = (
            module_of(x).asarray(self.pattern.columns),
            max(1, (1 << 20) // (self.stored + 1)),
        )
        parts = [
            self.row_sums(
                x[k : k + size, columns] * (values if len(values) == 1 else values[k : k + size])
            )
            for k in range(0, len(x), size)
        ]
        return module_of(x).concatenate(parts)

    def by_entry(self, of_rows: Array) -> Array:
        return of_rows[:, module_of(of_rows).asarray(self.pattern.rows)]

    def alike(self, other: Matrix) -> Matrix:
        return other if other.is_sparse else _compressed(other.on_host(self.values.dtype))

    def stacked(self, parts: Sequence[Any], values: Operand) -> Matrix:
        starts = np.cumsum(np.concatenate([[0], *(np.diff(p.pattern.starts) for p in parts)]))
        columns = np.concatenate([part.pattern.columns for part in parts])
        return Csr(values, Pattern(starts, columns, len(starts) - 1, self.n))

    def argument(self) -> Any:
        pattern = self.pattern
        return BatchedCSR(self.values.array, pattern.columns, pattern.starts, (self.m, self.n))

    def contents(self) -> list[Any]:
        flipped, places = vars(self.pattern).get("transposed", (self.pattern, None))
        return [*super().contents(), flipped.starts, flipped.columns, places]


def _compressed(a: Array) -> Matrix:
    (m, n), (rows, columns) = a.shape, np.divmod(np.flatnonzero(a != 0), max(a.shape[1], 1))
    pattern = Pattern(np.searchsorted(rows, np.arange(m + 1)), columns.astype(np.int32), m, n)
    return Csr(Operand(a[rows, columns], 1, a.dtype), pattern)


def _flipped(matrix: Matrix, core: tuple[int, ...]) -> Operand:
    flipped = matrix.with_values(matrix.values).flipped  # of a copy, or `kept` would hold a cycle
    return Derived(core, matrix.values.dtype, lambda _, __, v: flipped(v), matrix.values)
