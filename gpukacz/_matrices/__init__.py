"""The kinds of matrix, each the owner of the work that depends on it alone."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arrays import Array, module_of, unwrap, unwrap_masked
from .._operand import Operand
from .operator import Operator, is_operator
from .patterns import MAX_SIDE, BatchedCSR, Pattern, canonical, is_sparse
from .stored import Csr, Dense, Matrix

__all__ = [
    "BatchedCSR",
    "Csr",
    "Dense",
    "Matrix",
    "as_matrix",
    "as_penalty",
    "is_operator",
    "is_sparse",
]


def as_matrix(a: Any) -> tuple[Matrix, Array | None]:
    """The caller's A, checked and not copied; and which of its rows have a masked entry."""
    if type(a) is not np.ndarray and is_sparse(a):
        pattern, values = canonical(a)
        return Csr(Operand(values, 1, values.dtype), pattern), None
    if type(a) is not np.ndarray and is_operator(a):
        return Operator(a), None
    if isinstance(a, (list, tuple)) and a and is_sparse(a[0]):
        raise TypeError("A is a list of sparse matrices; pass BatchedCSR.from_matrices(A)")
    values, mask = unwrap_masked("A", a)
    if values.ndim < 2:
        raise ValueError(
            f"A must have shape (..., m, n), got {values.shape}; "
            "pass A[:, None] for one unknown or A[None, :] for one equation"
        )
    if max(values.shape[-2:]) > MAX_SIDE:
        raise ValueError(
            f"A may have at most {MAX_SIDE:,} rows and columns, got shape {values.shape}"
        )
    return Dense(Operand(values, 2, values.dtype)), None if mask is None else mask.any(axis=-1)


def as_penalty(penalty: Any, n: int) -> Matrix:
    pattern, values = (
        canonical(penalty) if is_sparse(penalty) else (None, unwrap("penalty", penalty))
    )
    shape = values.shape if pattern is None else (*values.shape[:-1], pattern.m, pattern.n)
    if len(shape) not in (1, 2) or shape[-1] != n:
        raise ValueError(
            f"penalty must be a matrix (p, {n}) or a diagonal ({n},), got shape {shape}"
        )
    if not module_of(values).isfinite(values).all():
        raise ValueError("penalty holds a NaN or an infinity")
    if len(shape) == 1:
        pattern = Pattern(np.arange(n + 1), np.arange(n, dtype=np.int32), n, n)
    operand = Operand(values, values.ndim, values.dtype)
    return Dense(operand) if pattern is None else Csr(operand, pattern)
