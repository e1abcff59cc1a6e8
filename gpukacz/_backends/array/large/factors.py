"""One Gram matrix, factored by SciPy on the host: dense, banded or sparse."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ...._arrays import Array
from ...._headers import constant
from ...._numbers import abs2, conj
from ..direct.certificate import CONTRACTION, square_in_range
from .products import HostMatrix, column_squares

POWER_STEPS, POWER_MARGIN = int(constant("kPowerSteps")), constant("kPowerMargin")
NULL_SHIFT, NULL_ROUNDS = constant("kNullShift"), int(constant("kNullRounds"))
NULL_ROUNDINGS, NULL_SPREAD = constant("kNullRoundings"), constant("kNullSpread")
LAPACK_BAND = 16  # a wider one is left to the sparse factorisation
_EPS, _SINGLE_EPS = (float(np.finfo(kind).eps) for kind in "df")
SINGLE_GRAM_CONDITION = constant("kSingleGramCondition")


def _looks_well_conditioned(a: Array) -> bool:
    """From a sixteenth of the columns. A Gram matrix in single precision takes half the time."""
    m, n = a.shape
    part = a[:, : n // 16 + 1]
    gram = conj(part).T @ part
    norms = gram.diagonal().real ** 0.5
    if m < 2 * n or not square_in_range(norms**2, _SINGLE_EPS).all():
        return False
    squares = np.linalg.eigvalsh(gram / norms / norms[:, None])
    return bool(squares[0] * SINGLE_GRAM_CONDITION**2 > squares[-1])


def _sparse_lu(gram: Any, shift: Array) -> Any:
    shifted = sparse.csc_matrix(gram + sparse.diags(shift))
    return splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=dict(SymmetricMode=True))


def _banded(gram: Any, places: Array, band: int) -> Callable[[Array], Array]:
    entries, table = gram.tocoo(), np.zeros((band, len(places)), gram.dtype)
    rows, columns = places[entries.row], places[entries.col]
    lower = rows >= columns
    table[(rows - columns)[lower], columns[lower]] = entries.data[lower]
    factor, order = (
        linalg.cholesky_banded(table, lower=True, check_finite=False),
        np.argsort(places),
    )
    return lambda g: linalg.cho_solve_banded((factor, True), g[order], check_finite=False)[places]


class GramFactor:
    """Of G = AᴴWA + damp² I. If `is_usable`, `solve` applies its inverse, or its pseudoinverse."""

    def __init__(
        self,
        a: HostMatrix,
        weights: Array | None,
        ridge: float,
        rcond: float,
        order: tuple[int, Array] | None,
    ) -> None:
        """`order` has the band of a sparse G, and the places of its columns in that band."""
        self.a, self.weights, self.ridge, self.rcond = a, weights, ridge, rcond
        self.is_usable, self.entries = False, 0
        if not a.is_sparse and _looks_well_conditioned(a.plain):
            self._form_and_factor(order, _SINGLE_EPS)
        if not self.is_usable:
            self._form_and_factor(order, _EPS)

    def _form_and_factor(self, order: tuple[int, Array] | None, eps: float) -> None:
        """`eps` is that of the Gram matrix's sums. Refinement makes up for it."""
        a, (m, n), self.eps = self.a, self.a.plain.shape, eps
        self.rank, self.is_determined, self.gram = n, np.ones(n, bool), self._gram(eps > _EPS)
        squares = self.gram.diagonal().real
        if not (squares.any() and square_in_range(squares[squares != 0], eps).all()):
            return
        self.norms = np.where(squares > 0, squares, squares.max())[:, None] ** 0.5
        # A bound on the norm of G for unit columns, and on the relative rounding of a long sum.
        self.size = float((abs(self.gram) @ (1 / self.norms) / self.norms).max())
        terms = np.diff(a.adjoint.indptr).max() if a.is_sparse else min(m, 256 + m / 256)
        self.roundings = 2 + terms**0.5 / 3
        try:
            self._factor(order)
        except (RuntimeError, np.linalg.LinAlgError):  # it is singular
            self.is_usable = False
        del self.gram

    def _gram(self, in_single: bool) -> Any:
        gram = self.a.gram(self.weights, in_single)
        if self.a.is_sparse:
            return gram + self.ridge * sparse.identity(gram.shape[0]) if self.ridge else gram
        gram[np.diag_indices_from(gram)] += self.ridge
        return gram

    def _factor(self, order: tuple[int, Array] | None) -> None:
        self.solve: Callable[[Array], Array]
        if order is None:
            factor = np.linalg.cholesky(self.gram).T  # by columns, as LAPACK wants it
            self.solve = lambda g: conj(
                linalg.cho_solve((factor, False), conj(g), check_finite=False)
            )
            return self._judge()
        if order[0] <= LAPACK_BAND:
            try:
                self.solve, self.entries = (
                    _banded(self.gram, order[1], order[0]),
                    order[0] * self.rank,
                )
                self._judge()
            except np.linalg.LinAlgError:
                pass
        if not self.is_usable:
            # The shift keeps a dependent column's pivot from being exactly 0.
            lu = _sparse_lu(self.gram, 4 * _EPS * self.norms[:, 0] ** 2)
            self.solve, self.entries = lu.solve, lu.nnz
            self._judge()
            if not self.is_usable and not self.ridge:
                self._factor_singular(lu)

    def _probes(self) -> Array:
        return (
            np.random.default_rng(0)
            .standard_normal((len(self.norms), 2))
            .astype(self.a.plain.dtype)
        )

    def _judge(self) -> None:
        """Estimates the norm of the inverse by the power method: as it is, and for unit columns."""
        v, units = self._probes(), np.hstack([np.ones(self.norms.shape), self.norms])
        for _ in range(POWER_STEPS):
            v = units * self.solve(units * v / column_squares(v) ** 0.5)
        self.inverse_norm, self.condition = (POWER_MARGIN * column_squares(v) ** 0.5) ** 0.5
        self.backward_error = self.eps * self.roundings * self.size
        contracts = self.condition**2 * self.backward_error < CONTRACTION
        self.is_usable = bool(contracts and self.condition * self.rcond < 1)

    def times(self, x: Array) -> Array:
        image = self.a.plain @ x
        return self.a.adjoint @ (image if self.weights is None else self.weights * image)

    def _factor_singular(self, first: Any) -> None:
        """With F = G + shift I, G F⁻² is near the pseudoinverse, and its steps stay in G's range.

        That needs a clear gap: directions that are 0 to rounding, and others far above the shift.
        """
        self.is_usable, largest = False, self.norms.max()
        if largest > NULL_SPREAD * self.norms.min():
            return
        shift = NULL_SHIFT * largest**2
        lu = _sparse_lu(self.gram, np.full(len(self.norms), shift))
        self.solve = lambda g: self.times(lu.solve(lu.solve(g)))
        # The pivot of a dependent column grows with the shift, and the others hardly change.
        growth = np.abs(lu.U.diagonal()[lu.perm_c] / first.U.diagonal()[first.perm_c])
        if not ((growth > 30) | (np.abs(growth - 1) < 0.5)).all():
            return
        null, limit = self._probes(), NULL_ROUNDINGS * _EPS * self.size**0.5
        for _ in range(NULL_ROUNDS):
            null = null - self.solve(self.times(null))
            seen = abs2(self.a.plain @ null) * (1 if self.weights is None else self.weights)
            if (seen.sum(axis=0) < limit**2 * column_squares(self.norms * null)).all():
                self._judge()
                self.rank -= int((growth > 30).sum())
                self.is_determined = np.abs(null).max(axis=1) < _EPS**0.5
                # The shift, too, leaves a share of each step undone.
                self.backward_error += 2 * shift * (self.inverse_norm / self.condition) ** 2
                self.is_usable &= self.condition**2 * self.backward_error < 10 * CONTRACTION
                return

    @property
    def nbytes(self) -> int:
        return 12 * self.entries
