"""The search with its two safeguards, the alarm and the correction; and row sweeps that use it."""

from __future__ import annotations

from ...._arrays import Array
from ...._headers import by_precision, constant
from ...._numbers import HUGE
from ..order import SHUFFLE
from .directions import Directions
from .per_chain import PerChain
from .steps import Tally, project
from .system import Chains

FIRST_ALARM, ALARM_GROWTH = constant("kFirstAlarm"), constant("kAlarmGrowth")
LONG_STEP = by_precision("kLongStep")


class Search(PerChain):
    def __init__(self, c: Chains, v: Array, inner_length: int, corrects_on_demand: bool) -> None:
        self.xp, self.long_step = c.xp, LONG_STEP[c.stage.single]
        self.v, self.origin, self.anchor = v, v.copy(), v.copy()
        self.directions = Directions(c, v.shape[1], inner_length)
        self.lowest = c.full(HUGE)  # the least gain for each step since the last reset
        self.on_demand, self.corrects = corrects_on_demand, c.full(False)

    def reset(self, mask: Array) -> None:
        self.directions.forget(mask)
        self.lowest[mask], self.origin[mask], self.anchor[mask] = HUGE, self.v[mask], self.v[mask]

    def advance(
        self, active: Array, d: Array, gain: Array, steps: int, whole_sweep: bool, failed: Array
    ) -> tuple[Array, Array]:
        """After a run that moved v by d. Returns who retreated, and who found no new direction."""
        xp, v, level = self.xp, self.v, gain / steps
        alarmed = active & ~(level / (FIRST_ALARM * ALARM_GROWTH**failed) <= self.lowest)
        retreats = alarmed & (~xp.isfinite(level) | whole_sweep)
        v[retreats] = self.anchor[retreats]
        is_lowest = alarmed | (active & (level < self.lowest))
        self.anchor[is_lowest] = v[is_lowest]
        self.lowest = xp.where(alarmed, HUGE, xp.where(is_lowest, level, self.lowest))
        self.directions.forget(alarmed)

        found, calm = self.directions.propose(d, gain), active & ~alarmed
        too_long = (
            calm & found.moves & (found.step > self.long_step) & ~self.corrects & self.on_demand
        )
        v[too_long], self.corrects[too_long] = self.origin[too_long], True
        self.directions.accept(calm & ~too_long, found, v, self.origin)
        return retreats, calm & ~found.moves & whole_sweep


class RowSearch(Search):
    """Shuffled row sweeps on [A, damp I] v = target. Without damping, v has no slack."""

    def __init__(self, c: Chains, x: Array, target: Array, damped: bool) -> None:
        v = c.xp.concatenate([x, c.zeros(damped * c.m)], axis=1)
        super().__init__(c, v, v.shape[1], corrects_on_demand=True)
        self.target, self.damped = target, damped
        self.open_run(c)

    def open_run(self, c: Chains) -> None:
        """A run moves `stepped` towards `aim`: v itself, or a correction to it."""
        corrects, v = self.corrects, self.v
        self.origin, self.aim = v.copy(), self.target
        self.stepped: Array = self.xp.where(corrects[:, None], 0, v)
        if bool(corrects.any()):
            r = c.rows.residual(c.item[corrects], v[corrects, : c.n], self.target[corrects])
            self.aim = self.target.copy()
            self.aim[corrects] = r.astype(c.dtype)
            if self.damped:
                self.aim[corrects] -= (c.damp[:, None] * v[:, c.n :])[corrects]

    def run(self, c: Chains, sweep: int, span: range, tally: Tally) -> None:
        x, slack = self.stepped[:, : c.n], self.stepped[:, c.n :] if self.damped else None
        for i, row in c.visit(c.rows, SHUFFLE, sweep, span):
            project(row, i, x, self.aim[i], tally, damp=c.damp, slack=slack)
        self.v = self.xp.where(self.corrects[:, None], self.origin, self.stepped)

    def close_run(self) -> Array:
        """Leaves v where the steps took it, and returns d."""
        corrects = self.corrects[:, None]
        self.v = self.xp.where(corrects, self.origin + self.stepped, self.stepped)
        return self.xp.where(corrects, self.stepped, self.stepped - self.origin)

    def go_on(self, c: Chains, gave_up: Array) -> None:
        """A search that gave up starts afresh, with corrections."""
        self.reset(gave_up)
        self.corrects |= gave_up
        self.open_run(c)
