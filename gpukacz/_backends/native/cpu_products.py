"""The product with AᵀWA in one pass over a sparse A, by kernels/cpu/normal_product.h."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._arrays import Array
from . import cpu
from .params import QUEUE, STRUCT, Params

MOST_BLOCKS, ENTRIES_PER_SUM = 16, 8  # each block adds n sums, which must cost little beside it


def normal_product(matrix: Any, weights: Array | None, threads: int) -> Callable[[Array], Array]:
    """From SciPy's CSR in double. `weights` has one column, or one for each that is multiplied."""
    (m, n), params = matrix.shape, Params(bytes(STRUCT.size), cpu.address)
    blocks = min(MOST_BLOCKS, matrix.nnz // (ENTRIES_PER_SUM * n)) & ~1 or 1
    cuts = np.searchsorted(matrix.indptr, np.arange(blocks) * (matrix.nnz // blocks))
    sums, by_chain = np.empty((blocks, n)), None if weights is None else weights.T.copy()
    params.point("a.values.data", np.ascontiguousarray(matrix.data))
    params.point("a.starts", matrix.indptr.astype(np.int64))
    params.point("a.columns", np.ascontiguousarray(matrix.indices, np.int32))
    params.point("places", np.append(cuts, m).astype(np.int32))
    params.point("x", sums)
    params.set(n=n, chains=blocks, grain=1)

    def times(columns: Array) -> Array:
        out = np.empty(columns.shape)
        for k, column in enumerate(np.ascontiguousarray(columns.T)):
            params.set(**{"b.data": cpu.address(column)})
            if by_chain is not None:
                params.set(**{"weights.data": cpu.address(by_chain[k % len(by_chain)])})
            queue = np.zeros(len(QUEUE), np.uint64)
            cpu.launch_named("normal_product", sums.dtype, params, min(threads, blocks), queue)
            sums.sum(axis=0, out=out[:, k])
        return out

    return times
