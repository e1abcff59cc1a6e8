"""The two products of one matrix with some columns, in double, on every core or the whole GPU."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ...._arrays import Array, to_numpy
from ...._matrices import Csr, Matrix
from ...._matrices.operator import Operator
from ...._numbers import abs2, conj

WORK_FOR_A_THREAD = 1 << 18  # entries times columns; less is done before a thread has woken


def column_squares(v: Array, xp: Any = np) -> Array:
    return xp.einsum("ij,ij->j", v, conj(v)).real


def _rows_of(csr: Any, first: int, end: int) -> Any:
    """A view, where SciPy's own slice would copy."""
    part, starts = (
        type(csr)((end - first, csr.shape[1]), dtype=csr.dtype),
        csr.indptr[first : end + 1],
    )
    entries = slice(starts[0], starts[-1])
    part.data, part.indices, part.indptr = (
        csr.data[entries],
        csr.indices[entries],
        starts - starts[0],
    )
    return part


def _on_threads(
    csr: Any, columns: Array, pool: ThreadPoolExecutor | None, threads: int, blocks: dict[int, Any]
) -> Array:
    """Each row is summed by one thread, so the bits do not depend on their number."""
    count = min(threads, csr.nnz * columns.shape[1] // WORK_FOR_A_THREAD)
    if pool is None or count < 2:
        return csr @ columns
    if count not in blocks:
        cuts = [
            0,
            *np.searchsorted(csr.indptr, np.arange(1, count) * (csr.nnz // count)),
            csr.shape[0],
        ]
        blocks[count] = [(slice(*pair), _rows_of(csr, *pair)) for pair in itertools.pairwise(cuts)]
    out, columns = (
        np.empty((csr.shape[0], columns.shape[1]), columns.dtype),
        np.ascontiguousarray(columns),
    )

    def run(rows: slice, block: Any) -> None:
        out[rows] = block @ columns

    others = [pool.submit(run, *pair) for pair in blocks[count][1:]]
    run(*blocks[count][0])
    for other in others:
        other.result()
    return out


class HostMatrix:
    """A stored matrix as NumPy or SciPy holds it. Rows that are not finite are set to 0."""

    def __init__(self, matrix: Matrix, dtype: np.dtype[Any]) -> None:
        values = to_numpy(matrix.values.take((), range(1)).values)
        values = values.astype(matrix.values.dtype, copy=False).astype(dtype, copy=False)
        self.bad_rows, self.is_sparse = None, matrix.is_sparse
        if not np.isfinite(values.sum()):
            self.bad_rows = matrix.row_sums(~np.isfinite(values))[0] > 0
            values = np.where(matrix.by_entry(self.bad_rows[None]), 0, values)
        if isinstance(matrix, Csr):
            from scipy.sparse import csr_array

            starts = matrix.pattern.starts.astype(np.int32 if matrix.stored < 2**31 else np.int64)
            self.plain = csr_array(
                (values[0], matrix.pattern.columns, starts), (matrix.m, matrix.n)
            )
            self.adjoint = self.plain.T.tocsr().conj(copy=False)
        else:
            self.plain, self.adjoint = values[0], conj(values[0]).T
        self._blocks: tuple[dict[int, Any], ...] = {}, {}

    @classmethod
    def of(cls, matrix: Matrix, dtype: np.dtype[Any]) -> HostMatrix:
        return matrix.kept.get(("on the host", dtype), lambda: cls(matrix, dtype))

    def product(
        self,
        columns: Array,
        adjoint: bool,
        pool: ThreadPoolExecutor | None = None,
        threads: int = 1,
    ) -> Array:
        matrix = self.adjoint if adjoint else self.plain
        if not self.is_sparse:
            return matrix @ columns
        return _on_threads(matrix, columns, pool, threads, self._blocks[adjoint])

    def column_squares(self, weights: Array | None) -> Array:
        """(n, 1), or a column for each one of the weights."""
        if not self.is_sparse:
            return (
                column_squares(self.plain)[:, None]
                if weights is None
                else abs2(self.adjoint) @ weights
            )
        squares = _rows_of(self.adjoint, 0, self.adjoint.shape[0])
        squares.data = abs2(squares.data)
        return squares @ (np.ones((squares.shape[1], 1)) if weights is None else weights)

    def contents(self) -> list[Any]:
        both = self.plain, self.adjoint
        return [[v.data, v.indices, v.indptr] for v in both] if self.is_sparse else [*both]


class Products:
    """`times(columns, adjoint)` takes and gives arrays of the module `xp`."""

    def __init__(
        self, xp: Any, matrix: Matrix, dtype: np.dtype[Any], pool: ThreadPoolExecutor, threads: int
    ) -> None:
        self.xp, self.m, self.host = xp, matrix.m, None
        self.times: Callable[[Array, bool], Array]
        if isinstance(matrix, Operator):
            self.times, self.dtype = matrix.product, dtype
            return
        host = self.host = HostMatrix.of(matrix, dtype)
        if xp is np:
            self.times = lambda v, adjoint: host.product(v, adjoint, pool, threads)
        else:
            place = "products", xp.cuda.Device().id, dtype
            self.times = matrix.kept.get(place, lambda: _on_gpu(xp, host))

    def column_squares(self, weights: Array | None) -> Array:
        """An operator gives only an estimate of their mean."""
        xp = self.xp
        if self.host is not None:
            return xp.asarray(
                self.host.column_squares(None if weights is None else to_numpy(weights))
            )
        probe = xp.asarray(np.random.default_rng(0).standard_normal((self.m, 1)).astype(self.dtype))
        image = self.times(probe if weights is None else probe * weights**0.5, True)
        return xp.ones((len(image), 1)) * column_squares(image, xp) / max(len(image), 1)


def _on_gpu(xp: Any, host: HostMatrix) -> Callable[[Array, bool], Array]:
    if host.is_sparse:
        from ...native.cuda_products import sparse_product

        both = sparse_product(xp, host.plain), sparse_product(xp, host.adjoint)
        return lambda v, adjoint: both[adjoint](v)
    a = xp.asarray(host.plain)
    return lambda v, adjoint: conj(a.swapaxes(0, 1) @ conj(v)) if adjoint else a @ v
