"""What the phases of lstsq share, and how chains pass from one to the next."""

from __future__ import annotations

from typing import Any

from ....._arrays import Array
from ....._monitor import Monitor
from ....._numbers import HUGE
from ....._problem.problem import Problem
from ....._result import Status
from ....._stage import Stage
from ..per_chain import PerChain, joined
from ..system import Chains


class LstsqChains(Chains):
    def __init__(
        self, xp: Any, problem: Problem, stage: Stage, monitor: Monitor, start: int, stop: int
    ) -> None:
        super().__init__(xp, problem, stage, monitor, start, stop)
        self.adjoint = self.rows.adjoint()
        self.squared_norms = self.adjoint.weights(self.item)  # of the columns
        self.start: Array = xp.where(self.damp[:, None] > 0, 0, self.x)  # x should be nearest to it
        self.solved_by_rows, self.next_check = self.full(False), self.full(stage.check_every)
        # |x|, and |x - x0| before and after its part in the null space was removed
        self.x_norm, self.distance, self.least_distance = (self.full(HUGE) for _ in range(3))

    @property
    def weights(self) -> Array:
        return self.squared_norms + self.damp.astype(float)[:, None] ** 2

    @property
    def mean_squared_norm(self) -> Array:
        return self.squared_norms.sum(axis=1) / max(self.n, 1)

    @property
    def out_of_sweeps(self) -> Array:
        return self.sweeps >= self.stage.max_sweeps

    def check_is_scheduled(self) -> Array:
        due = (self.sweeps >= self.next_check) & (self.stage.check_every > 0)
        self.next_check[due] = self.sweeps[due] + self.stage.check_every
        return due


class Phase(PerChain):
    """Chains that leave a phase unfinished wait, so that they start the next one together."""

    def __init__(self, c: LstsqChains) -> None:
        self.c, self.xp, self.waiting = c, c.xp, [c.subset(c.full(False))]

    def must_end(self) -> Array:
        return self.c.out_of_sweeps | self.c.monitor.stop

    def status_at_end(self) -> Array:
        return self.xp.where(self.c.out_of_sweeps, int(Status.MAX_SWEEPS), int(Status.STOPPED))

    def leave(self, moves_on: Array, ends: Array = False, status: Array = None) -> None:
        ends = ends & ~moves_on
        if bool((moves_on | ends).any()):
            self.c.report(ends, status)
            self.waiting.append(self.c.subset(moves_on))
            self.keep(~(moves_on | ends))

    def moved_on(self) -> LstsqChains:
        return joined(self.waiting)
