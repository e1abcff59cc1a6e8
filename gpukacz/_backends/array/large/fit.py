"""Refinement of the chains of one large matrix, over any factor."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...._arrays import Array
from ...._headers import constant
from ...._result import Status
from ...._stage import Stage
from ..direct.judge import Estimate, is_accurate, wanted_in_fit
from ..direct.refinement import refine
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
        unknown = np.full(x.shape[1], np.nan)
        return cls(
            x,
            unknown > 0,
            Estimate(unknown, unknown, unknown, unknown, unknown),
            sweeps,
            None,
            ended,
        )


# From B with its free columns, the chains, and their start.
Solver = Callable[[System, Chains, Array], Solution]


class Fit:
    def __init__(
        self, system: System, chains: Chains, factor: Factor, x: Array, drift: Array = 0.0
    ) -> None:
        """`drift` bounds the part of x − x0 that is in the null space already."""
        self.system, self.chains, self.factor, self.x = system, chains, factor, x
        self.stage: Stage = chains.stage
        self.drift, self.is_precise = drift, False
        self.last = Estimate(*np.full((5, x.shape[1]), np.nan))

    def correct(self, _: int, pending: Array) -> Estimate:
        system, known, stage = self.system, self.factor.known, self.stage
        measured = system.measure(self.chains.b, self.chains.b_norm, self.x, self.is_precise)
        r_norm, size = measured.r_norm, measured.size
        per_fit = np.broadcast_to(system.lengths(self.x) / known.inverse_norm, r_norm.shape)

        def wanted(chosen: Array, residual: Array) -> Array:
            return wanted_in_fit(stage, per_fit[chosen], residual, size[chosen])

        step = self.factor.step(system, measured, pending, wanted)
        moved = self.x + step.x
        self.x = (
            moved if pending.all() else system.xp.where(system.xp.asarray(pending), moved, self.x)
        )
        self.drift = self.drift + np.where(pending, step.drift, 0)

        floor = known.error_in_fit(0.0, measured.of_residual, measured.of_gradient)
        in_fit = floor + known.contraction * step.fit_norm + step.left
        # The residual after the step is known, unless the difference of the squares cancels.
        after = r_norm**2 - step.fit_norm**2
        is_known = after > 4 * (known.contraction + _EPS * system.m) * step.fit_norm**2
        r_norm, x_norm = np.where(is_known, np.abs(after) ** 0.5, r_norm), system.lengths(self.x)
        at_best = Estimate(known.inverse_norm * floor + self.drift, x_norm, floor, r_norm, size)
        estimate = at_best._replace(
            in_x=known.inverse_norm * in_fit + self.drift,
            in_fit=np.where(is_known, in_fit, np.maximum(in_fit, r_norm)),
        )
        self.last = Estimate(*np.where(pending, estimate[:5], self.last[:5]))

        # Plain sums serve for as long as their rounding leaves room for the steps' own error.
        has_room = is_accurate(stage, at_best._replace(in_x=2 * at_best.in_x, in_fit=2 * floor))
        may_improve = has_room | (in_fit > 2 * floor) | (not self.is_precise)
        self.is_precise |= bool((pending & ~has_room).any())
        return estimate._replace(may_improve=may_improve)

    def solve(self, pending: Array) -> Solution:
        pending = pending & self.factor.known.is_usable
        accurate, _, rounds = refine(self.stage, self.correct, pending, MOST_ROUNDS)
        ended = np.full(len(pending), int(Status.CONVERGED))
        return Solution(self.x, accurate, self.last, rounds + 1.0, self.factor, ended)
