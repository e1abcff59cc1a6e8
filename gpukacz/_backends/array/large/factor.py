"""What refinement needs of a factor of a large B, and the one estimator of its condition."""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...._arrays import Array
from ...._headers import constant
from ...._stage import Stage
from ..direct.judge import has_full_rank
from ..direct.refinement import CONTRACTION, Conditioning
from .products import column_dots, column_squares
from .system import Measured, System

POWER_STEPS, POWER_MARGIN = int(constant("kPowerSteps")), constant("kPowerMargin")
SINGULAR_SHARE = constant("kSingularShare")
UNUSABLE = Conditioning(np.inf, np.inf, np.inf, False)

# From the norm of the residual to an error in B x that is small enough, for some chains.
Wanted = Callable[[Array, Array], Array]


class Step(NamedTuple):
    x: Array
    fit_norm: Array  # at least the norm of its image
    in_fit: Array  # a bound on the error that it leaves in B x, if its residual was exact
    drift: Array = 0.0  # a bound on its part in the null space, which no residual shows


class Factor(abc.ABC):
    """A way to solve with B's free columns. Each number is one for all chains, or one for each."""

    known: Conditioning = UNUSABLE
    condition: Array = np.nan  # as `Result` has it; likewise the next two
    nullity: Array = 0  # of the free columns; −1 if it is above 0 but not known
    determined: Array = True

    @abc.abstractmethod
    def step(self, system: System, measured: Measured, pending: Array, wanted: Wanted) -> Step:
        """Towards the minimiser that is nearest to the x of that residual."""


class Inverse(Factor):
    """A factor on the host that applies G⁻¹, or G's pseudoinverse, for G = BᴴB."""

    nbytes = 0

    def __init__(self, system: System, stage: Stage) -> None:
        self.stage, self.is_free = stage, system.is_free
        self.norms = np.where(self.is_free, system.norms, 1)
        self.dtype = system.a.dtype

    @abc.abstractmethod
    def solve(self, g: Array) -> Array: ...

    @abc.abstractmethod
    def contraction(self, condition: float) -> float:
        """A bound on the relative error of a step, in B x."""

    def step(self, system: System, measured: Measured, pending: Array, wanted: Wanted) -> Step:
        g = measured.g if system.scales is None else measured.g * self.is_free
        x = self.solve(g)
        fit_norm = np.abs(column_dots(x, g)) ** 0.5
        return Step(x, fit_norm, self.error_of(x, fit_norm))

    def error_of(self, step: Array, fit_norm: Array) -> Array:
        return self.known.contraction * fit_norm

    def looks_singular(self, system: System) -> bool:
        """Whether B sees its weakest direction far less than the factor, which rounds, does."""
        image = system.scaled(None).times(self.weakest_direction / self.norms)
        return bool(system.lengths(image)[0] * self.known.condition < SINGULAR_SHARE)

    def probes(self) -> Array:
        values = np.random.default_rng(0).standard_normal((len(self.norms), 2))
        return (values * self.is_free).astype(self.dtype)

    def estimate(self, most_contraction: float = CONTRACTION) -> None:
        """The norm of the inverse by the power method: as it is, and for unit columns."""
        v, units = self.probes(), np.hstack([np.ones(self.norms.shape), self.norms])
        lengths = column_squares(v) ** 0.5
        for turn in range(POWER_STEPS):
            start = v / lengths
            v = units * self.solve(units * start)
            if not turn:  # Hutchinson's estimate of the trace
                trace = float(np.abs(column_dots(v, start))[1] * lengths[1] ** 2)
            lengths = column_squares(v) ** 0.5
        inverse_norm, condition = (POWER_MARGIN * lengths) ** 0.5
        self.weakest_direction = v[:, 1:] / lengths[1]
        # The distance of the weakest column from the others is what a pivoted QR would judge.
        is_full = has_full_rank(self.stage, condition * np.abs(self.weakest_direction).max())
        contraction = self.contraction(condition)
        is_usable = bool(contraction < most_contraction and is_full)
        self.known = Conditioning(inverse_norm, condition, contraction, is_usable)
        self.condition = max(trace, lengths[1]) ** 0.5
