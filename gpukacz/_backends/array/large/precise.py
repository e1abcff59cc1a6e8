"""Products of a stored matrix with about 20 bits more than double, by Ozaki's splitting.

The leading parts of the matrix and of the vector lie on grids so coarse that their product is
exact, in any order of summation. Only the products with the small remainders are rounded.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...._arrays import Array
from ...._numbers import leading_part
from .products import HostMatrix, column_squares

_EPS = float(np.finfo(float).eps)


class SplitMatrix:
    """A with its rows and columns scaled by powers of two, so that no column's norm exceeds 2."""

    def __init__(self, a: HostMatrix, rows: Array, columns: Array) -> None:
        self.a = a
        # No partial sum of a row or a column exceeds this many times the norm of the vector.
        self.bits = int(51 - np.log2(2 * a.longest_row**0.5 + 2)) // 2
        if a.is_sparse:
            pattern = a.plain
            values = pattern.data * rows.repeat(np.diff(pattern.indptr)) * columns[pattern.indices]
        else:
            values = a.plain * rows[:, None] * columns
        leading = leading_part(values, np.ones(1), self.bits)
        self.parts = [self._as_matrix(part) for part in (leading, values - leading)]

    def _as_matrix(self, values: Array) -> Any:
        like = self.a.plain
        if not self.a.is_sparse:
            return values
        return type(like)((values, like.indices, like.indptr), like.shape)

    def times(self, v: Array, adjoint: bool) -> tuple[Array, Array]:
        """As the sum of two parts."""
        leading, rest = (part.conj().T if adjoint else part for part in self.parts)
        coarse = leading_part(v, column_squares(v) ** 0.5, self.bits)
        return leading @ coarse, leading @ (v - coarse) + rest @ v

    def rounding(self, adjoint: bool) -> float:
        """A bound on the error of that product, over the norm of v."""
        a, (m, n) = self.a, self.a.plain.shape
        length, terms = (m, a.longest_column) if adjoint else (n, a.longest_row)
        remainders = a.longest_row**0.5 * (length**0.5 + a.longest_column**0.5)
        return _EPS * 2.0**-self.bits * remainders * (2 + terms**0.5)
