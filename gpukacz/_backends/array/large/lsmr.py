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
from ..direct.judge import ALLOWED_ERROR, NORM_MARGIN, has_full_rank
from ..direct.refinement import Conditioning
from .columns import Chains
from .factor import Factor, Step, Wanted
from .fit import Fit, Solution
from .krylov import Krylov
from .probe import NULL_DIRECTIONS, Probed, probe, without
from .system import Measured, System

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
        self.is_free, self.null_space, self.blur = system.is_free, list[Array](), 0.0
        self.per_norm = xp.where(self.is_free, 1 / system.norms, 0)

        # Scaling the columns changes which norm is least, and that takes further solves to undo.
        has_ridge = system.damp is not None and not system.penalty
        self.ridge = (to_numpy(system.damp)[0] if has_ridge else 0.0) + np.zeros(1)
        least, largest = _extremes(system.norms, self.is_free)
        self.is_tall = system.height >= to_numpy(self.is_free.sum(axis=0))
        self.is_scaled = (largest > EVEN_COLUMNS * least) & self.is_tall & (not stage.fixed_length)
        self.system = system
        # Where the null space has no basis: the one scale of the unknowns that it moves, and the
        # share of a null vector that the others have.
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
            b_norm = np.where(self.chains.b_norm > 0, self.chains.b_norm, 1)[chains]
            self.curves.add_points(chains, self.krylov.sweeps[chains], r_norm / b_norm)

    def column_norms(self) -> tuple[Array, Array]:
        """The least and the largest of B S."""
        return _extremes(self.system.rescaled(self.system.norms), self.is_free)

    def converge(self, x: Array, pending: Array) -> tuple[Array, Array]:
        """By its own test. It restarts until the measured residual passes; returns x and status."""
        system, stage, chains, krylov = self.system, self.stage, self.chains, self.krylov
        status: Array = np.zeros(len(pending), "int32")
        before = np.full(len(pending), np.inf)
        flatness = stage.least_squares * stage.rtol * system.n**0.5 / NORM_MARGIN
        least, largest = self.column_norms()
        flat = np.maximum(flatness * least, _EPS * largest * (not stage.fixed_length)) + 0 * status
        enough = None
        while True:
            answer = x if stage.least_squares else chains.rounded(x)
            r_norm = system.lengths(r := system.residual(chains.b, answer))
            if enough is None:  # for b = 0, the tolerance is relative to the start's residual
                scale = np.where(chains.b_norm > 0, chains.b_norm, r_norm)
                enough = np.maximum(stage.rtol * scale, chains.atol) / NORM_MARGIN
            g, excess = (
                system.scaled(None).adjoint_times(r),
                np.where(r_norm == 0, 0, r_norm / enough),
            )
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
        if system.norms.shape[1] == 1:
            budget, pending = budget[pending].max(keepdims=True), np.ones(1, bool)
        krylov = Krylov(len(pending), budget, self.krylov.monitor)
        found = probe(system, stage, krylov, pending, directions)
        self.is_out_of_time = np.isnan(found.least) & (sweeps + found.sweeps + 1 > stage.max_sweeps)
        return found

    def with_least_norm(self, x: Array, start: Array, pending: Array) -> tuple[Array, Array]:
        """Probes B. Returns x without its part in the null space, and who must converge again."""
        system, xp = self.system, self.system.xp
        self.found = self.probed(pending, NULL_DIRECTIONS if self.is_tall.any() else 0)
        extra, starts_again = self.found.sweeps, (self.found.nullity < 0) & self.is_scaled
        if starts_again.any():
            # With so many directions, it is shorter to give one scale to the unknowns they move.
            moved = xp.abs(self.found.remainder)
            is_moved = (moved > NULL_SUPPORT * peak(moved, 0)) & xp.asarray(starts_again)
            scale = np.where(starts_again, _extremes(system.scales, is_moved)[0], 1)
            self.system = system.scaled(xp.where(is_moved, xp.asarray(scale), system.scales))
            x = xp.where(xp.asarray(starts_again & pending), start, x)
            self.krylov.forget_ritz_values()
            if self.stage.bounds_error:
                self.found = self.probed(pending, NULL_DIRECTIONS)
                moved, extra = xp.abs(self.found.remainder), extra + self.found.sweeps
                leak = to_numpy(peak(moved * ~is_moved, 0) / peak(moved, 0))[0]
                self.leak, self.moved_scale = np.where(starts_again, leak, 0), scale
        self.krylov.sweeps += extra * pending
        self.null_space, self.blur = self.found.basis, self.found.blur
        projected = start + without(x - start, self.null_space)
        x = xp.where(xp.asarray(pending & (self.found.nullity > 0)), projected, x)
        return x, pending & (self.found.nullity != 0)

    def drift_of(self, step: Array, r_norm: Array, iterations: Array) -> Array:
        """A bound on the part of a step that lies in the null space, in the caller's units."""
        system, condition = self.system, self.known.condition
        if not np.any(self.nullity):
            return 0.0
        scaled = system.lengths(
            step if system.scales is None else step / (system.scales + ~self.is_free)
        )
        # Each product's rounding is multiplied by the iteration's polynomial at 0.
        at_zero = np.maximum(condition, iterations)
        of_step = scaled * (1 if system.normal_product is None else at_zero)
        of_rounding = (system.rounding(True) + self.found.strength) * (
            condition * of_step + at_zero * r_norm / self.least
        )
        unprojected = self.moved_scale * (of_rounding + self.leak * scaled)
        return np.where(self.nullity < 0, unprojected, self.blur * system.lengths(step))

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

        g, counted = system.rescaled(measured.g), self.krylov.sweeps.copy()
        before = measured.r_norm, system.lengths(g)
        run = self.krylov.run(system, measured.r, g, pending & is_open(every, *before), is_open)
        x, iterations = (
            without(system.rescaled(run.step), self.null_space),
            self.krylov.sweeps - counted,
        )
        drift = np.where(iterations > 0, self.drift_of(x, run.r_norm, iterations), 0)
        return Step(x, left_of(every, *before), left_of(every, run.r_norm, run.gradient), drift)

    def solve(self, start: Array) -> Solution:
        stage, krylov, system = self.stage, self.krylov, self.system
        x, status = self.converge(start, self.chains.is_finite)
        if not stage.bounds_error:
            pending = (status == 0) & self.is_scaled & (self.ridge == 0) & (krylov.sweeps > 0)
        else:
            # A damping bounds the least singular value for free, and that may be enough.
            self.learn_condition(np.nan)
            is_enough = self.known.condition * self.known.contraction <= ALLOWED_ERROR[stage.single]
            has_fit = np.isin(status, (Status.CONVERGED, Status.STALLED)) & self.chains.is_finite
            pending = has_fit & ~is_enough & to_numpy(self.is_free.any(axis=0))
        drift = 0.0
        if pending.any():
            origin = system.xp.where(system.xp.asarray(self.ridge > 0), 0, start)
            moved, (x, goes_on) = x - origin, self.with_least_norm(x, origin, pending)
            x, again = self.converge(x, goes_on) if goes_on.any() else (x, status)
            status[goes_on] = again[goes_on]
            status[pending & self.is_out_of_time] = Status.MAX_SWEEPS
            if stage.bounds_error:
                self.nullity = self.found.nullity
                least = self.found.least
                if (self.nullity < 0).any():  # the fit may have resolved what the probe took for 0
                    least = np.minimum(least, krylov.least_ritz_values())
                self.learn_condition(least)
                r_norm = system.lengths(system.residual(self.chains.b, x))
                moved = system.xp.where(system.xp.asarray(self.nullity < 0), x - origin, moved)
                drift = self.drift_of(moved, r_norm, krylov.sweeps)
        found = Solution.without_estimate(x, krylov.sweeps, status)
        if stage.bounds_error:
            has_fit &= np.isin(status, (Status.CONVERGED, Status.STALLED))
            found = Fit(self.system, self.chains, self, x, drift).solve(has_fit)
            status[has_fit & ~krylov.has_time()] = Status.MAX_SWEEPS
        if krylov.monitor.stop:
            status[(status == Status.MAX_SWEEPS) | pending] = Status.STOPPED
        return found._replace(sweeps=krylov.sweeps, ended=status)
