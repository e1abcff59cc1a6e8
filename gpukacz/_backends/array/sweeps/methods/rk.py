"""Randomized Kaczmarz."""

from __future__ import annotations

from ....._arrays import Array
from ...order import WEIGHTED
from ..method import Method, Wishes
from ..steps import Tally, project
from ..system import Chains


class Rk(Method):
    def __init__(self, c: Chains) -> None:
        super().__init__(c)
        self.kind = int(self.options["order_kind"])
        penalty = c.damp.astype(float)[:, None] ** 2
        self.cumulative = self.cumulative_weights(c, penalty) if self.kind == WEIGHTED else None
        self.slack = c.zeros(c.m) if c.damped else None

    def run(self, c: Chains, sweep: int, span: range, tally: Tally) -> None:
        for i, row in c.visit(c.rows, self.kind, sweep, span, self.cumulative):
            project(row, i, c.x, c.b[i], tally, self.options["relax"], c.damp, self.slack)
            if c.bounded and not c.damped:
                row.put(c.x, self.xp.clip(row.get(c.x).real, row.get(c.lo), row.get(c.hi)))

    def end_segment(
        self, c: Chains, sweep: int, segment: range, tally: Tally, failed: Array
    ) -> Wishes:
        if segment.stop == c.m and c.damped:
            c.x = c.clip(c.x)
        return Wishes()


METHOD = Rk
