"""Iterative refinement for every factor, as in kernels/direct/refinement.h.

docs/algorithms.md, "Refinement", derives the bounds.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...._arrays import Array, module_of
from ...._headers import by_precision, constant
from ...._stage import Stage
from .judge import ALLOWED_ERROR, Estimate, has_full_rank, is_accurate

AIMED_ERROR, LAST_ROUND = by_precision("kAimedError"), int(constant("kLastRound"))
LARGEST_SQUARE, CONTRACTION = by_precision("kLargestSquare"), constant("kContraction")
LENIENT_ROUND, SQUARE_AIM = constant("kLenientRound"), constant("kSquareAim")
ROWS_PER_ROUNDING, START_ROUNDINGS = constant("kRowsPerRounding"), constant("kStartRoundings")
RESIDUAL_ERROR, INVERSE_ERROR = constant("kResidualError"), by_precision("kInverseError")
STEP_MARGIN = constant("kStepMargin")


def square_in_range(square: Array, eps: float) -> Array:
    most = LARGEST_SQUARE[eps > 1e-10]
    return (square > 1 / most) & (square < most)


class Conditioning(NamedTuple):
    """What a factor says of itself."""

    inverse_norm: Array  # of A's pseudoinverse
    condition: Array  # the same for unit columns
    contraction: Array  # a bound on the relative error of a step, in A x
    is_usable: Array

    @classmethod
    def of(
        cls, stage: Stage, inverse_norm: Array, condition: Array, contraction: Array
    ) -> Conditioning:
        is_usable = (contraction < CONTRACTION) & has_full_rank(stage, condition)
        return cls(inverse_norm, condition, contraction, is_usable)

    @classmethod
    def of_gram(
        cls, stage: Stage, inverse_norm: Array, condition: Array, eps: float, terms: int
    ) -> Conditioning:
        """For a Gram matrix whose sums have so many terms."""
        contraction = condition**2 * eps * (1 + terms / ROWS_PER_ROUNDING)
        return cls.of(stage, inverse_norm, condition, contraction)

    def gives_error_bars(self, stage: Stage) -> Array:
        return self.contraction < INVERSE_ERROR[stage.single]

    def needs_no_refinement(self, stage: Stage, eps: float) -> Array:
        is_allowed = self.contraction < ALLOWED_ERROR[stage.single]
        return is_allowed & (self.condition * START_ROUNDINGS * eps < stage.rtol)

    def error_in_fit(self, fit_norm: Array, of_residual: Array, of_gradient: Array) -> Array:
        """A bound on ‖A (x − x*)‖ after a step whose image has the norm `fit_norm`.

        The other two are the errors of the residual and, for unit columns, of the gradient.
        """
        return (
            STEP_MARGIN * self.contraction * fit_norm + of_residual + self.condition * of_gradient
        )

    def before_rounding(self, stage: Stage, turn: int, fit_norm: Array, size: Array) -> Array:
        """How far A x was off before x was rounded, when the next step's image has that norm.

        From the second round on, two steps have each shrunk an error of at most `size`.
        """
        shrinking = STEP_MARGIN * self.contraction
        after_two = shrinking * (2 * shrinking + stage.answer_eps) * size
        return module_of(fit_norm).minimum(fit_norm, after_two) if turn > 1 else fit_norm


def aimed_error(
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


def no_estimate(chains: Array) -> Estimate:
    unknown = module_of(chains).full(chains.shape, np.nan)
    return Estimate(unknown, unknown, unknown, unknown, unknown)


class Refined(NamedTuple):
    accurate: Array
    estimate: Estimate  # of each chain's last x
    rounds: Array


def refine(
    stage: Stage,
    correct: Callable[[int, Array], Estimate],
    pending: Array,
    most_rounds: int = LAST_ROUND,
) -> Refined:
    """`correct(round, pending)` measures the residual, solves with a factor, and moves the x of the
    pending chains. A chain goes on until it is accurate, or its Estimate shows no hope."""
    xp, accepted, last, rounds = (
        module_of(pending),
        pending & False,
        no_estimate(pending),
        pending * 0,
    )
    for turn in range(1, most_rounds + 1):
        if not (count := int(pending.sum())):
            break
        estimate, rounds = correct(turn, pending), rounds + pending
        if count == pending.size:
            last = estimate
        else:
            last = Estimate(
                *(xp.where(pending, new, old) for new, old in zip(estimate[:5], last, strict=False))
            )
        accepted = accepted | (pending & is_accurate(stage, estimate))
        pending = pending & ~accepted & (estimate.in_x == estimate.in_x)
        if estimate.may_improve and bool(pending.any()):
            pending = pending & estimate.may_improve()
    return Refined(accepted, last, rounds)
