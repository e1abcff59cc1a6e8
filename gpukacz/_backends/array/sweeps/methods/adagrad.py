"""Kaczmarz with AdaGrad's diagonal preconditioner, renewed at every step."""

from __future__ import annotations

from ....._arrays import Array
from ....._numbers import abs2
from ...order import WEIGHTED
from ..method import Method
from ..steps import Tally
from ..system import Chains


class AdaGrad(Method):
    def __init__(self, c: Chains) -> None:
        super().__init__(c)
        self.cumulative = self.cumulative_weights(c)
        self.unit: Array = self.xp.nan_to_num((1 / (c.a_scale * c.b_scale)).astype(c.real))[:, None]
        self.squared_gradients: Array = c.zeros(c.n).real.copy()

    def run(self, c: Chains, sweep: int, span: range, tally: Tally) -> None:
        lambda0, zeta = self.options["lambda0"], self.options["zeta"]
        for i, row in c.visit(c.rows, WEIGHTED, sweep, span, self.cumulative):
            r = c.b[i] - row.dot(c.x)
            tally.misfit += abs2(r)
            row.add(self.squared_gradients, abs2(r)[:, None] * abs2(row.a))
            scales = lambda0 + 1 / (zeta + self.unit * row.get(self.squared_gradients) ** 0.5)
            row.add(c.x, scales * row.along(row.length_for(r, scales)))

    def recover(self, c: Chains, mask: Array) -> None:
        self.squared_gradients[mask] = 0


METHOD = AdaGrad
