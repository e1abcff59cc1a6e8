"""The two products of one matrix with some columns, in double, on every core or the whole GPU."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, cast

import numpy as np

from ...._arrays import Array, to_numpy
from ...._checks import default_threads
from ...._headers import constant
from ...._matrices import Csr, Matrix
from ...._matrices.kept import Kept
from ...._matrices.operator import Operator
from ...._numbers import abs2, conj
from ...beams import projector_for

WORK_FOR_A_THREAD = 1 << 19  # entries times columns; less is done before a thread has woken
MOST_BLOCKS, LONG_COLUMN = 16, 4
BLAS_BLOCK = 256  # terms that a dense product sums at a time
TERMS_PER_ROUNDING = constant("kTermsPerRounding")
NORM_PROBES, OUTLYING_NORM = int(constant("kNormProbes")), constant("kOutlyingNorm")
_EPS = float(np.finfo(float).eps)


def column_squares(v: Array, xp: Any = np) -> Array:
    return column_dots(v, v, xp)


def column_dots(u: Array, v: Array, xp: Any = np) -> Array:
    """Their real parts. CuPy's einsum would need cuBLAS."""
    return (np.einsum("ij,ij->j", u, conj(v)) if xp is np else (u * conj(v)).sum(axis=0)).real


class Threads:
    """They start when they first get work, and end with the `with` block."""

    def __init__(self, count: int | None) -> None:
        self.count, self._pool = count, cast(ThreadPoolExecutor, None)

    def __enter__(self) -> Threads:
        return self

    def __exit__(self, *_: Any) -> None:
        if self._pool:
            self._pool.shutdown()

    def map(self, function: Callable[..., Array], items: list[Any]) -> Iterator[Array]:
        self._pool = self._pool or ThreadPoolExecutor(self.count or default_threads())
        return self._pool.map(function, items)


def _view(like: Any, kind: Any, shape: tuple[int, int], first: int, end: int) -> Any:
    """Those rows of a CSR matrix, where SciPy's own slice would copy them."""
    part, starts = kind(shape, dtype=like.dtype), like.indptr[first : end + 1]
    entries = slice(starts[0], starts[-1])
    part.data, part.indices, part.indptr = (
        like.data[entries],
        like.indices[entries],
        starts - starts[0],
    )
    return part


