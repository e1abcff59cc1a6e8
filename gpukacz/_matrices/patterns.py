"""Sparse matrices: checked, and brought to the one form that the backends read."""

from __future__ import annotations

import functools
import itertools
import math
import operator
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array, is_tensor, module_of, on_device, to_numpy, unwrap
from .._checks import fits_in_memory

MAX_SIDE = 2**29  # rows or columns; leaves the kernels' 32-bit counters room to spare


@dataclass(frozen=True, eq=False)
class BatchedCSR:
    """A batch of sparse matrices with one pattern and different values.

    `data` has shape (..., nnz), and its leading axes broadcast like those of a dense A.
    `indices`, `indptr` and `shape` = (m, n) are as in SciPy's CSR format.
    """

    data: Any
    indices: Any
    indptr: Any
    shape: tuple[int, int]

    @classmethod
    def from_matrices(cls, matrices: Sequence[Any]) -> BatchedCSR:
        """Stack sparse matrices of one shape. The pattern is the union of theirs."""
        parts = [canonical(matrix) for matrix in matrices]
        shapes = {(pattern.m, pattern.n) for pattern, _ in parts}
        if len(shapes) != 1:
            raise ValueError(f"from_matrices needs matrices of one shape, got {sorted(shapes)}")
        m, n = shapes.pop()
        keys = [pattern.rows * n + pattern.columns for pattern, _ in parts]
        union = np.unique(np.concatenate(keys))
        data = np.zeros((len(parts), len(union)), np.result_type(*{v.dtype for _, v in parts}))
        for member, own, (_, values) in zip(data, keys, parts, strict=True):
            member[np.searchsorted(union, own)] = values
        return cls(data, union % max(n, 1), np.searchsorted(union, np.arange(m + 1) * n), (m, n))


@dataclass(frozen=True, eq=False)
class Pattern:
    """A CSR structure on the host, in range, sorted, and with no duplicates."""

    starts: Array  # int64
    columns: Array  # int32
    m: int
    n: int

    @classmethod
    def of(cls, csr: Any) -> Pattern:
        """Of a SciPy matrix that is already in that form."""
        return cls(csr.indptr.astype(np.int64), csr.indices.astype(np.int32), *csr.shape)

    @property
    def rows(self) -> Array:
        return np.repeat(np.arange(self.m), np.diff(self.starts))

    def to_scipy(self, values: Array) -> Any:
        from scipy.sparse import csr_array

        # With wide starts SciPy would widen the columns too, which slows every product.
        starts = self.starts.astype(np.int32 if len(self.columns) < 2**31 else np.int64)
        return csr_array((values, self.columns, starts), (self.m, self.n))

    @cached_property
    def transposed(self) -> tuple[Pattern, Array]:
        """The transpose's pattern, and where each of its entries is in this one."""
        csc = self.to_scipy(np.arange(len(self.columns))).tocsc()
        return Pattern.of(csc.T), csc.data


def is_sparse(matrix: Any) -> bool:
    if isinstance(matrix, BatchedCSR):
        return True
    if is_tensor(matrix):
        return matrix.layout != sys.modules["torch"].strided
    modules = (sys.modules.get(name) for name in ("scipy.sparse", "cupyx.scipy.sparse"))
    return any(module is not None and module.issparse(matrix) for module in modules)


def _malformed(cause: str) -> ValueError:
    return ValueError(f"A is a malformed sparse matrix: {cause}")


def _checked_indices(name: str, indices: Any, limit: int) -> Array:
    indices = to_numpy(indices)
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise _malformed(f"{name} must be 1-D integers, got {indices.dtype} {indices.shape}")
    if indices.size and not (indices.min() >= 0 and indices.max() < limit):
        raise _malformed(
            f"{name} must be from 0 to {limit - 1}, got {indices.min()} to {indices.max()}"
        )
    return indices


def _checked_compressed(
    indices: Any, indptr: Any, stored: int, lines: int, width: int
) -> tuple[Array, Array]:
    if len(indices) != stored:
        raise _malformed(f"it has {stored} values but {len(indices)} indices")
    starts = _checked_indices("indptr", indptr, stored + 1).astype(np.int64)
    if len(starts) != lines + 1 or starts[0] != 0 or (starts[1:] < starts[:-1]).any():
        raise _malformed(f"indptr must have {lines + 1} entries, start at 0 and never decrease")
    return _checked_indices("indices", indices[: starts[-1]], width), starts


def _check_before_converting(matrix: Any) -> None:
    """SciPy's conversions are native code too, and trust the structure that they are given."""
    m, n = matrix.shape
    if matrix.format == "csc":
        _checked_compressed(matrix.indices, matrix.indptr, len(matrix.data), n, m)
    elif matrix.format == "bsr":
        height, width = matrix.blocksize
        _checked_compressed(
            matrix.indices, matrix.indptr, len(matrix.data), m // height, n // width
        )
    elif matrix.format == "coo":
        _checked_indices("row indices", matrix.row, m)
        _checked_indices("column indices", matrix.col, n)
        if not len(matrix.row) == len(matrix.col) == len(matrix.data):
            raise _malformed("its rows, columns and values differ in number")
    elif matrix.format == "lil" and list(map(len, matrix.rows)) != list(map(len, matrix.data)):
        raise _malformed("its rows and values differ in number")


