"""LSMR as a factor like any other, for the fits that `auto` gives it: it goes on from its own test
until its error is bounded. docs/algorithms.md, "Bounding an iteration", explains how."""

from __future__ import annotations

import numpy as np

from ...._arrays import Array, to_numpy
from ...._result import Status
from ..direct.judge import ALLOWED_ERROR, Estimate, has_full_rank
from ..direct.refinement import Conditioning
from .factor import Factor, Step, Wanted
from .fit import Fit, Solution
from .lsmr import RESTART_GAIN, Lsmr, extremes
from .probe import NULL_DIRECTIONS, without
from .system import Measured, System, leak_of


class Iteration(Lsmr, Factor):
    leak: Array = 0.0  # into a null space that has no basis, for each entry of a step

    def find_null_space(self, pending: Array) -> Array:
        if (starts_again := super().find_null_space(pending)).any():
            # The new scales change the singular values.
            xp, scales = self.system.xp, self.system.scales
            self.found = self.probed(pending, NULL_DIRECTIONS)
            sizes, common = xp.where(self.is_free, 1 / scales, 0), xp.asarray(1 / self.moved_scale)
            self.leak = leak_of(scales * self.found.remainder, sizes, common)
        return starts_again

    def drift_of(self, step: Array, r_norm: Array, inverse_squares: Array) -> Array:
        """A bound on the part of a step that lies in the null space, after any projection."""
        system, condition = self.system, self.known.condition
        if not np.any(self.nullity):
            return 0.0
        scaled = system.lengths(
            step if system.scales is None else step / (system.scales + ~self.is_free)
        )
        # The rounding of a gradient is multiplied by the iteration's polynomial at 0.
        largest = condition * self.least
        summed = r_norm if system.normal_product is None else r_norm + largest * scaled
        rounding = self.moved_scale * (system.rounding(True) + self.found.strength)
        unprojected = rounding * (condition * scaled + largest * summed * inverse_squares)
        unprojected += to_numpy((self.leak * system.xp.abs(step)).sum(axis=0))
        return np.where(self.nullity < 0, unprojected, self.found.blur * system.lengths(step))

    def learn_condition(self, least: Array) -> None:
        """From a bound on the least singular value of B S."""
        system = self.system
        scales = system.rescaled(self.is_free * 1.0)
        least_scale, largest_scale = extremes(scales, self.is_free)
        self.least = np.fmax(least, np.where(self.ridge > 0, self.ridge * least_scale, np.nan))
        inverse_norm = np.fmin(largest_scale / self.least, 1 / self.ridge)
        condition = self.column_norms()[1] / self.least
        contraction = system.rounding(True) * condition ** (
            1 if system.normal_product is None else 2
        )
        # Some column is within √n times the least singular value of the span of the others.
        is_full = has_full_rank(self.stage, condition / system.n**0.5)
        is_usable = (contraction < RESTART_GAIN) & is_full
        self.known = Conditioning(inverse_norm, condition, contraction, is_usable)

    def step(self, system: System, measured: Measured, pending: Array, wanted: Wanted) -> Step:
        system, every = self.system, np.arange(len(pending))
        least = np.broadcast_to(self.least, pending.shape)

        def left_of(chains: Array, r_norm: Array, gradient: Array) -> Array:
            return np.minimum(r_norm, gradient / least[chains])

        def is_open(chains: Array, r_norm: Array, gradient: Array) -> Array:
            return left_of(chains, r_norm, gradient) > wanted(chains, r_norm)

        g, counted = system.rescaled(measured.g), self.krylov.inverse_squares
        before = measured.r_norm, system.lengths(g)
        run = self.krylov.run(system, measured.r, g, pending & is_open(every, *before), is_open)
        x = system.rescaled(run.step)
        drift = self.drift_of(x, run.r_norm, self.krylov.inverse_squares - counted)
        x = without(x, self.found.basis) if np.any(self.nullity) else x
        fit_norm, left = left_of(every, *before), left_of(every, run.r_norm, run.gradient)
        return Step(x, fit_norm, left + self.known.contraction * fit_norm, drift)

    def solve(self, start: Array) -> Solution:
        system, krylov, drift = self.system, self.krylov, 0.0
        x, status = self.converge(start, self.chains.is_finite)

        def has_fit() -> Array:
            return np.isin(status, (Status.CONVERGED, Status.STALLED)) & self.chains.is_finite

        # A damping bounds the least singular value for free, and that may be enough.
        has_unknowns = to_numpy(self.is_free.any(axis=0))
        self.learn_condition(np.where(has_unknowns, np.nan, np.inf))
        is_enough = (
            self.known.condition * self.known.contraction <= ALLOWED_ERROR[self.stage.single]
        )
        is_zero = has_fit() & (self.chains.b_norm == 0) & (system.lengths(x) == 0)
        is_zero &= not self.stage.marks_undetermined
        if (pending := has_fit() & ~is_enough & ~is_zero).any():
            x, moved = self.least_norm(x, start, status, pending)
            self.nullity, least = self.found.nullity, self.found.least
            if (self.nullity < 0).any():  # the fit may have resolved what the probe took for 0
                least = np.minimum(least, krylov.least_ritz_values())
            self.learn_condition(np.where(has_unknowns, least, np.inf))
            if self.stage.marks_undetermined:
                null, strength = self.system.rescaled(self.found.remainder), self.found.strength
                self.determined = system.determined(null, strength, self.known.condition) | (
                    self.nullity == 0
                )
            r_norm = system.lengths(system.residual(self.chains.b, x)) if self.nullity.any() else 0
            drift = self.drift_of(moved, r_norm, krylov.inverse_squares)
        if self.chains.lo is None:  # for b = 0, only the null space keeps any of the start
            vanishes = (self.chains.b_norm == 0) & (self.nullity == 0) & self.known.is_usable
            x = system.xp.where(system.xp.asarray(vanishes) & self.is_free, 0, x)
        found = Fit(
            self.stage, self.system, self, self.chains.b, self.chains.b_norm, x, drift
        ).solve(has_fit() & ~is_zero)
        estimate = Estimate(*np.where(is_zero, 0, found.estimate[:5]))
        found = found._replace(accurate=found.accurate | is_zero, estimate=estimate)
        status[has_fit() & ~krylov.has_time()] = Status.MAX_SWEEPS
        return found._replace(sweeps=krylov.sweeps, ended=status)