def _blocks(csr: Any, count: int, flipped: bool) -> list[tuple[slice, Any]]:
    """Of about equally many entries: each block's rows, and it or its transpose."""
    from scipy.sparse import csc_array, csr_array

    m, n = csr.shape
    cuts = [0, *np.searchsorted(csr.indptr, np.arange(1, count) * (csr.nnz // count)).tolist(), m]
    return [
        (
            slice(i, k),
            _view(csr, csc_array, (n, k - i), i, k)
            if flipped
            else _view(csr, csr_array, (k - i, n), i, k),
        )
        for i, k in itertools.pairwise(cuts)
    ]


class HostMatrix:
    """A stored matrix as NumPy or SciPy holds it. Rows that are not finite are set to 0."""

    def __init__(self, matrix: Matrix, dtype: np.dtype[Any]) -> None:
        values = to_numpy(matrix.values.take((), range(1)).values)
        values = values.astype(matrix.values.dtype, copy=False).astype(dtype, copy=False)
        self.bad_rows, self.is_sparse = None, matrix.is_sparse
        if not np.isfinite(values.sum()):
            self.bad_rows = matrix.row_sums(~np.isfinite(values))[0] > 0
            values = np.where(matrix.by_entry(self.bad_rows[None]), 0, values)
        self.plain = matrix.pattern.to_scipy(values[0]) if isinstance(matrix, Csr) else values[0]
        self.kept = Kept()

    @classmethod
    def of(cls, matrix: Matrix, dtype: np.dtype[Any]) -> HostMatrix:
        return matrix.kept.get(("on the host", dtype), lambda: cls(matrix, dtype))

    @functools.cached_property
    def adjoint(self) -> Any:
        return self.plain.T.tocsr().conj(copy=False) if self.is_sparse else conj(self.plain).T

    @functools.cached_property
    def longest_row(self) -> int:
        """The most terms in a sum of A v; likewise the next for Aᴴu."""
        lengths = np.diff(self.plain.indptr) if self.is_sparse else self.plain.shape[1]
        return int(np.max(lengths, initial=1))

    @functools.cached_property
    def longest_column(self) -> int:
        lengths = np.bincount(self.plain.indices) if self.is_sparse else self.plain.shape[0]
        return int(np.max(lengths, initial=1))

    def terms(self, adjoint: bool) -> float:
        """The most that are added one after another, in a product."""
        terms = self.longest_column if adjoint else self.longest_row
        return terms if self.is_sparse else min(terms, BLAS_BLOCK + terms / BLAS_BLOCK)

    def rounding(self, adjoint: bool) -> float:
        """A bound on the error of a product for unit columns, over the norm of the vector."""
        return _EPS * (1 + self.terms(adjoint) / TERMS_PER_ROUNDING) * self.longest_row**0.5

    def product(self, columns: Array, adjoint: bool, threads: Threads) -> Array:
        """Its blocks depend on the sizes alone, so the bits do not depend on the threads."""
        n, work = self.plain.shape[1], self.is_sparse and self.plain.nnz * columns.shape[1]
        if work < 2 * WORK_FOR_A_THREAD:
            return (self.adjoint if adjoint else self.plain) @ columns
        count, columns = min(MOST_BLOCKS, work // WORK_FOR_A_THREAD), np.ascontiguousarray(columns)
        if adjoint and self.plain.nnz >= 2 * LONG_COLUMN * n:  # each block has its own sums
            count = min(count, self.plain.nnz // (LONG_COLUMN * n)) & ~1
            blocks = self.kept.get("flipped", lambda: _blocks(self.plain, count, True), count)
            return conj(sum(threads.map(lambda v: v[1] @ conj(columns[v[0]]), blocks)))
        matrix, count = self.adjoint if adjoint else self.plain, count & ~1
        out = np.empty((matrix.shape[0], columns.shape[1]), columns.dtype)
        blocks = self.kept.get(adjoint, lambda: _blocks(matrix, count, False), count)
        list(threads.map(lambda v: np.copyto(out[v[0]], v[1] @ columns), blocks))
        return out

    def gram(self, weights: Array | None, in_single: bool = False) -> Any:
        """AᴴWA, for one column of weights. `in_single` is for a dense A."""
        if self.is_sparse:
            from scipy.sparse import diags

            return self.adjoint @ (
                self.plain if weights is None else diags(weights[:, 0]) @ self.plain
            )
        dtype = self.plain.dtype
        dtype = np.dtype("F" if dtype.kind == "c" else "f") if in_single else dtype
        m, n = self.plain.shape
        # A converted block stays small beside A, and is still long enough for BLAS.
        step = m if weights is None and not in_single else 2 * n
        total = np.zeros((n, n), dtype)
        for some in (slice(first, first + step) for first in range(0, m, step)):
            rows = self.plain[some] if weights is None else weights[some] ** 0.5 * self.plain[some]
            rows = rows.astype(dtype, copy=False)
            total += conj(rows).T @ rows
        return total.astype(self.plain.dtype, copy=False)

    def column_squares(self, weights: Array | None) -> Array:
        """(n, 1), or a column for each one of the weights."""
        if weights is not None and weights.shape[1] > 1:
            return self._column_squares(weights)
        key = None if weights is None else weights.tobytes()
        return self.kept.get("squares", lambda: self._column_squares(weights), key)

    def _column_squares(self, weights: Array | None) -> Array:
        if not self.is_sparse:
            return (
                column_squares(self.plain)[:, None]
                if weights is None
                else abs2(self.plain).T @ weights
            )
        squares = self.plain.T
        squares.data = abs2(squares.data)
        return squares @ (np.ones((squares.shape[1], 1)) if weights is None else weights)

    def contents(self) -> list[Any]:
        both = self.plain, vars(self).get("adjoint", self.plain)
        return [[v.data, v.indices, v.indptr] for v in both] if self.is_sparse else [*both]


class Products:
    """`times(columns, adjoint)` takes and gives arrays of the module `xp`."""

    def __init__(
        self, xp: Any, matrix: Matrix, dtype: np.dtype[Any], threads: Threads, backend: str = ""
    ) -> None:
        self.xp, self.matrix, self.dtype = xp, matrix, dtype
        self.m, self.threads, self.backend = matrix.m, threads, backend
        self.host = None if isinstance(matrix, Operator) else HostMatrix.of(matrix, dtype)

    def times(self, v: Array, adjoint: bool, in_double: bool = False) -> Array:
        """An operator works in its own precision, unless it is asked and able to use double."""
        xp, matrix, host = self.xp, self.matrix, self.host
        if host is not None and xp is np:
            return host.product(v, adjoint, self.threads)
        if host is not None:
            place = "products", xp.cuda.Device().id, self.dtype
            return matrix.kept.get(place, lambda: _on_gpu(xp, host))(v, adjoint)
        assert isinstance(matrix, Operator)
        if not matrix.geometry:
            return matrix.product(v, adjoint, in_double)
        real = np.finfo(float if in_double else matrix.values.dtype).dtype
        workers = self.threads.count or default_threads()
        projector = projector_for(self.backend, matrix.geometry, real, v.shape[1], workers)
        return projector.product(v, adjoint).astype(self.dtype)

    def random(self, rows: int, count: int, seed: int = 0) -> Array:
        values = np.random.default_rng([rows, seed]).standard_normal((rows, count))
        return self.xp.asarray(values.astype(self.dtype))

    def column_squares(self, weights: Array | None) -> Array:
        """An operator gives only estimates. Those near their median are replaced by it."""
        xp = self.xp
        if self.host is not None:
            return xp.asarray(
                self.host.column_squares(None if weights is None else to_numpy(weights))
            )
        squares: Array = 0.0
        for seed in range(NORM_PROBES):
            probe = self.random(self.m, 1, seed)
            image = self.times(probe if weights is None else probe * weights**0.5, True)
            squares = squares + abs2(image) / NORM_PROBES
        if not len(squares):
            return squares
        middle = len(squares) - 1 - (squares > 0).sum(axis=0) // 2
        median = xp.sort(squares, axis=0)[middle, xp.arange(squares.shape[1])]
        is_typical = (median < OUTLYING_NORM**2 * squares) & (squares < OUTLYING_NORM**2 * median)
        return xp.where(is_typical, median, squares)


def _on_gpu(xp: Any, host: HostMatrix) -> Callable[[Array, bool], Array]:
    if host.is_sparse:
        from ...native.cuda_products import sparse_product

        both = sparse_product(xp, host.plain), sparse_product(xp, host.adjoint)
        return lambda v, adjoint: both[adjoint](v)
    a = xp.asarray(host.plain)
    return lambda v, adjoint: conj(a.swapaxes(0, 1) @ conj(v)) if adjoint else a @ v
