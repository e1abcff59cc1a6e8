"""A matrix that is checked once, and keeps the work that depends on it alone."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arrays import (
    Array,
    Home,
    converted,
    home_of,
    is_labelled,
    is_lazy,
    is_pandas,
    is_traced_by_jax,
)
from .._operand import Operand, working_dtype
from . import as_matrix, as_penalty
from .kept import bytes_in
from .patterns import BatchedCSR, Pattern
from .stored import Csr, Matrix


class Prepared:
    """Stands for A in `solve` and `lstsq`; `prepare` makes one.

    It may be pickled, and shared between threads.
    """

    def __init__(self, A: Any, *, penalty: Any = None) -> None:
        entries = A.data if isinstance(A, BatchedCSR) else A
        self._labels = (A.dims, A.coords.to_dataset().copy(deep=True)) if is_labelled(A) else None
        self._pandas_axes = A.axes if is_pandas(A) else None
        if is_lazy(entries) or is_traced_by_jax(entries):
            raise TypeError(
                "prepare needs the entries of A, so not a Dask array or a traced one; "
                "compute it first, or pass it to lstsq as it is"
            )
        self._home = home_of(("a", "penalty"), (entries, penalty))
        with self._home.entered():
            matrix, self._masked_rows = as_matrix(A)
            self._given_dtype = matrix.values.dtype
            self._matrix = _owned(matrix)
            self._penalty = None if penalty is None else _owned(as_penalty(penalty, matrix.n))

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self._matrix.values.leading, self._matrix.m, self._matrix.n)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._given_dtype

    @property
    def nbytes(self) -> int:
        """The size of the copy of A, and of all that has been kept so far."""
        return bytes_in([self._matrix, self._penalty, self._masked_rows], set())

    def __repr__(self) -> str:
        kind = "sparse" if self._matrix.is_sparse else "dense"
        return f"Prepared({kind} {self.shape} {self.dtype}; {self.nbytes:,} bytes)"

    def _arguments(self) -> tuple[Any, Any]:
        """A and the penalty, as a caller would pass them."""
        a = self._matrix.argument()
        if self._masked_rows is not None:
            a = np.ma.MaskedArray(a, np.broadcast_to(self._masked_rows[..., None], a.shape))
        return a, self._penalty and self._penalty.argument()

    def _unlabelled(self, shape: tuple[int, ...]) -> Prepared:
        """The same without its labels, and with any further batch axes of length 1 in `shape`."""
        plain, values = object.__new__(Prepared), self._matrix.values
        vars(plain).update(vars(self), _labels=None)
        if shape != self.shape:
            spread = values.array[
                (..., *[None] * (len(shape) - len(self.shape)), slice(None), slice(None))
            ]
            plain._matrix = self._matrix.with_values(
                Operand(spread, 2, values.dtype), self._matrix.kept
            )
            plain._matrix.values.leading = shape[:-2]
        return plain

    def __reduce__(self) -> tuple[Any, ...]:
        """What was kept is left behind, and made again on first need."""
        return _restored, (
            *self._arguments(),
            self._given_dtype,
            (self._labels, self._pandas_axes),
            self._home,
        )


def _restored(a: Any, penalty: Any, dtype: np.dtype[Any], labels: Any, home: Home) -> Prepared:
    prepared = Prepared(a, penalty=penalty)
    prepared._given_dtype, (prepared._labels, prepared._pandas_axes) = dtype, labels
    prepared._home = prepared._home._replace(library=home.library)
    return prepared


def _owned(matrix: Matrix) -> Matrix:
    """A copy that kernels can read in place. What the caller broadcast is held once."""
    given = matrix.values
    dtype = working_dtype(given.dtype.newbyteorder("="))
    copy: Array = converted(given.array, dtype)
    copy = given.array.copy(order="C") if copy is given.array else copy
    values = Operand(copy, len(given.core), dtype)
    values.leading = given.leading
    if not isinstance(matrix, Csr):
        return matrix.with_values(values)
    pattern = matrix.pattern
    return Csr(values, Pattern(pattern.starts, pattern.columns.copy(), pattern.m, pattern.n))


def prepare(A: Any, *, penalty: Any = None) -> Prepared:
    """Check and copy A once, for many calls of `solve` and `lstsq`.

    Factors, transposes and copies on a GPU are made when a call first needs them, and then kept.

    Args:
        A: as in `solve`: dense, batched or sparse.
        penalty: the L of `lstsq`, for the calls that name a `damp` and no penalty of their own.
    """
    if isinstance(A, Prepared):
        if penalty is None:
            return A
        A = A._arguments()[0]
    return Prepared(A, penalty=penalty)
