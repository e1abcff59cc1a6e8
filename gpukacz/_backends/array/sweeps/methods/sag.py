"""The stochastic average gradient, alone or followed by a projection."""

from __future__ import annotations

from ....._arrays import Array
from ....._headers import constant
from ....._numbers import abs2
from ...order import WEIGHTED
from ..method import Method
from ..steps import Tally
from ..system import Chains

LARGEST_STEP = constant("kLargestSagStep")


class Sag(Method):
    def __init__(self, c: Chains) -> None:
        super().__init__(c)
        self.cumulative = self.cumulative_weights(c)
        total_w = self.cumulative[:, -1:]
        eta = self.xp.where(total_w > 0, self.options["step"] / total_w, 0)
        self.eta: Array = self.xp.minimum(eta, LARGEST_STEP).astype(c.real)
        self.g, self.phi = c.zeros(c.n), c.zeros(c.m)

    def run(self, c: Chains, sweep: int, span: range, tally: Tally) -> None:
        form = c.stage.recipe.name
        for i, row in c.visit(c.rows, WEIGHTED, sweep, span, self.cumulative):
            r = c.b[i] - row.dot(c.x)
            tally.misfit += abs2(r)
            row.add(self.g, row.along(-r - self.phi[i]))
            self.phi[i] = -r
            c.x -= self.eta * self.g
            if form != "sag":
                r = r if form == "sag-rk2" else c.b[i] - row.dot(c.x)
                row.add(c.x, row.along(row.length_for(r)))

    def recover(self, c: Chains, mask: Array) -> None:
        self.eta[mask], self.g[mask], self.phi[mask] = self.eta[mask] / 2, 0, 0


METHOD = Sag
