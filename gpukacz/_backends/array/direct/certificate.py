"""When the Gram route may accept an x, as in kernels/direct/certificate.h."""

from __future__ import annotations

from typing import NamedTuple

from ...._arrays import Array
from ...._headers import by_precision, constant
from ...._stage import Stage

AIMED_ERROR, ALLOWED_ERROR = by_precision("kAimedError"), by_precision("kAllowedError")
LARGEST_SQUARE, CONTRACTION = by_precision("kLargestSquare"), constant("kContraction")
LENIENT_ROUND, SQUARE_AIM = constant("kLenientRound"), constant("kSquareAim")
ROWS_PER_ROUNDING, START_ROUNDINGS = constant("kRowsPerRounding"), constant("kStartRoundings")
RESIDUAL_ERROR, INVERSE_ERROR = constant("kResidualError"), by_precision("kInverseError")


def square_in_range(square: Array, eps: float) -> Array:
    most = LARGEST_SQUARE[eps > 1e-10]
    return (square > 1 / most) & (square < most)


class Conditioning(NamedTuple):
    inverse_norm: Array
    condition: Array
    contraction: Array
    is_usable: Array

    @classmethod
    def of(
        cls,
        stage: Stage,
        eps: float,
        inverse_norm: Array,
        condition: Array,
        trace: Array,
        rows: int,
    ) -> Conditioning:
        contraction = condition**2 * eps * (1 + rows / ROWS_PER_ROUNDING)
        most = INVERSE_ERROR[stage.single] if stage.uncertainty else CONTRACTION
        usable = (contraction < most) & (condition * stage.rcond < 1)
        usable = usable & square_in_range(trace, eps) & square_in_range(inverse_norm**2, eps)
        return cls(inverse_norm, condition, contraction, usable)

    def needs_no_refinement(self, stage: Stage, eps: float) -> Array:
        is_allowed = self.contraction < ALLOWED_ERROR[stage.single]
        return is_allowed & (self.condition * START_ROUNDINGS * eps < stage.rtol)

    def error_in_fit(self, fit_norm: Array, of_residual: Array, of_gradient: Array) -> Array:
        return self.contraction * fit_norm + of_residual + self.condition * of_gradient


def error_limit(
    stage: Stage, turn: int, rows: int, side: int, is_worst_case: bool = False
) -> float:
    if turn >= LENIENT_ROUND or is_worst_case:
        return ALLOWED_ERROR[stage.single]
    return AIMED_ERROR[stage.single] * (SQUARE_AIM if rows < 2 * side else 1)


def knows_next_residual(
    stage: Stage, contraction: Array, fit_norm: Array, r_norm: Array, size: Array
) -> Array:
    error = contraction * fit_norm**2 + (stage.answer_eps * size) ** 2
    return (error < RESIDUAL_ERROR * r_norm**2) & (2 * fit_norm < r_norm)
