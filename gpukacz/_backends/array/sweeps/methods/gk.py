"""Shuffled sweeps, with the search of Gearhart and Koshy after each segment."""

from __future__ import annotations

from ....._arrays import Array
from ..method import Method, Wishes
from ..search import RowSearch
from ..steps import Tally
from ..system import Chains


class Gk(Method):
    def __init__(self, c: Chains) -> None:
        super().__init__(c)
        self.search = RowSearch(c, c.x, c.b, c.damped)
        self.show(c)

    def show(self, c: Chains) -> None:
        c.x, self.slack = self.search.v[:, : c.n].copy(), self.search.v[:, c.n :]

    def run(self, c: Chains, sweep: int, span: range, tally: Tally) -> None:
        self.search.run(c, 0 if c.stage.is_start else sweep, span, tally)
        self.show(c)

    def end_segment(
        self, c: Chains, sweep: int, segment: range, tally: Tally, failed: Array
    ) -> Wishes:
        search, steps = self.search, len(segment)
        retreated, exhausted = search.advance(
            c.full(True), search.close_run(), tally.gain, steps, steps == c.m, failed
        )
        search.go_on(c, gave_up := retreated | exhausted)
        self.show(c)
        return Wishes(judge=gave_up, gave_up=gave_up)


METHOD = Gk
