"""The row sweeps that give lstsq its least norm; kernels/lstsq/least_norm.h explains them."""

from __future__ import annotations

import math

from ..._arrays import Array
from ..._result import Status
from . import search
from .chains import HUGE, Chains, segments
from .order import SHUFFLE
from .rows import abs2, norm
from .waiting import Waiting

STRIKES, SHORT_ROW_SWEEPS, ROW_PATIENCE, SHRINKAGE, STRAYED = 4, 2, 4, 10, 1 + 1e-4


def _open(c: Chains, y: Array) -> None:
    c.y, c.row_gain, c.arrived, c.stuck = y, c.full(0.0), c.full(False), c.full(False)
    c.open_guards()
    search.open_search(c, c.y, search.ONCE_NEEDED)


def _mean_weight(c: Chains) -> Array:
    return c.weights.sum(axis=1) / max(c.n, 1)


def _residual_goal(c: Chains) -> Array:
    xp, size = c.xp, norm(c.y)
    objective = c.damp * size
    plain = (objective <= c.tolerance / 2) | c.job.default_rtol
    rounding = 2 * c.eps * xp.maximum(c.b_norm, _mean_weight(c) ** 0.5 * size)
    return xp.maximum(xp.where(plain, c.tolerance, c.job.rtol * objective) / 4, rounding)


def _run_segment(c: Chains, sweep: int, segment: range, first: bool) -> None:
    job, steps = c.job, len(segment)
    misfit, gain, shift = c.full(0.0), c.full(0.0), first * c.damp**2
    search.open_run(c, c.y, c.b - c.damp[:, None] * c.y[:, c.n :] if first else c.zeros(c.m))
    y, u = c.stepped[:, : c.n], c.stepped[:, c.n :]
    for i, row in c.visit(c.rows, SHUFFLE, sweep, segment):
        length, w = c.step_length(row, c.aimed[i] - row.dot(y), shift)
        row.add(y, row.along(length))
        if first:
            u[i] += c.damp * length
        misfit, gain = misfit + abs2(w * length), gain + (length.conj() * (w * length)).real
    c.y = search.close_run(c)
    c.sweeps, c.row_gain = c.sweeps + steps / c.m, c.row_gain + gain
    if segment.stop == c.m:
        seen, c.row_gain = (misfit if first else c.row_gain * c.n / c.m) ** 0.5, c.full(0.0)
        if first:
            c.arrived = seen <= _residual_goal(c)
        else:
            c.arrived = seen <= max(job.rtol / 100, 2 * c.eps) * norm(c.y)
        overdue = job.depth >= min(c.m, c.n) and sweep + 1 >= ROW_PATIENCE * job.patience
        c.stuck = c.stalled(c.full(True), seen, sweep + 1) | overdue
    retreated, exhausted = search.advance(
        c, c.y, c.y.shape[1], gain, steps, steps == c.m, ~c.arrived & ~c.stuck
    )
    c.stuck |= c.struck_out(retreated, c.mark, STRIKES)
    search.turn_careful(c, c.y, retreated | exhausted)


def rows_first(c: Chains) -> Chains:
    """Returns all the chains, with x solved where a wide system is consistent."""
    job = c.job
    c.y_norm, c.least_norm, c.untouched = c.full(HUGE), c.full(HUGE), c.full(False)
    if c.m >= c.n or c.bounded or job.fixed_length:
        return c
    waiting = Waiting(c)
    waiting.take(c, ((c.damp > 0) & ("x0" in job.batch.operands)) | (c.b_norm <= c.tolerance))
    _open(c, c.xp.concatenate([c.x, c.zeros(c.m)], axis=1))
    for sweep, segment in segments(c.m, job.segment, SHORT_ROW_SWEEPS):
        waiting.take(c, c.arrived | c.stuck | c.must_end()[0])
        if not len(c):
            break
        scheduled = job.check_every > 0 and sweep % math.ceil(job.check_every) == 0
        observed = c.wants_point() | (scheduled and job.history)
        if bool(observed.any()):
            c.record(observed, norm(c.measure(observed)))
        _run_segment(c, sweep, segment, first=True)
        c.x = c.xp.where((c.stuck & ~c.arrived & (c.damp == 0))[:, None], c.start, c.y[:, : c.n])
        c.untouched = c.arrived.copy()
    return waiting.chains()


def remove_null_part(c: Chains) -> Chains:
    """Finishes the converged chains that can get no better, and returns the others to polish."""
    job, y = c.job, c.x - c.start
    light = c.damp**2 <= job.rtol * _mean_weight(c)
    c.negligible, size = max(job.rtol, 4 * c.eps) * norm(c.x), norm(y)
    least = (
        c.untouched | ~light | (size <= c.negligible) | (c.bounded or job.fixed_length or not c.m)
    )
    unsure = ~least & (size / STRAYED > c.least_norm) & (c.m < c.n)
    done = least | (size > c.y_norm / SHRINKAGE)
    c.y_norm, c.untouched = size, c.full(False)
    c.finish(done, c.xp.where(unsure, int(Status.STALLED), int(Status.CONVERGED)))
    waiting = Waiting(c)
    _open(c, c.x - c.start)
    for sweep, segment in segments(c.m, job.segment, SHORT_ROW_SWEEPS):
        c.finish(norm(c.y) <= c.negligible, c.full(int(Status.CONVERGED)))
        moved = c.arrived | c.stuck
        c.x[moved] = (c.x - c.y)[moved]
        c.least_norm = norm(c.x - c.start)
        waiting.take(c, moved)
        c.finish(*c.must_end())
        if not len(c):
            break
        _run_segment(c, sweep, segment, first=False)
    return waiting.chains()
