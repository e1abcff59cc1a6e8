"""Accelerated randomized Kaczmarz (Liu and Wright)."""

from __future__ import annotations

from ....._arrays import Array
from ....._headers import constant
from ....._numbers import norm
from ...order import UNIFORM
from ..method import Method, Wishes
from ..rows import reciprocal
from ..steps import Tally, project
from ..stopping import PROGRESS
from ..system import Chains

FIRST_LOOK, SECOND_LOOK = int(constant("kArkFirstLook")), int(constant("kArkSecondLook"))
LEAST_RATIO, LEAST_LAMBDA = constant("kLeastArkRatio"), constant("kLeastArkLambda")


class Ark(Method):
    def __init__(self, c: Chains) -> None:
        super().__init__(c)
        self.burning_in, self.look = self.options["known_lambda"] < 0, 0
        self.first_residual = c.full(0.0)
        self.accelerate(c, c.full(float(self.options["known_lambda"])))

    def accelerate(self, c: Chains, lam: Array) -> None:
        self.lam, self.gamma, self.v = self.xp.minimum(lam, c.m / 2), c.full(0.0), c.x.copy()

    def run(self, c: Chains, sweep: int, span: range, tally: Tally) -> None:
        m, lam = c.m, self.lam
        for i, row in c.visit(c.rows, UNIFORM, sweep, span):
            if self.burning_in:
                project(row, i, c.x, c.b[i], tally)
                continue
            half = (1 - lam * self.gamma**2) / (2 * m)
            self.gamma = gamma = half + (half**2 + self.gamma**2) ** 0.5
            alpha = (m - gamma * lam) / (gamma * (m * m - lam))
            c.x += alpha.astype(c.real)[:, None] * (self.v - c.x)
            self.v = c.x + (1 - gamma * lam / m).astype(c.real)[:, None] * (self.v - c.x)
            length = project(row, i, c.x, c.b[i], tally)
            row.add(self.v, row.along(gamma.astype(c.real) * length))

    def end_segment(
        self, c: Chains, sweep: int, segment: range, tally: Tally, failed: Array
    ) -> Wishes:
        looks = self.burning_in and segment.stop == c.m and sweep + 1 in (FIRST_LOOK, SECOND_LOOK)
        self.look = looks * (sweep + 1)
        return Wishes(observe=looks)

    def judged_norm(self, c: Chains, mask: Array, residuals: Array, size: Array) -> Array:
        xp, look, self.look = self.xp, self.look, 0
        if look:
            unit_residual = norm(reciprocal(xp, c.rows.weights(c.item)) ** 0.5 * residuals)
            if look == FIRST_LOOK:
                self.first_residual = unit_residual
            else:
                ratio = xp.maximum(
                    xp.fmin(unit_residual / self.first_residual, PROGRESS), LEAST_RATIO
                )
                steps = (SECOND_LOOK - FIRST_LOOK) * c.m
                self.accelerate(c, -c.m * xp.expm1(xp.log(ratio) / (2 * steps)))
                self.burning_in = False
        return size

    def recover(self, c: Chains, mask: Array) -> None:
        larger = self.xp.clip(4 * self.lam, LEAST_LAMBDA, c.m / 2)
        self.lam[mask], self.gamma[mask], self.v[mask] = larger[mask], 0, c.x[mask]


METHOD = Ark
