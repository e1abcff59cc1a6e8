"""The product of a sparse matrix and some columns on a GPU, which needs no cuSPARSE."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._plan.kernels import WARP
from . import cuda
from .cuda_plan import MAX_THREADS
from .cuda_source import Variant
from .params import STRUCT, Params


def sparse_product(cupy: Any, matrix: Any) -> Callable[[Array], Array]:
    """From SciPy's CSR in double, which is copied to the device once."""
    (m, _), dtype = matrix.shape, matrix.dtype
    parts = {
        "a.values.data": cupy.asarray(matrix.data),
        "a.starts": cupy.asarray(matrix.indptr.astype(np.int64)),
        "a.columns": cupy.asarray(matrix.indices.astype(np.int32)),
    }
    kernel = cuda._kernel(cupy, Variant("sparse_product", dtype.name, "rows"))
    row_group = min(WARP, 1 << max(0, (matrix.nnz // max(m, 1)).bit_length() - 1))

    def times(columns: Array) -> Array:
        count, params = columns.shape[1], Params(bytes(STRUCT.size), cuda.address)
        out, group = cupy.empty((m, count), dtype), row_group if count < 4 else 1
        for field, values in (
            *parts.items(),
            ("b.data", cupy.ascontiguousarray(columns)),
            ("x", out),
        ):
            params.point(field, values)
        params.set(m=m, chains=count, grain=group)
        if out.size:
            blocks = -(-out.size * group // MAX_THREADS)
            kernel((blocks,), (MAX_THREADS,), cuda.arguments(params), shared_mem=0)
        return out

    return times
