"""Least squares by column sweeps; kernels/lstsq explains them."""

from __future__ import annotations

from ..._arrays import Array
from ..._result import Status
from . import search
from .chains import HUGE, MARGIN, Chains, forecast
from .least_norm import STRIKES, remove_null_part, rows_first
from .order import SHUFFLE
from .rows import abs2, norm, usable
from .waiting import Waiting

RELEASE, ILL_CONDITIONED, DRIFT_SHARE = 4, 300, 4


def lstsq(c: Chains) -> None:
    c.adjoint = c.rows.adjoint()
    c.weights = c.adjoint.weights(c.item)
    c.start, c.stretch = c.xp.where(c.damp[:, None] > 0, 0, c.x), c.full(1.0)
    c = rows_first(c)
    while len(c) and len(c := ColumnPhase(c).run()):
        c = remove_null_part(c)


class ColumnPhase:
    """`c.z` is [residual | its damping part | change in x], and x is `c.base` plus that change."""

    def __init__(self, c: Chains) -> None:
        self.c, self.xp, self.waiting = c, c.xp, Waiting(c)
        self.damping, self.change = slice(c.m, c.m + c.n), slice(c.m + c.n, None)
        self.measured = c.m + c.n

    def run(self) -> Chains:
        """Returns the chains that converged; the others have finished."""
        c = self.c
        c.open_guards()
        if bool(c.sweeps.any()):  # the rows have moved x
            c.abandon_unmeasurable()
        c.z, c.base, c.clipping = c.zeros(c.m + 2 * c.n), c.x.copy(), c.full(False)
        c.best, c.best_residual, c.best_objective = c.x.copy(), c.full(HUGE), c.full(HUGE)
        c.estimate, c.objective = c.full(0.0), c.full(0.0)
        c.next_check = c.sweeps + c.job.check_every
        c.offset, c.refining, c.refined = c.zeros(c.n), c.full(False), c.full(False)
        search.open_search(c, c.z)
        self.judge(c.full(True), c.full(False), c.full(True), first=True)
        sweep = 0
        while len(c):
            self.sweep(sweep)
            sweep += 1
        return self.waiting.chains()

    def sweep(self, sweep: int) -> None:
        c, xp, job = self.c, self.xp, self.c.job
        residual, damping = c.z[:, : c.m], c.z[:, self.damping]
        wanted, taken, gain, pull = c.zeros(c.n), c.zeros(c.n), c.full(0.0), c.full(0.0)
        if c.bounded:
            free, clipping = (c.lo < c.base) & (c.base < c.hi), c.clipping[:, None]
            room = xp.where(free, xp.inf, 0).astype(c.real)
            least = xp.where(clipping, c.base - c.hi, -room)
            most = xp.where(clipping, c.base - c.lo, room)
        for j, column in c.visit(c.adjoint, SHUFFLE, sweep, range(c.n)):
            r = c.offset[j] - c.damp * damping[j] - column.dot(residual)
            wanted[j], w = c.step_length(column, r, c.damp**2)
            taken[j] = length = xp.clip(wanted[j], least[j], most[j]) if c.bounded else wanted[j]
            column.add(residual, column.along(length))
            gain += (length.conj() * (w * length)).real
        c.sweeps, c.untouched = c.sweeps + 1, c.full(False)
        c.z[:, self.damping] += c.damp[:, None] * taken
        c.z[:, self.change] -= taken
        restart, exhausted = search.advance(
            c, c.z, self.measured, gain, c.n, True, ~c.clipping, 2 * c.refining
        )
        restart |= exhausted & ~c.refining & (not c.bounded)
        if c.bounded:
            inward = xp.where(wanted > 0, c.base > c.lo, c.base < c.hi) & ~free & ~clipping
            pull = (inward * (c.weights + c.damp[:, None] ** 2) * wanted**2).sum(axis=1)
            moved = xp.where(wanted <= least, c.hi, xp.where(wanted >= most, c.lo, c.base - taken))
            self.rebase(c.clipping, moved)
            changed = c.clipping | self.return_inside(~c.clipping)
            search.reset_search(c, c.z, changed)
            c.clipping = ~changed & (pull > RELEASE * gain)
            self.rebase(c.clipping, c.base + c.z[:, self.change])
        estimate, size = (gain + pull) ** 0.5, norm(c.z[:, : self.measured])
        telling = ~restart & ~c.refining & (estimate > ILL_CONDITIONED * c.eps * size)
        stretch = norm((c.z - c.origin)[:, : self.measured]) / estimate
        c.stretch, c.origin = xp.fmax(c.stretch, xp.where(telling, stretch, 1)), c.z.copy()

        aim = xp.where(c.strike_mark < HUGE, size / DRIFT_SHARE, size)
        aim = xp.where(c.refining, c.objective / c.stretch, aim)
        goal = xp.maximum(job.rtol * aim, c.eps * size)
        expected = forecast(xp, estimate, c.estimate) <= c.n**0.5 * goal
        expected |= ~c.refining & (size <= xp.maximum(c.tolerance, c.eps * c.objective))
        c.estimate, due = estimate, expected
        if job.check_every:
            due = c.sweeps >= c.next_check
            c.next_check[due] = c.sweeps[due] + job.check_every
        restart |= c.stalled(c.full(True), estimate, c.sweeps)
        c.x = c.clip(c.base + c.z[:, self.change])
        self.judge(due | restart | c.must_end()[0], expected & due, restart, first=False)

    def rebase(self, mask: Array, x: Array) -> None:
        c = self.c
        c.base[mask] = c.clip(x)[mask]
        c.z[:, self.change][mask] = 0

    def return_inside(self, mask: Array) -> Array:
        """Where the search crossed a bound: stop at the first, or clip the whole move if better."""
        c, xp, seen = self.c, self.xp, slice(self.measured)
        start, end = c.base + c.origin[:, self.change], c.base + c.z[:, self.change]
        excess = end - c.clip(end)
        overshoot = xp.where(excess == 0, 0, xp.fmin(xp.abs(excess / (end - start)), 1))
        worst = overshoot.max(axis=1)[:, None]
        crossed = mask & (worst[:, 0] > 0)
        if bool(crossed.any()):
            image = -c.rows.residual(c.item, excess, 0 * c.b).astype(c.real)
            repair = xp.concatenate([image, c.damp[:, None] * excess], axis=1)
            z, move = c.z[:, seen], (c.z - c.origin)[:, seen]
            loss, gain = ((v).sum(axis=1)[:, None] for v in (repair * (repair + 2 * z), move**2))
            clip_all = loss < worst**2 * gain
            z[crossed] = xp.where(clip_all, z + repair, z - worst * move)[crossed]
            short = end - worst * (end - start)
            self.rebase(crossed, xp.where(clip_all | (overshoot >= worst), end, short))
        return crossed

    def optimality(self, mask: Array, residual: Array) -> tuple[Array, Array]:
        """The norm of the column-normalised gradient, and the gradient."""
        c, xp = self.c, self.xp
        g, penalty = c.zeros(c.n), c.damp[:, None] ** 2
        g[mask] = c.adjoint.residual(c.item[mask], residual[mask], (penalty * c.x)[mask])
        blocked = xp.where(g > 0, c.x <= c.lo, c.x >= c.hi) if c.bounded else c.full(False)[:, None]
        w = c.weights + penalty
        zero = (c.weights == 0) & (g == 0) & ((c.damp[:, None] == 0) | (c.x == 0))
        terms = xp.where(usable(xp, w.astype(c.real)) > 0, abs2(g / w**0.5), HUGE * ~zero)
        return xp.where(blocked, 0, terms).sum(axis=1) ** 0.5, g

    def gradient_tolerance(self, objective: Array) -> Array:
        c, xp, rtol = self.c, self.xp, self.c.job.rtol
        scaled_x = norm((c.weights + c.damp[:, None] ** 2) ** 0.5 * c.x)
        rounding = xp.minimum(c.eps / 2 * scaled_x, rtol * c.b_norm)
        allowed = xp.where(
            c.untouched, rtol * c.b_norm, xp.where(c.strike_mark < HUGE, rounding, 0)
        )
        return (rtol - 2 * c.eps) * objective + c.job.default_rtol * allowed

    def judge(self, due: Array, expected: Array, restart: Array, first: bool) -> None:
        c, xp, job, observed = self.c, self.xp, self.c.job, self.c.wants_point()
        if not bool((due | observed).any()):
            return
        exact = c.measure(due | observed)
        size, residual = norm(exact), exact.astype(c.dtype)
        c.record(due | observed if job.check_every else observed, size)
        objective = xp.hypot(size, norm(c.damp[:, None] * c.x))
        c.objective[due] = objective[due]
        (optimality, gradient), scale = self.optimality(due, residual), c.n**0.5 * objective
        finite, (ending, end_status) = xp.isfinite(objective), c.must_end()
        due = due & (~c.refining | expected | restart | ending)
        restart, c.refining = restart | (due & c.refining), c.refining & ~due
        fits = objective * MARGIN <= c.tolerance
        optimal = optimality * MARGIN <= c.n**0.5 * self.gradient_tolerance(objective)
        converged = fits | (finite & optimal)
        better = due & finite & (converged | (objective / (1 + 16 * c.eps) <= c.best_objective))
        c.best[better], c.best_residual[better] = c.x[better], size[better]
        c.best_objective[better] = xp.minimum(objective, c.best_objective)[better]
        close = converged | (expected & (optimality * c.stretch <= objective))
        refine = due & close & ~fits & ~c.refined & ~ending & (c.stretch > ILL_CONDITIONED)
        refine &= not c.bounded
        converged &= due & ~refine & (ending | (not job.fixed_length))

        drift = norm(c.z[:, : c.m] - residual)
        near_miss = (DRIFT_SHARE * drift < optimality) & (c.estimate > c.eps * scale)
        restart = due & ~refine & (restart | (expected & ~near_miss))
        struck = c.struck_out(restart & (not first), optimality, STRIKES) & (not job.fixed_length)
        status = c.full(-1)
        status[struck | (c.n == 0)] = int(Status.STALLED)
        status = xp.where(due & ending, end_status, status)
        status[due & ~finite] = int(Status.DIVERGED)

        fresh = xp.concatenate([residual, -c.damp[:, None] * c.x, 0 * c.x], axis=1)
        c.z[restart], c.offset[restart] = fresh[restart], 0
        c.z[refine], c.offset[refine] = 0, gradient[refine]
        c.strike_mark[refine], c.strikes[refine] = HUGE, 0
        c.refining, c.refined, restart = c.refining | refine, c.refined | refine, restart | refine
        c.base[restart] = c.x[restart]
        c.clipping[restart], c.estimate[restart] = c.bounded, 0
        search.reset_search(c, c.z, restart)
        c.restart_watch(restart, c.sweeps)

        self.waiting.take(c, converged)
        c.finish((status >= 0)[~converged], status[~converged])
