"""The method "lsmr": scaling, restarts from a measured residual, and the least norm.

Where `auto` chose it for a fit, it goes on as a factor like any other, until its error is bounded.
"""

from __future__ import annotations

import numpy as np

from ...._arrays import Array, to_numpy
from ...._headers import constant
from ...._monitor import Monitor
from ...._numbers import peak
from ...._outputs import DENSE_CURVE_POINTS, Outputs
from ...._result import Status
from ..direct.judge import ALLOWED_ERROR, NORM_MARGIN, Estimate, has_full_rank
from ..direct.refinement import Conditioning
from .columns import Chains
from .factor import Factor, Step, Wanted
from .fit import Fit, Solution
from .krylov import Krylov
from .probe import NULL_DIRECTIONS, Probed, probe, without
from .system import Measured, System, leak_of

EVEN_COLUMNS, RESTART_GAIN = constant("kEvenColumns"), constant("kRestartGain")
PROBE_SHARE, FEWEST_PROBE_SWEEPS = constant("kProbeShare"), constant("kFewestProbeSweeps")
NULL_SUPPORT = constant("kNullSupport")
_EPS = float(np.finfo(float).eps)


def _extremes(values: Array, counts: Array) -> tuple[Array, Array]:
    """The least and the largest in each column, of those that count."""
    largest = to_numpy(peak(values * counts, 0))[0]
    return 1 / to_numpy(peak(counts / (values + ~counts), 0))[0], largest


