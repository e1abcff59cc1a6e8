"""Sparse Kaczmarz: the steps move z, and x is z shrunk towards 0."""

from __future__ import annotations

from ...order import SHUFFLE
from ..method import Method
from ..steps import Tally, project
from ..system import Chains


class Bregman(Method):
    def __init__(self, c: Chains) -> None:
        super().__init__(c)
        self.z, self.l1 = (
            c.zeros(c.n),
            c.to_chain(self.xp.full((len(c), 1), self.options["l1"], c.real)),
        )

    def run(self, c: Chains, sweep: int, span: range, tally: Tally) -> None:
        xp = self.xp
        for i, row in c.visit(c.rows, SHUFFLE, sweep, span):
            row.add(self.z, row.along(project(row, i, c.x, c.b[i], tally)))
            size = xp.abs(z := row.get(self.z))
            row.put(c.x, xp.where(size > self.l1, z - self.l1 * (z / size), 0))


METHOD = Bregman
