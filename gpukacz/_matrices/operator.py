"""A matrix that is known only by its products."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np

from .._arrays import Array, module_of, to_numpy
from .._operand import Operand
from .beam import Geometry
from .kept import Kept
from .stored import Dense, Matrix

STORED_COLUMNS = 32


def is_operator(a: Any) -> bool:
    return hasattr(a, "matvec") and hasattr(a, "shape")


def _is_scipys(given: Any) -> bool:
    return any(kind.__module__.startswith("scipy.") for kind in type(given).__mro__)


def _takes_columns(given: Any, name: str) -> bool:
    """Whether it has a `matmat` or `rmatmat` of its own, for the product of that name.

    SciPy's default passes each column as (n, 1), to a function that may expect a vector.
    """
    many = name.replace("vec", "mat")
    if not _is_scipys(given):
        return hasattr(given, many)
    if type(given).__name__ == "MatrixLinearOperator":
        return True
    if functions := [v for key, v in vars(given).items() if key.endswith(f"__{many}_impl")]:
        return functions[0] is not None
    owners = (kind for kind in type(given).__mro__ if {many, f"_{many}"} & vars(kind).keys())
    return not next(owners).__module__.startswith("scipy.")


class Operator(Matrix):
    """SciPy's or cupyx's LinearOperator, or anything with `shape`, `matvec` and `rmatvec`."""

    __slots__ = ("given",)
    is_sparse, has_rows = False, False

    def __init__(self, given: Any, values: Operand | None = None, kept: Kept | None = None) -> None:
        if len(given.shape) != 2:
            raise ValueError(f"an operator must have shape (m, n), got {tuple(given.shape)}")
        if not hasattr(given, "rmatvec"):
            raise TypeError("A has matvec but no rmatvec; lsmr needs the adjoint too")
        dtype = np.dtype(getattr(given, "dtype", None) or float)
        m, n = map(int, given.shape)
        super().__init__(values or Operand(np.zeros(0, dtype), 1, dtype), m, n, m + n, kept)
        self.given = given

    @property
    def geometry(self) -> Geometry | None:
        found = getattr(self.given, "_geometry", None)
        return found if isinstance(found, Geometry) else None

    @property
    def is_single(self) -> bool:
        """Whether its own type has single precision, whatever the problem's is."""
        return np.dtype(getattr(self.given, "dtype", None) or float).char in "fF"

    def product(self, columns: Array, adjoint: bool = False, in_double: bool = False) -> Array:
        """In the precision of the problem. SciPy's operators work on the host, and take doubles."""
        name, length = ("rmatvec", self.n) if adjoint else ("matvec", self.m)
        xp, dtype, is_scipys = module_of(columns), columns.dtype, _is_scipys(self.given)
        own = to_numpy(columns) if is_scipys else columns
        own = own.astype(dtype if in_double and is_scipys else self.values.dtype)
        shapes: list[tuple[int, ...]]
        try:
            if own.shape[1] > 1 and _takes_columns(self.given, name):
                parts = [getattr(self.given, name.replace("vec", "mat"))(own)]
                shapes = [(length, own.shape[1])]
            else:
                parts = [getattr(self.given, name)(column.copy()) for column in own.swapaxes(0, 1)]
                shapes = [(length,), (length, 1)]
        except NotImplementedError as error:
            raise TypeError(f"A's {name} is not defined; lsmr needs A and its adjoint") from error
        if wrong := [tuple(v.shape) for v in parts if tuple(v.shape) not in shapes]:
            raise ValueError(f"A's {name} must give shape {shapes[0]}, got {wrong[0]}")
        if dtype.kind != "c" and parts[0].dtype.kind == "c":
            raise TypeError(f"A's {name} gave complex numbers; give the operator a complex dtype")
        return xp.concatenate([xp.asarray(v).reshape(length, -1) for v in parts], axis=1).astype(
            dtype
        )

    def stored_copy(self, xp: Any) -> Dense:
        """From `matvec` alone, a few columns at a time."""
        dtype, entries = self.values.dtype, np.empty((self.m, self.n), self.values.dtype)
        for first in range(0, self.n, STORED_COLUMNS):
            units = np.eye(self.n, min(STORED_COLUMNS, self.n - first), -first, dtype)
            entries[:, first : first + STORED_COLUMNS] = to_numpy(self.product(xp.asarray(units)))
        return Dense(Operand(entries, 2, dtype))

    def with_values(self, values: Operand, kept: Kept | None = None) -> Matrix:
        return Operator(self.given, values, kept)

    @property
    def structure(self) -> dict[str, Array]:
        return {}

    def row_sums(self, values: Array) -> Array:
        """Of its stored entries, which are none."""
        return np.zeros((len(values), self.m))

    def times(self, values: Array, x: Array) -> Array:
        return self.product(x.swapaxes(0, 1)).swapaxes(0, 1)

    def argument(self) -> Any:
        return self.given

    def _needs_rows(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("this needs the rows of A, which an operator does not give")

    flipped = _adjoint = dense_rows = column_peaks = by_entry = alike = stacked = _needs_rows