class Iteration(Factor):
    """Solves some chains of one matrix. `curves` gets their residuals, if it is given."""

    def __init__(
        self, system: System, chains: Chains, monitor: Monitor, curves: Outputs | None
    ) -> None:
        stage, xp, count = chains.stage, system.xp, len(chains.b_norm)
        self.chains, self.stage, self.curves = chains, stage, curves
        self.krylov = Krylov(count, stage.max_sweeps, monitor)
        self.krylov.watch = self.record if curves else None
        self.is_free = system.is_free
        self.per_norm = xp.where(self.is_free, 1 / system.norms, 0)

        # Scaling the columns changes which norm is least, and that takes further solves to undo.
        has_ridge = system.damp is not None and not system.penalty
        self.ridge = (to_numpy(system.damp)[0] if has_ridge else 0.0) + np.zeros(1)
        least, largest = _extremes(system.norms, self.is_free)
        self.is_tall = system.height >= to_numpy(self.is_free.sum(axis=0))
        self.is_scaled = (largest > EVEN_COLUMNS * least) & self.is_tall & (not stage.fixed_length)
        self.system = system
        # Where the null space has no basis: the one scale of the unknowns that it moves, and how
        # far the others may still lie in it.
        self.moved_scale: Array = 1.0
        self.leak: Array = 0.0
        if self.is_scaled.any():
            self.system = system.scaled(
                xp.where(xp.asarray(self.is_scaled), self.per_norm, self.is_free)
            )

    def record(self, chains: Array, iteration: int, r_norm: Array) -> None:
        assert self.curves is not None
        spacing = max(1, int(self.stage.check_every) or 2 * iteration // DENSE_CURVE_POINTS)
        if iteration % spacing == 0:
            residuals = r_norm / self.chains.b_scale[chains]
            self.curves.add_points(chains, self.krylov.sweeps[chains], residuals)

    def column_norms(self) -> tuple[Array, Array]:
        """The least and the largest of B S."""
        return _extremes(self.system.rescaled(self.system.norms), self.is_free)

    def converge(self, x: Array, pending: Array) -> tuple[Array, Array]:
        """By its own test. It restarts until the measured residual passes; returns x and status."""
        system, stage, chains, krylov = self.system, self.stage, self.chains, self.krylov
        status: Array = np.zeros(len(pending), "int32")
        before = np.full(len(pending), np.inf)
        flatness: float = stage.rtol * system.n**0.5 / NORM_MARGIN if stage.least_squares else 0.0
        least, largest = self.column_norms()
        rounding = 0.0 if stage.fixed_length else _EPS * largest
        flat = np.broadcast_to(np.maximum(flatness * least, rounding), pending.shape)
        enough: Array = None
        while True:
            answer = x if stage.least_squares else chains.rounded(x)
            r_norm = system.lengths(r := system.residual(chains.b, answer))
            if enough is None:  # for b = 0, the tolerance is relative to the start's residual
                scale = np.where(chains.b_norm > 0, chains.b_norm, r_norm)
                enough = np.maximum(stage.rtol * scale, chains.atol) / NORM_MARGIN
            g = system.scaled(None).adjoint_times(r)
            excess = np.where(r_norm == 0, 0, r_norm / enough)
            if stage.least_squares:
                gradient = system.lengths(self.per_norm * g)
                excess = np.fmin(excess, np.where(gradient, gradient / (flatness * r_norm), 0))
            ends = [
                (excess <= 1, Status.CONVERGED),
                (~np.isfinite(r_norm), Status.DIVERGED),
                (krylov.monitor.stop, Status.STOPPED),
                (~krylov.has_time(), Status.MAX_SWEEPS),
                (~(excess < RESTART_GAIN * before) & (before < np.inf), Status.STALLED),
            ]
            for has_ended, code in ends:
                status[pending & has_ended], pending = code, pending & np.logical_not(has_ended)
            if not pending.any():
                return x, status

            def is_open(
                k: Array, r_norm: Array, gradient: Array, goal: Array = enough / 2
            ) -> Array:
                return (r_norm > goal[k]) & (gradient > flat[k] * r_norm)

            counted, before = krylov.sweeps.copy(), excess
            run = krylov.run(system, r, system.rescaled(g), pending, is_open)
            x = answer + system.rescaled(run.step)
            before[krylov.sweeps == counted] = 0  # the gradient is exactly 0

    def probed(self, pending: Array, directions: int) -> Probed:
        """One probe serves all chains that have the same B."""
        system, stage, sweeps = self.system, self.stage, self.krylov.sweeps
        budget = np.maximum(stage.max_sweeps - sweeps, 0)
        if stage.ends_early:
            budget = np.minimum(budget, np.maximum(PROBE_SHARE * sweeps, FEWEST_PROBE_SWEEPS))
        probed = pending
        if system.norms.shape[1] == 1:
            budget, probed = budget[pending].max(keepdims=True), np.ones(1, bool)
        krylov = Krylov(len(probed), budget, self.krylov.monitor)
        found = probe(system, stage, krylov, probed, directions)
        self.krylov.sweeps += krylov.sweeps * pending
        return found

    def find_null_space(self, pending: Array) -> Array:
        """Probes B. Returns the chains that have new scales, and must start again."""
        system, xp = self.system, self.system.xp
        self.found = self.probed(pending, NULL_DIRECTIONS if self.is_tall.any() else 0)
        starts_again = pending & (self.found.nullity < 0) & self.is_scaled
        if starts_again.any():
            # With so many directions, it is shorter to give one scale to the unknowns they move.
            moved = xp.abs(self.found.remainder)
            rescales = (self.found.nullity < 0) & self.is_scaled
            is_moved = (moved > NULL_SUPPORT * peak(moved, 0)) & xp.asarray(rescales)
            self.moved_scale = np.where(rescales, _extremes(system.scales, is_moved)[0], 1)
            scales = xp.where(is_moved, xp.asarray(self.moved_scale), system.scales)
            self.system = system.scaled(scales)
            self.krylov.forget_runs()
            if self.stage.bounds_error:
                self.found = self.probed(pending, NULL_DIRECTIONS)
                sizes = xp.where(self.is_free, 1 / scales, 0)
                self.leak = leak_of(
                    scales * self.found.remainder, sizes, xp.asarray(1 / self.moved_scale)
                )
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
        least_scale, largest_scale = _extremes(scales, self.is_free)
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

    def least_norm(
        self, x: Array, start: Array, status: Array, pending: Array
    ) -> tuple[Array, Array]:
        """x without its part in the null space, and x − x0 as it was. It updates `status`."""
        xp = self.system.xp
        origin = xp.where(xp.asarray(self.ridge > 0), 0, start)
        starts_again = self.find_null_space(pending)
        status[pending & np.isnan(self.found.least) & ~self.krylov.has_time()] = Status.MAX_SWEEPS
        if starts_again.any():
            x, again = self.converge(xp.where(xp.asarray(starts_again), origin, x), starts_again)
            status[starts_again] = again[starts_again]
        projects = xp.asarray(pending & (self.found.nullity > 0))
        return xp.where(projects, origin + without(x - origin, self.found.basis), x), x - origin

    def by_own_test(self, start: Array) -> Solution:
        x, status = self.converge(start, self.chains.is_finite)
        pending = (status == 0) & self.is_scaled & (self.ridge == 0) & (self.krylov.sweeps > 0)
        if pending.any():
            x, _ = self.least_norm(x, start, status, pending)
            x, again = self.converge(x, pending := pending & (status == 0))
            status[pending] = again[pending]
        return Solution.without_estimate(x, self.krylov.sweeps, status)

    def with_bound(self, start: Array) -> Solution:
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

    def solve(self, start: Array) -> Solution:
        found = self.with_bound(start) if self.stage.bounds_error else self.by_own_test(start)
        if self.krylov.monitor.stop:
            found.ended[found.ended == Status.MAX_SWEEPS] = Status.STOPPED
        return found
