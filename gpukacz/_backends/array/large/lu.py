"""Sparse factors that do not square the condition number: LU with pivoting, by SuperLU.

docs/algorithms.md, "The error of a step", derives their contractions.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu

from ...._arrays import Array
from ...._headers import constant
from ...._stage import Stage
from .factor import Inverse, Step, Wanted
from .products import column_squares
from .system import Measured, System

BACKWARD_ERROR = constant("kBackwardError")
FIRST_ALPHA, ALPHA_TRIALS = constant("kFirstAlpha"), int(constant("kAlphaTrials"))
_EPS = float(np.finfo(float).eps)


class _PivotedLU(Inverse):
    def unit_columns(self, system: System) -> Any:
        assert system.a.host is not None
        rows = system.a.host.plain
        rows = rows if system.roots is None else sparse.diags(system.roots[:, 0]) @ rows
        if system.damp is not None:
            rows = sparse.vstack([rows, system.damp[0, 0] * sparse.identity(system.n)])
        return sparse.csc_matrix(rows @ sparse.diags((self.is_free / self.norms)[:, 0]))

    def factor(self, matrix: Any) -> None:
        """Also measures the backward error, which the growth of the pivots could spoil."""
        # SuperLU reads outside its arrays if some column has no entry left to pivot on.
        if not matrix.diagonal().all() and structural_rank(matrix) < matrix.shape[0]:
            raise RuntimeError
        self.lu = splu(matrix)
        self.nbytes = 12 * self.lu.nnz
        v = np.random.default_rng(0).standard_normal(matrix.shape[0]).astype(self.dtype)
        solved = self.lu.solve(image := matrix @ v)
        seen = float(np.linalg.norm(matrix @ solved - image) / np.linalg.norm(solved))
        self.backward_error = BACKWARD_ERROR * max(_EPS, seen)


class SquareLU(_PivotedLU):
    """Of a square B as it is."""

    def __init__(self, system: System, stage: Stage) -> None:
        super().__init__(system, stage)
        self.factor(self.unit_columns(system))
        self.estimate()

    def solve(self, g: Array) -> Array:
        return self.lu.solve(self.lu.solve(g / self.norms, "H")) / self.norms

    def contraction(self, condition: float) -> float:
        return self.backward_error * condition

    def step(self, system: System, measured: Measured, pending: Array, wanted: Wanted) -> Step:
        unit = self.lu.solve(measured.r)
        in_fit = self.backward_error * column_squares(unit) ** 0.5
        return Step(unit / self.norms, measured.r_norm, in_fit)


class AugmentedLU(_PivotedLU):
    """Of [[α I, B], [Bᴴ, 0]], whose condition is that of B if α is near its least singular value
    (Björck, "Iterative refinement of linear least squares solutions I")."""

    def __init__(self, system: System, stage: Stage) -> None:
        super().__init__(system, stage)
        # A column that is not free gets 1, and the others enough to keep every pivot from being 0.
        rows, held = (
            self.unit_columns(system),
            sparse.diags(np.where(self.is_free[:, 0], -(_EPS**2), 1)),
        )
        self.height, self.alpha = rows.shape[0], FIRST_ALPHA
        for _ in range(ALPHA_TRIALS):
            corner = self.alpha * sparse.identity(self.height)
            self.factor(sparse.bmat([[corner, rows], [rows.conj().T, held]], "csc"))
            self.estimate()
            condition = self.known.condition
            is_near = self.contraction(condition) < FIRST_ALPHA**0.5 or self.alpha * condition < 10
            if is_near or not condition * _EPS < 1:
                break
            self.alpha = 1 / condition

    def solve(self, g: Array) -> Array:
        both = np.zeros((self.height + len(g), g.shape[1]), self.dtype, order="F")
        both[self.height :] = g / (-self.alpha * self.norms)
        return self.lu.solve(both)[self.height :] / self.norms

    def contraction(self, condition: float) -> float:
        magnified = 2 * condition + 1 / self.alpha + self.alpha * condition**2
        return self.backward_error * magnified


def square_lu(system: System, stage: Stage, _: Array | None) -> Inverse | None:
    try:
        return SquareLU(system, stage) if system.is_free.all() else None
    except RuntimeError:  # it is singular
        return None


def augmented_lu(system: System, stage: Stage, _: Array | None) -> Inverse | None:
    try:
        return AugmentedLU(system, stage)
    except RuntimeError:
        return None
