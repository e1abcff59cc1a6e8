"""The two phases that sweep the columns: the fit itself, and the probe for a null space."""

from __future__ import annotations

from ....._arrays import Array
from ....._headers import by_precision, constant
from ....._numbers import HUGE, abs2, norm
from ....._result import Status
from ...order import SHUFFLE, uniform_entries
from ..rows import usable
from ..steps import Tally, project
from ..stopping import RESTART, FailedRestarts, LstsqCheck, StallWatch, forecast
from ..system import NORM_MARGIN
from .bounds import Iterate
from .chains import LstsqChains, Phase

DRIFT_SHARE, FLAT_OBJECTIVE = constant("kDriftShare"), constant("kFlatObjective")
LSTSQ_RESTARTS = int(constant("kLstsqRestarts"))
PROBE_REMAINDER, PROBE_SWEEPS = by_precision("kProbeRemainder"), constant("kProbeSweeps")


class ColumnSweeps(Phase):
    def __init__(self, c: LstsqChains) -> None:
        super().__init__(c)
        self.iterate, self.watch, self.failed_restarts = (
            Iterate(c),
            StallWatch(c),
            FailedRestarts(c),
        )
        self.sweeps = 0

    def restart(self, mask: Array, residual: Array) -> None:
        """From `c.x`, which has that residual."""
        c, own = self.c, self.iterate
        fresh = self.xp.concatenate([residual, -c.damp[:, None] * c.x, 0 * c.x], axis=1)
        own.search.v[mask], own.base[mask], own.is_clipping[mask] = (
            fresh[mask],
            c.x[mask],
            c.bounded,
        )
        own.search.reset(mask)
        self.watch.restart(mask, c.sweeps)

    def sweep(self) -> tuple[Array, Array]:
        """Moves `c.x`. Returns an estimate of the gradient, and whose search gave up."""
        c, own, search = self.c, self.iterate, self.iterate.search
        z, slack = search.v[:, : c.m], search.v[:, own.damping]
        wanted, tally, limits = c.zeros(c.n), Tally(c), own.limits(c) if c.bounded else None
        for j, column in c.visit(c.adjoint, SHUFFLE, self.sweeps, range(c.n)):
            wanted[j] = project(column, j, z, 0, tally, 1, c.damp, slack, limits)
        c.sweeps, c.solved_by_rows, self.sweeps = c.sweeps + 1, c.full(False), self.sweeps + 1
        search.v[:, own.change] -= self.xp.clip(wanted, *limits) if limits else wanted
        gave_up, exhausted = search.advance(
            ~own.is_clipping,
            search.v - search.origin,
            tally.gain,
            c.n,
            True,
            self.failed_restarts.count,
        )
        pull = own.after_sweep(c, wanted, limits, tally.gain) if limits else 0
        search.origin, c.x = search.v.copy(), own.x(c)
        estimate = (tally.gain + pull) ** 0.5
        gave_up |= self.watch.stalled(c.full(True), estimate, c.sweeps) | (
            exhausted & (not c.bounded)
        )
        return estimate, gave_up


