"""The two phases that sweep the rows, and give lstsq its least norm."""

from __future__ import annotations

from ....._arrays import Array
from ....._headers import constant
from ....._numbers import norm
from ....._result import Status
from ..cursor import segments
from ..search import RowSearch
from ..steps import Tally
from ..stopping import FailedRestarts, StallWatch
from .chains import LstsqChains, Phase
from .columns import DRIFT_SHARE, LSTSQ_RESTARTS

SHORT_ROW_SWEEPS, ROW_PATIENCE = int(constant("kShortRowSweeps")), constant("kRowPatience")
NULL_SPACE_AIM = constant("kNullSpaceAim")


def is_negligible(c: LstsqChains, size: Array) -> Array:
    return size <= max(c.stage.rtol, 4 * c.eps) * c.x_norm


class RowSweeps(Phase):
    """If it `solves`, on [A, damp I] y = b from x0; otherwise on A y = 0 from x - x0."""

    def __init__(self, c: LstsqChains, solves: bool) -> None:
        super().__init__(c)
        y, target = (c.x, c.b) if solves else (c.x - c.start, 0 * c.b)
        self.solves, self.search = solves, RowSearch(c, y, target, solves and c.damped)
        self.watch, self.failed_restarts, self.gain = StallWatch(c), FailedRestarts(c), c.full(0.0)

    def goal(self, size: Array) -> Array:
        c, xp, rtol = self.c, self.xp, self.c.stage.rtol
        if not self.solves:
            return max(rtol * NULL_SPACE_AIM, 2 * c.eps) * size
        objective = c.damp * size
        enough = xp.where(objective <= c.tolerance / 2, c.tolerance, rtol * objective)
        rounding = 2 * c.eps * xp.maximum(c.b_norm, c.mean_squared_norm**0.5 * size)
        return xp.maximum(enough / DRIFT_SHARE, rounding)

    def run_segment(self, sweep: int, segment: range) -> tuple[Array, Array]:
        """Returns which chains have arrived, and which are stuck."""
        c, search, plan, steps = self.c, self.search, self.c.stage.search, len(segment)
        search.run(c, sweep, segment, tally := Tally(c))
        d, arrived, stuck = search.close_run(), c.full(False), c.full(False)
        c.sweeps, self.gain = c.sweeps + steps / c.m, self.gain + tally.gain
        if segment.stop == c.m:
            seen, self.gain = (
                (tally.misfit if self.solves else self.gain * c.n / c.m) ** 0.5,
                c.full(0.0),
            )
            arrived = seen <= self.goal(norm(search.v))
            overdue = plan.depth >= min(c.m, c.n) and sweep + 1 >= ROW_PATIENCE * plan.patience
            stuck = (self.watch.stalled(~arrived, seen, sweep + 1) | overdue) & ~arrived
        retreated, exhausted = search.advance(
            ~arrived & ~stuck, d, tally.gain, steps, steps == c.m, self.failed_restarts.count
        )
        search.go_on(c, retreated | exhausted)
        return arrived, stuck | self.failed_restarts.reach(
            LSTSQ_RESTARTS, retreated, self.watch.lowest
        )

    def run(self) -> LstsqChains:
        c, xp = self.c, self.xp
        self.observe(c.full(self.solves))
        for sweep, segment in segments(c.m, c.stage.search.segment, SHORT_ROW_SWEEPS):
            if not len(c):
                break
            arrived, stuck = self.run_segment(sweep, segment)
            y, scheduled = self.search.v[:, : c.n], c.check_is_scheduled()
            if self.solves:
                c.x = xp.where((stuck & (c.damp == 0))[:, None], c.start, y)
                c.solved_by_rows, done = arrived, arrived | stuck | self.must_end()
                self.observe(~done & (scheduled | c.wants_point()))
                self.leave(done)
                continue
            vanished = is_negligible(c, norm(y))
            moves = (arrived | stuck) & ~vanished
            c.x[moves] = (c.x - y)[moves]
            c.least_distance = norm(c.x - c.start)
            status = xp.where(vanished, int(Status.CONVERGED), self.status_at_end())
            self.leave(moves, vanished | self.must_end(), status)
        return self.moved_on()

    def observe(self, mask: Array) -> None:
        if self.c.stage.history and bool(mask.any()):
            self.c.record(mask, norm(self.c.measure(mask)))
