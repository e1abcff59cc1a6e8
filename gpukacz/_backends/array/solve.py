"""When to check, when to stop and what to return: the rules of kernels/solve.h."""

from __future__ import annotations

from ..._arrays import Array
from ..._result import Status
from .chains import MARGIN, Chains, forecast, segments
from .methods import METHODS, Method
from .rows import norm

FIRST_CHECK, MAX_STRIKES, MAX_RECOVERIES, BLOW_UP, CHEAP_STEPS = 8, 3, 24, 1e3, 8192


def solve(c: Chains) -> None:
    job, m = c.job, c.m
    limit = int(min(job.max_sweeps * m + 0.5, 4e18))
    every = max(1, int(min(job.check_every * m + 0.5, 4e18))) if job.check_every else 0
    c.open_guards()
    c.recoveries, c.estimate, c.misfit = c.full(0), c.b_norm.copy(), c.full(0.0)
    c.next_check, c.earliest_check = c.full(0), c.full(0)
    _check(c, None, c.full(True), c.full(False), 0, limit)
    if not len(c):
        return
    method, steps = METHODS[job.recipe.name](c), 0
    for sweep, segment in segments(m, job.segment, job.short_sweeps):
        left = segment
        while left:
            span = left[: min(limit - steps, every - steps % every if every else m)]
            method.run(c, sweep, span)
            left, steps = left[len(span) :], steps + len(span)
            c.sweeps = c.full(steps / m)
            due = c.full(steps >= limit or c.monitor.stop or (every > 0 and steps % every == 0))
            gave_up = c.full(False)
            if not left:
                gave_up = method.end_segment(c, sweep, segment)
                due |= gave_up | _worth_a_check(c, method, len(segment), steps)
            _check(c, method, due, gave_up, steps, limit)
            if not len(c):
                return


def _worth_a_check(c: Chains, method: Method, length: int, steps: int) -> Array:
    estimate = (c.misfit * c.m / length) ** 0.5
    expected = forecast(c.xp, estimate, c.estimate)
    c.estimate, c.misfit = estimate, c.full(0.0)
    due = ~c.xp.isfinite(estimate) | ((estimate > BLOW_UP * c.best_residual) & method.can_diverge)
    if c.job.check_every or (c.job.fixed_length and not method.can_diverge):
        return due
    return due | (c.next_check <= steps) | ((expected <= c.tolerance) & (c.earliest_check <= steps))


def _check(
    c: Chains, method: Method | None, due: Array, gave_up: Array, steps: int, limit: int
) -> None:
    xp, fixed, observed = c.xp, c.job.fixed_length, c.wants_point()
    if not bool((due | observed).any()):
        return
    residual = norm(c.measure(due | observed))
    c.record(due | observed if c.job.check_every else observed, residual)
    better = (due if fixed else due | observed) & (residual < c.best_residual)
    c.best[better], c.best_residual[better] = c.x[better], residual[better]
    c.next_check[due] = steps + max(FIRST_CHECK * c.m, steps // 4)
    c.earliest_check[due] = steps + max(c.m // 4, steps // 16) if steps else 0

    status = c.full(-1)
    going = due & ~((residual * MARGIN <= c.tolerance) & (not fixed))
    status[due & ~going] = int(Status.CONVERGED)
    if steps >= limit or c.monitor.stop:
        status[going] = int(Status.MAX_SWEEPS if steps >= limit else Status.STOPPED)
        if fixed and steps >= limit and method is not None:
            last = xp.isfinite(residual) & ((residual <= 2 * c.best_residual) | method.keeps_last)
            c.best[last], c.best_residual[last] = c.x[last], residual[last]
    elif method is not None:
        stalled = c.stalled(going, residual, c.sweeps)
        high = residual > xp.where(stalled, 10, BLOW_UP) * c.best_residual
        high &= residual > 100 * c.eps * c.b_norm
        swings = stalled & (c.recoveries == 0) & (c.best_residual > c.b_norm / 2)
        blown = going & (((high | swings) & method.can_diverge) | ~xp.isfinite(residual))
        recovers = blown & (c.recoveries < MAX_RECOVERIES) & method.can_diverge
        status[blown & ~recovers] = int(Status.DIVERGED)
        if bool(recovers.any()):
            c.recoveries += recovers
            c.restart_watch(recovers, c.sweeps)
            c.x[recovers] = c.best[recovers]
            method.recover(c, recovers)
        out = c.struck_out(going & gave_up & ~blown, c.best_residual, MAX_STRIKES)
        stalled |= out & (steps >= CHEAP_STEPS)
        status[stalled & ~blown & (not fixed)] = int(Status.STALLED)
    met = c.best_residual * MARGIN <= c.tolerance
    c.finish(status >= 0, xp.where(met, int(Status.CONVERGED), status))