class Fit(ColumnSweeps):
    """Chains move on once they have converged."""

    def __init__(self, c: LstsqChains) -> None:
        if bool(c.sweeps.any()):  # the rows have moved x
            c.abandon_unmeasurable()
        super().__init__(c)
        c.best, c.best_residual = c.x.copy(), c.full(HUGE)
        self.estimate, self.objective, self.best_objective = c.full(0.0), c.full(0.0), c.full(HUGE)

    def run(self) -> LstsqChains:
        c, xp, stage = self.c, self.xp, self.c.stage
        self.judge(c.full(True), c.full(False), c.full(True))
        while len(c):
            estimate, gave_up = self.sweep()
            z_norm = norm(self.iterate.search.v[:, self.iterate.inner])
            aim = xp.where(self.failed_restarts.lowest < HUGE, stage.rtol / DRIFT_SHARE, stage.rtol)
            hopeful = (
                forecast(xp, estimate, self.estimate) <= c.n**0.5 * xp.maximum(aim, c.eps) * z_norm
            )
            hopeful |= z_norm <= xp.maximum(c.tolerance, c.eps * self.objective)
            self.estimate, due = estimate, c.check_is_scheduled() if stage.check_every else hopeful
            self.judge(due | gave_up | self.must_end(), hopeful & due, gave_up)
        return self.moved_on()

    def optimality(self, mask: Array, residual: Array) -> Array:
        """The norm of the gradient for unit columns."""
        c, xp = self.c, self.xp
        g, penalty = c.zeros(c.n), c.damp[:, None] ** 2
        g[mask] = c.adjoint.residual(c.item[mask], residual[mask], (penalty * c.x)[mask])
        blocked = xp.where(g > 0, c.x <= c.lo, c.x >= c.hi) if c.bounded else c.full(False)[:, None]
        zero = (c.squared_norms == 0) & (g == 0) & ((c.damp[:, None] == 0) | (c.x == 0))
        terms = xp.where(
            usable(xp, c.weights.astype(c.real)) > 0, abs2(g / c.weights**0.5), HUGE * ~zero
        )
        return xp.where(blocked, 0, terms).sum(axis=1) ** 0.5

    def judge(self, due: Array, expects_success: Array, wants_restart: Array) -> None:
        c, xp, stage, observed = self.c, self.xp, self.c.stage, self.c.wants_point()
        if not bool((due | observed).any()):
            return
        exact = c.measure(due | observed)
        size, residual = norm(exact), exact.astype(c.dtype)
        c.record(due | observed if stage.check_every else observed, size)
        objective = xp.hypot(size, norm(c.damp[:, None] * c.x))
        self.objective[due] = objective[due]
        optimality, finite = self.optimality(due, residual), xp.isfinite(objective)
        optimal = optimality * NORM_MARGIN <= c.n**0.5 * (stage.rtol - 2 * c.eps) * objective
        met = c.meets_tolerance(objective) | (finite & optimal)
        better = (
            due & finite & (met | (objective / (1 + FLAT_OBJECTIVE * c.eps) <= self.best_objective))
        )
        c.best[better], c.best_residual[better] = c.x[better], size[better]
        self.best_objective[better] = xp.minimum(objective, self.best_objective)[better]

        drift = norm(self.iterate.search.v[:, : c.m] - residual)
        near_miss = (DRIFT_SHARE * drift < optimality) & (
            self.estimate > c.eps * c.n**0.5 * objective
        )
        needs_restart = wants_restart | (expects_success & ~near_miss)
        action = LstsqCheck(
            finite, met, stage.fixed_length, c.out_of_sweeps, c.monitor.stop, needs_restart
        ).next_action()
        restarts = due & (action == RESTART)
        gave_up = self.failed_restarts.reach(
            LSTSQ_RESTARTS, restarts & (self.sweeps > 0), optimality
        )
        action[restarts & ((gave_up & (not stage.fixed_length)) | (c.n == 0))] = int(Status.STALLED)
        self.restart(restarts, residual)
        self.estimate[restarts] = 0
        converged = due & (action == int(Status.CONVERGED)) & (not stage.fixed_length)
        self.leave(converged, due & (action >= 0), action)


class Probe(ColumnSweeps):
    """Chains move on if their matrix may have a null space."""

    def __init__(self, c: LstsqChains) -> None:
        random = 1 + uniform_entries(c.xp, c.seed, c.n)
        c.x = c.xp.where(c.squared_norms > 0, random / c.weights**0.5, 0).astype(c.dtype)
        super().__init__(c)
        self.ends_at: Array = PROBE_SWEEPS * (c.sweeps + 1)

    def run(self) -> LstsqChains:
        c, xp = self.c, self.xp
        self.restart(c.full(True), c.rows.residual(c.item, c.x, 0 * c.b).astype(c.dtype))
        while len(c):
            estimate, gave_up = self.sweep()
            left = norm(c.weights**0.5 * c.x)
            vanished = left <= PROBE_REMAINDER[c.stage.single]
            ends = vanished | self.must_end()
            gave_up |= (c.sweeps >= self.ends_at) | ~(estimate > c.stage.rtol * left)
            c.x = c.best.copy()
            self.leave(
                gave_up & ~ends,
                ends,
                xp.where(vanished, int(Status.CONVERGED), self.status_at_end()),
            )
        return self.moved_on()
