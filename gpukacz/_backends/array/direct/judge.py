"""The one judge of x, as in kernels/direct/judge.h. Only this file turns a bound into a status.

docs/algorithms.md, "Judging x", derives the tests. Each array has an entry for each chain.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...._arrays import Array, module_of
from ...._headers import by_precision, constant
from ...._result import Status
from ...._stage import HANDED_ON, Stage

ALLOWED_ERROR, NOISE_SHARE = by_precision("kAllowedError"), constant("kNoiseShare")
ROUNDED_RESIDUAL, NORM_MARGIN = by_precision("kRoundedResidual"), constant("kNormMargin")
NULL_VECTOR_MARGIN, LEAST_RCOND = constant("kNullVectorMargin"), constant("kLeastRcond")
PROMISE_MARGIN = constant("kPromiseMargin")


def has_full_rank(stage: Stage, condition: Array) -> Array:
    """The one rule: a direction counts if it is stronger than rcond, for unit columns.

    `condition` is at least the reciprocal of the weakest.
    """
    return condition * stage.rcond < 1


def is_null_vector_noise(rcond: float, entries: Array, condition: Array) -> Array:
    """An unknown is determined if this holds for its entry in every null vector.

    A change of rcond in the data could explain those. `condition` is of the independent columns.
    """
    rcond = max(rcond, LEAST_RCOND)
    return (entries <= NULL_VECTOR_MARGIN * rcond * condition) & (entries <= rcond**0.5)


class Estimate(NamedTuple):
    """What a stage knows of its x, before that is rounded to the caller's precision."""

    in_x: Array  # a bound on ‖x − x*‖; NaN if refining cannot give one
    x_norm: Array
    in_fit: Array  # a bound on ‖A (x − x*)‖
    r_norm: Array
    size: Array  # of the terms that the residual was summed from
    holds: Array = True  # the bounds are valid, and the stage can report the rest of this answer
    aim: float = 1  # a stage that can cheaply do better than ALLOWED_ERROR asks for less
    of_lapack: Array = 0.0  # the error of LAPACK's pivoted QR, where that has been measured
    may_improve: Callable[[], Array] | None = None  # by another round, where it is not accurate


def is_rounding(stage: Stage, r_norm: Array, size: Array) -> Array:
    return r_norm <= ROUNDED_RESIDUAL[stage.single] * stage.answer_eps * size


def is_accurate(stage: Stage, e: Estimate) -> Array:
    is_near = (e.in_x <= min(e.aim, ALLOWED_ERROR[stage.single]) * e.x_norm) | (
        e.in_x < e.of_lapack
    )
    if not stage.least_squares:
        return is_near & e.holds
    is_below_noise = e.in_fit * stage.form.m**0.5 <= NOISE_SHARE * e.r_norm
    return is_near & e.holds & (is_below_noise | is_rounding(stage, e.r_norm, e.size))


def wanted_in_fit(stage: Stage, x_per_fit: Array, r_norm: Array, size: Array) -> Array:
    """An error in A x that passes with room to spare. `x_per_fit` is ‖x‖ over ‖A⁺‖."""
    of_noise = NOISE_SHARE * r_norm / stage.form.m**0.5
    of_rounding = ROUNDED_RESIDUAL[stage.single] * stage.answer_eps * size
    of_noise = np.where(r_norm <= of_rounding / 2, np.inf, of_noise)
    return np.minimum(ALLOWED_ERROR[stage.single] * x_per_fit, of_noise) / 4


def relative_error(stage: Stage, in_x: Array, x_norm: Array) -> Array:
    """As `Result.error` has it: over the norm of the exact answer, and with the rounding of x."""
    # Beyond ‖x‖, the bound says nothing. NaN stays NaN.
    xp, in_x = module_of(in_x), PROMISE_MARGIN * in_x
    return xp.where(in_x + x_norm == 0, 0, in_x / xp.maximum(x_norm - in_x, 0) + stage.answer_eps)


class Misfit(NamedTuple):
    """How well an x fits. All fields have the same units."""

    objective: Array  # the norm of [b − A x; damp x]
    optimality: Array  # the root mean square of its gradient, for unit columns
    least: Array  # the objective of the exact minimiser lies between this and the next
    most: Array
    size: Array  # as in an Estimate
    b_norm: Array  # or 1 in the caller's units, if b = 0
    atol: Array


def needs_misfit(stage: Stage) -> bool:
    """Unless the caller named a tolerance, a fit is judged by its x alone."""
    return not (stage.least_squares and stage.default_rtol)


def judge(stage: Stage, accurate: Array, misfit: Misfit | None, is_final: bool = False) -> Array:
    """Each chain's status. After the last stage none is handed on, and `solve` needs no more than
    its residual."""
    xp = module_of(accurate)
    converged, stalled = accurate, accurate & False
    if needs_misfit(stage):
        assert misfit is not None
        tolerance = xp.maximum(stage.rtol * misfit.b_norm, misfit.atol) / NORM_MARGIN
        met = misfit.objective <= tolerance
        if stage.least_squares:
            flatness = stage.rtol - 2 * stage.answer_eps
            converged = accurate & (
                met | (misfit.optimality * NORM_MARGIN <= flatness * misfit.objective)
            )
        else:
            # The system is consistent, and only the rounding of x keeps the residual too large.
            is_rounded = is_rounding(stage, misfit.objective, misfit.size) & stage.default_rtol
            converged = accurate & (met | (is_rounded & (misfit.most <= tolerance)))
            converged = converged | (met & is_final)
            stalled = accurate & (misfit.least > tolerance)
    unless_converged = xp.where(stalled | is_final, int(Status.STALLED), HANDED_ON)
    return xp.where(converged, int(Status.CONVERGED), unless_converged)
