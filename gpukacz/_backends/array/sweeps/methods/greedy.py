"""Greedy Kaczmarz: each step takes the farthest of a sample of rows."""

from __future__ import annotations

from ....._numbers import abs2
from ...order import CYCLIC, SHUFFLE, draw
from ..method import Method
from ..rows import reciprocal
from ..steps import Tally, project
from ..system import Chains


class Greedy(Method):
    def run(self, c: Chains, sweep: int, span: range, tally: Tally) -> None:
        xp, sample = self.xp, int(min(self.options["sample"], c.m))
        chains, kind, own = xp.arange(len(c)), SHUFFLE if sample < c.m else CYCLIC, Tally(c)
        for position in span:
            rows = draw(xp, kind, c.m, c.seed, sweep * c.m + position, range(sample))
            candidates = c.rows.row(
                xp.broadcast_to(c.item, rows.shape).reshape(-1), rows.reshape(-1)
            )
            x = xp.broadcast_to(c.x, (sample, *c.x.shape)).reshape(-1, c.n)
            r = c.b[chains, rows].reshape(-1) - candidates.dot(x)
            scores = (abs2(r) * reciprocal(xp, candidates.weight())).reshape(rows.shape)
            i = xp.where(scores == scores.max(axis=0), rows, c.m - 1).min(axis=0)
            row, moves = c.rows.row(c.item, i), scores.max(axis=0) > 0
            project(row, (chains, i), c.x, xp.where(moves, c.b[chains, i], row.dot(c.x)), own)
        tally.misfit += own.misfit / sample.bit_length()
        c.count_steps(len(span))


METHOD = Greedy
