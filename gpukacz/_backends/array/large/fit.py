"""Refinement of the chains of one large matrix, over any factor."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...._arrays import Array
from ...._headers import constant
from ...._result import Status
from ...._stage import Stage
from ..direct.judge import Estimate, is_accurate, wanted_in_fit
from ..direct.refinement import no_estimate, refine
from .columns import Chains
from .factor import Factor
from .system import System

MOST_ROUNDS = int(constant("kLargeRounds"))
_EPS = float(np.finfo(float).eps)


class Solution(NamedTuple):
    """x is not rounded yet. The numbers for each chain are on the host."""

    x: Array
    accurate: Array
    estimate: Estimate  # of that x; NaN where there is none
    sweeps: Array
    factor: Factor | None
    ended: Array  # how an iteration ended by its own test; CONVERGED for any other factor
    is_whole: bool = True  # no unknown was held, so the factor describes all of B

    @classmethod
    def without_estimate(cls, x: Array, sweeps: Array, ended: Array) -> Solution:
        nobody = np.zeros(x.shape[1], bool)
        return cls(x, nobody, no_estimate(nobody), sweeps, None, ended)


# From B with its free columns, the chains, and their start.
Solver = Callable[[System, Chains, Array], Solution]


class Fit:
    def __init__(
        self,
        stage: Stage,
        system: System,
        factor: Factor,
        b: Array,
        b_norm: Array,
        x: Array,
        drift: Array = 0.0,
    ) -> None:
        """`drift` bounds the part of x − x0 that is in the null space already."""
        self.stage, self.system, self.factor = stage, system, factor
        self.b, self.b_norm, self.x = b, b_norm, x
        self.drift, self.is_precise = drift, False

    def correct(self, _: int, pending: Array) -> Estimate:
        system, known, stage = self.system, self.factor.known, self.stage
        measured = system.measure(self.b, self.b_norm, self.x, self.is_precise)
        r_norm, size = measured.r_norm, measured.size
        start = self.x

        def wanted(chosen: Array, residual: Array) -> Array:
            return wanted_in_fit(stage, per_fit()[chosen], residual, size[chosen])

        @functools.cache
        def per_fit() -> Array:
            return system.lengths(start) / known.inverse_norm

        step, is_all = self.factor.step(system, measured, pending, wanted), pending.all()
        self.x = start + (
            step.x if is_all else system.xp.where(system.xp.asarray(pending), step.x, 0)
        )
        self.drift = self.drift + (step.drift if is_all else np.where(pending, step.drift, 0))

        floor = known.error_in_fit(0.0, measured.of_residual, measured.of_gradient)
        in_fit, x_norm = floor + step.in_fit, system.lengths(self.x)
        in_x = known.inverse_norm * in_fit + self.drift
        # The residual after the step is known, unless the difference of the squares cancels.
        after = r_norm**2 - step.fit_norm**2
        is_known = after > 4 * (known.contraction + _EPS * system.m) * step.fit_norm**2
        r_norm = np.where(is_known, np.abs(after) ** 0.5, r_norm)
        in_fit = np.where(is_known, in_fit, in_fit + r_norm)
        estimate = Estimate(in_x, x_norm, in_fit, r_norm, size)

        def may_improve() -> Array:
            """Plain sums serve for as long as their rounding leaves room for a step's own error."""
            least = 2 * (known.inverse_norm * floor + self.drift)
            has_room = is_accurate(stage, estimate._replace(in_x=least, in_fit=2 * floor))
            was_precise = self.is_precise
            self.is_precise |= bool((pending & ~has_room).any())
            return has_room | (step.in_fit > floor) | (not was_precise)

        return estimate._replace(may_improve=may_improve)

    def solve(self, pending: Array) -> Solution:
        pending = pending & self.factor.known.is_usable
        accurate, estimate, rounds = refine(self.stage, self.correct, pending, MOST_ROUNDS)
        ended = np.full(len(pending), int(Status.CONVERGED))
        return Solution(self.x, accurate, estimate, rounds + 1.0, self.factor, ended)