def _sorted_and_summed(pattern: Pattern, values: Array) -> tuple[Pattern, Array]:
    columns, starts = pattern.columns, pattern.starts
    rises = np.ones(len(columns) + 1, bool)
    np.greater(columns[1:], columns[:-1], out=rises[1:-1])
    rises[starts] = True
    if rises.all():
        return pattern, values
    keys = pattern.rows * pattern.n + columns
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    firsts = np.flatnonzero(np.diff(keys, prepend=-1))
    keys = keys[firsts]
    # Integers are summed as floats, where they cannot wrap around.
    dtype = values.dtype.newbyteorder("=") if values.dtype.kind in "fc" else np.float64
    summed = np.add.reduceat(to_numpy(values)[..., order].astype(dtype), firsts, axis=-1)
    starts = np.searchsorted(keys, np.arange(pattern.m + 1) * pattern.n).astype(np.int64)
    tidy = Pattern(starts, (keys % pattern.n).astype(np.int32), pattern.m, pattern.n)
    return tidy, module_of(values).asarray(summed)


def _tensor_entries(tensor: Any) -> tuple[Array, Array, Any]:
    """A sparse tensor's rows, columns and values (..., nnz), on the union of its patterns."""
    torch, (*batch, _, n) = sys.modules["torch"], tensor.shape
    if batch and tensor.layout != torch.sparse_coo:  # PyTorch converts only single matrices
        members = itertools.product(*map(range, batch))
        parts = [
            functools.reduce(operator.getitem, index, tensor).to_sparse_coo().coalesce()
            for index in members
        ]
        values, places = (
            torch.cat([p.values() for p in parts]),
            torch.cat([p.indices() for p in parts], 1),
        )
        member: Any = np.repeat(np.arange(len(parts)), [len(p.values()) for p in parts])
    else:
        whole = tensor.to_sparse_coo().coalesce()
        values, places = whole.values(), whole.indices()
        member = np.ravel_multi_index(tuple(to_numpy(places[:-2])), batch) if batch else 0
    rows, columns = to_numpy(places[-2:])
    if not batch:
        return rows, columns, values
    keys, place = np.unique(rows * n + columns, return_inverse=True)
    at = torch.as_tensor(member * len(keys) + place, device=values.device)
    spread = values.new_zeros(math.prod(batch) * len(keys)).index_put((at,), values)
    return keys // n, keys % n, spread.reshape(*batch, len(keys))


def from_tensor(tensor: Any) -> BatchedCSR:
    if tensor.ndim < 2 or tensor.dense_dim():
        raise ValueError(
            f"a sparse A must have the sparse shape (..., m, n), got {tuple(tensor.shape)}"
        )
    rows, columns, values = _tensor_entries(tensor)
    m, n = tensor.shape[-2:]
    return BatchedCSR(values, columns, np.searchsorted(rows, np.arange(m + 1)), (m, n))


def as_batched_csr(matrix: Any) -> BatchedCSR:
    pattern, data = canonical(matrix)
    return BatchedCSR(data, pattern.columns, pattern.starts, (pattern.m, pattern.n))


def canonical(matrix: Any) -> tuple[Pattern, Array]:
    """The pattern of any sparse matrix, and its values (..., nnz). The input is not changed."""
    if is_tensor(matrix):
        matrix = from_tensor(matrix)
    if len(matrix.shape) != 2:
        raise ValueError(
            f"a sparse A must have shape (m, n), got {tuple(matrix.shape)}; "
            "for a batch with one pattern use gpukacz.BatchedCSR"
        )
    m, n = map(int, matrix.shape)
    if not (0 <= m <= MAX_SIDE and 0 <= n <= MAX_SIDE):
        raise ValueError(f"A may have from 0 to {MAX_SIDE:,} rows and columns, got {m} x {n}")
    fits_in_memory(f"a sparse matrix with {m:,} rows", 16 * m, "check its shape")
    if not isinstance(matrix, BatchedCSR):
        if on_device(getattr(matrix, "data", None)) and matrix.format != "csr":
            matrix = matrix.get()
        _check_before_converting(matrix)
        matrix = matrix.tocsr()
    values = unwrap("A's data", matrix.data)
    if values.ndim == 0:
        raise _malformed("data must have shape (..., nnz)")
    columns, starts = _checked_compressed(matrix.indices, matrix.indptr, values.shape[-1], m, n)
    pattern = Pattern(starts, np.ascontiguousarray(columns, np.int32), m, n)
    return _sorted_and_summed(pattern, values[..., : len(columns)])
