"""Factors of the Gram matrix, by SciPy: dense, banded or sparse, and for dependent columns."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ...._arrays import Array
from ...._headers import constant
from ...._numbers import conj
from ...._stage import Stage
from ..direct.refinement import CONTRACTION, square_in_range
from .factor import Inverse, Step, Wanted
from .products import TERMS_PER_ROUNDING, column_squares
from .system import NULL_ROUNDINGS, Measured, System, leak_of

NULL_SHIFT, NULL_ROUNDS = constant("kNullShift"), int(constant("kNullRounds"))
NULL_SUPPORT, NULL_GROWTH = constant("kNullSupport"), constant("kNullGrowth")
SINGLE_GRAM_CONDITION = constant("kSingleGramCondition")
LAPACK_BAND = 16  # a wider one is left to the sparse factorisation
_EPS, _SINGLE_EPS = (float(np.finfo(kind).eps) for kind in "df")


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


def shifted_lu(gram: Any, shift: Array) -> Any:
    shifted = sparse.csc_matrix(gram + sparse.diags(shift[:, 0]))
    return splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=dict(SymmetricMode=True))


class Gram:
    """G = BᴴB, with the identity in place of the columns that are not free."""

    def __init__(self, system: System, eps: float = _EPS) -> None:
        """`eps` is that of its sums. Refinement makes up for it."""
        a, is_free = system.a.host, system.is_free[:, 0]
        assert a is not None
        ridge = 0.0 if system.damp is None else system.damp[0, 0] ** 2
        matrix, diagonal = a.gram(system.weights, eps > _EPS), np.where(is_free, ridge, 1)
        if a.is_sparse and not is_free.all():
            matrix = sparse.diags(is_free * 1.0) @ matrix @ sparse.diags(is_free * 1.0)
        if a.is_sparse and diagonal.any():
            matrix = matrix + sparse.diags(diagonal)
        elif not a.is_sparse:
            matrix[~is_free], matrix[:, ~is_free] = 0, 0
            matrix[np.diag_indices_from(matrix)] += diagonal
        self.matrix, squares = matrix, matrix.diagonal().real
        self.is_in_range = bool(square_in_range(squares, eps).all())
        # A bound on the error of G for unit columns, if roundings add up at random.
        per_norm = squares[:, None] ** -0.5
        size = float((abs(matrix) @ per_norm * per_norm).max())
        self.error = eps * size * (2 + a.terms(adjoint=True) ** 0.5 / 3)
        if a.is_sparse and a.longest_column > TERMS_PER_ROUNDING**2:  # but equal terms round alike
            whole, v = system.scaled(None), system.a.random(system.n, 2) * per_norm * system.is_free
            seen = per_norm * (matrix @ v - whole.adjoint_times(whole.times(v))) * system.is_free
            self.error = max(self.error, float(np.abs(seen).max()))


class Cholesky(Inverse):
    def __init__(
        self,
        system: System,
        stage: Stage,
        gram: Gram,
        solve: Callable[[Array], Array],
        entries: int,
    ) -> None:
        super().__init__(system, stage)
        self.error, self._solve, self.nbytes = gram.error, solve, 12 * entries
        self.estimate()

    def solve(self, g: Array) -> Array:
        return self._solve(g)

    def contraction(self, condition: float) -> float:
        return condition**2 * self.error

    def error_of(self, step: Array, fit_norm: Array) -> Array:
        """Sharper, for a step that is not along the weakest direction."""
        return self.known.condition * self.error * column_squares(self.norms * step) ** 0.5


class ShiftedCholesky(Inverse):
    """For dependent columns. With F = G + shift, G F⁻² is near the pseudoinverse, and its steps
    stay in G's range. That needs a clear gap: directions that are 0 to rounding, and others far
    above the shift."""

    def __init__(self, system: System, stage: Stage, gram: Gram, first: Cholesky, lu: Any) -> None:
        """`first` is the attempt at full rank, whose LU is `lu`."""
        super().__init__(system, stage)
        self.error = gram.error
        self.rows, self.weights = system.a.host, system.weights
        # The unknowns that the null space moves must share one scale, for the least norm.
        moved = np.abs(first.weakest_direction)
        is_moved = moved > NULL_SUPPORT * moved.max()
        self.sizes = np.where(is_moved, self.norms[is_moved].max(initial=0), self.norms)
        self.lu = shifted_lu(gram.matrix, NULL_SHIFT * self.sizes**2)
        self.nbytes = 12 * self.lu.nnz
        # The pivot of a dependent column grows with the shift, and the others hardly change.
        growth = np.abs(self.lu.U.diagonal()[self.lu.perm_c] / lu.U.diagonal()[lu.perm_c])
        is_dependent = growth > NULL_GROWTH
        if not (is_dependent | (np.abs(growth - 1) < 0.5)).all():
            return
        null = self._null_vectors(system, self.probes() / self.sizes, NULL_ROUNDS)
        if null is None or (is_dependent.sum() > 1 and self._hides_a_direction(system, null)):
            return
        self.estimate(10 * CONTRACTION)
        self.nullity = int(is_dependent.sum())
        self.determined = system.determined(null, 0, self.condition).all(axis=1, keepdims=True)
        common = self.sizes[is_moved].max()
        self.of_rounding = system.rounding(True) * self.known.condition / common
        self.leak = leak_of(null, self.sizes, common).max(axis=1)

    def _hides_a_direction(self, system: System, null: Array) -> bool:
        """A weak direction may be too small a share of a random vector for B to see it.

        A step of the power method raises that share, if it is stronger than the threshold.
        """
        whole, null = system.scaled(None), null[:, :1]
        image = whole.times(null)
        if not image.any():
            return False
        gain = whole.lengths(self.sizes * null) / whole.lengths(image)
        step = gain / system.null_strength(self.stage) * self.times(null) / self.sizes**2
        return self._null_vectors(system, null + step, 2 * NULL_ROUNDS) is None

    def _null_vectors(self, system: System, null: Array, rounds: int) -> Array | None:
        """What the steps leave of these vectors, if B does not see that."""
        whole = system.scaled(None)
        for _ in range(rounds):
            null = null - self.solve(self.times(null))
            image = whole.times(null)
            limit = NULL_ROUNDINGS * system.rounding(False) * whole.lengths(self.norms * null)
            if (whole.lengths(image) < limit).all():
                return null if whole.is_null(self.stage, null, image).all() else None
        return None

    def times(self, x: Array) -> Array:
        assert self.rows is not None
        image = self.rows.plain @ x
        image = image if self.weights is None else self.weights * image
        return (self.rows.adjoint @ image) * self.is_free

    def solve(self, g: Array) -> Array:
        return self.times(self.lu.solve(self.sizes**2 * self.lu.solve(g))) / self.sizes**2

    def contraction(self, condition: float) -> float:
        """The shift, too, leaves a share of each step undone."""
        of_shift = 2 * NULL_SHIFT * (self.sizes / self.norms).max() ** 2
        return condition**2 * (self.error + of_shift)

    def step(self, system: System, measured: Measured, pending: Array, wanted: Wanted) -> Step:
        step = super().step(system, measured, pending, wanted)
        of_rounding = self.of_rounding * column_squares(self.norms * step.x) ** 0.5
        return step._replace(drift=of_rounding + self.leak @ np.abs(step.x))


def _dense(system: System, stage: Stage, eps: float) -> Cholesky | None:
    gram = Gram(system, eps)
    try:
        factor = np.linalg.cholesky(gram.matrix).T  # by columns, as LAPACK wants it
    except np.linalg.LinAlgError:
        return None

    def solve(g: Array) -> Array:
        return conj(linalg.cho_solve((factor, False), conj(g), check_finite=False))

    return Cholesky(system, stage, gram, solve, 0) if gram.is_in_range else None


def _banded(system: System, stage: Stage, gram: Gram, places: Array) -> Cholesky | None:
    entries, table = gram.matrix.tocoo(), np.zeros((stage.band, system.n), gram.matrix.dtype)
    rows, columns, order = places[entries.row], places[entries.col], np.argsort(places)
    lower = rows >= columns
    table[(rows - columns)[lower], columns[lower]] = entries.data[lower]
    try:
        factor = linalg.cholesky_banded(table, lower=True, check_finite=False)
    except np.linalg.LinAlgError:
        return None

    def solve(g: Array) -> Array:
        return linalg.cho_solve_banded((factor, True), g[order], check_finite=False)[places]

    return Cholesky(system, stage, gram, solve, factor.size)


def cholesky(system: System, stage: Stage, places: Array | None) -> Inverse | None:
    """`places` are those of a sparse A's columns in the band of G."""
    a = system.a.host
    assert a is not None
    if not a.is_sparse:
        quick = _dense(system, stage, _SINGLE_EPS) if _looks_well_conditioned(a.plain) else None
        return quick if quick and quick.known.is_usable else _dense(system, stage, _EPS)
    if not (gram := Gram(system)).is_in_range:
        return None
    found = _banded(system, stage, gram, places) if stage.band <= LAPACK_BAND else None
    if found and found.known.is_usable:
        return found
    try:
        # The shift keeps a dependent column's pivot from being exactly 0.
        lu = shifted_lu(gram.matrix, 4 * _EPS * gram.matrix.diagonal().real[:, None])
        found = Cholesky(system, stage, gram, lu.solve, lu.nnz)
        is_damped = system.damp is not None and system.damp.any()
        if found.known.is_usable or is_damped or not np.isfinite(found.known.condition):
            return found
        shifted = ShiftedCholesky(system, stage, gram, found, lu)
        return shifted if shifted.known.is_usable else found
    except RuntimeError:  # SuperLU met a pivot of 0
        return None
