"""The method "lsmr": scaling, restarts from a measured residual, and the least norm."""

from __future__ import annotations

import numpy as np

from ...._arrays import Array, to_numpy
from ...._headers import constant
from ...._monitor import Monitor
from ...._numbers import peak
from ...._outputs import DENSE_CURVE_POINTS, Outputs
from ...._result import Status
from ..direct.judge import NORM_MARGIN
from .columns import Chains
from .fit import Solution
from .krylov import Krylov
from .probe import NULL_DIRECTIONS, Probed, probe, without
from .system import System

EVEN_COLUMNS, RESTART_GAIN = constant("kEvenColumns"), constant("kRestartGain")
PROBE_SHARE, FEWEST_PROBE_SWEEPS = constant("kProbeShare"), constant("kFewestProbeSweeps")
NULL_SUPPORT = constant("kNullSupport")
_EPS = float(np.finfo(float).eps)


def extremes(values: Array, counts: Array) -> tuple[Array, Array]:
    """The least and the largest in each column, of those that count."""
    largest = to_numpy(peak(values * counts, 0))[0]
    return 1 / to_numpy(peak(counts / (values + ~counts), 0))[0], largest


class Lsmr:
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
        least, largest = extremes(system.norms, self.is_free)
        self.is_tall = system.height >= to_numpy(self.is_free.sum(axis=0))
        self.is_scaled = (largest > EVEN_COLUMNS * least) & self.is_tall & (not stage.fixed_length)
        self.system = system
        self.moved_scale: Array = 1.0  # of the unknowns that a large null space moves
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
        return extremes(self.system.rescaled(self.system.norms), self.is_free)

    def converge(self, x: Array, pending: Array) -> tuple[Array, Array]:
        """By its own test. It restarts until the measured residual passes; returns x and status."""
        system, stage, chains, krylov = self.system, self.stage, self.chains, self.krylov
        status: Array = np.zeros(len(pending), "int32")
        before = np.full(len(pending), np.inf)
        flatness: float = stage.rtol * system.n**0.5 / NORM_MARGIN if stage.least_squares else 0.0
        least, largest = self.column_norms()
        rounding = 0.0 if stage.fixed_length else _EPS * largest
        flat = np.broadcast_to(np.maximum(flatness * least, rounding), pending.shape)
        scale = chains.b_norm
        if not scale.all():  # for b = 0, the tolerance is relative to the start's residual
            scale = np.where(scale > 0, scale, system.lengths(system.residual(chains.b, x)))
        enough = np.maximum(stage.rtol * scale, chains.atol) / NORM_MARGIN

        def is_open(k: Array, r_norm: Array, gradient: Array) -> Array:
            return (r_norm > enough[k] / 2) & (gradient > flat[k] * r_norm)

        while True:
            answer = x if stage.least_squares else chains.rounded(x)
            r_norm = system.lengths(r := system.residual(chains.b, answer))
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
            self.moved_scale = np.where(rescales, extremes(system.scales, is_moved)[0], 1)
            scales = xp.where(is_moved, xp.asarray(self.moved_scale), system.scales)
            self.system = system.scaled(scales)
            self.krylov.forget_runs(starts_again)
        return starts_again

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

    def solve(self, start: Array) -> Solution:
        x, status = self.converge(start, self.chains.is_finite)
        pending = (status == 0) & self.is_scaled & (self.ridge == 0) & (self.krylov.sweeps > 0)
        if pending.any():
            x, _ = self.least_norm(x, start, status, pending)
            x, again = self.converge(x, pending := pending & (status == 0))
            status[pending] = again[pending]
        return Solution.without_estimate(x, self.krylov.sweeps, status)
