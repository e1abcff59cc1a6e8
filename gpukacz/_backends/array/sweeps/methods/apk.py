"""Kaczmarz with a diagonal preconditioner that is fitted to earlier iterates."""

from __future__ import annotations

from ....._arrays import Array
from ....._headers import constant
from ....._numbers import abs2
from ...order import SHUFFLE, WEIGHTED
from ..method import Method, Wishes
from ..rows import usable
from ..steps import Tally
from ..system import Chains

LEAST_SCALE = constant("kLeastApkScale")


class Apk(Method):
    def __init__(self, c: Chains) -> None:
        super().__init__(c)
        self.cumulative, self.interval = self.cumulative_weights(c), int(self.options["interval"])
        self.scales: Array = c.zeros(c.n).real + 1
        self.past, self.fit, self.energy = c.zeros(c.n), 0 * self.scales, 0 * self.scales
        self.lengths, self.fit_is_sound = c.zeros(c.m), c.full(False)

    def stage(self, sweep: int) -> int:
        """Negative in a sampled sweep, 0 in the recorded one, 1 in the replay."""
        return sweep % (self.interval + 2) - self.interval

    def run(self, c: Chains, sweep: int, span: range, tally: Tally) -> None:
        stage = self.stage(sweep)
        order = (WEIGHTED, sweep) if stage < 0 else (SHUFFLE, sweep - stage)
        for k, (i, row) in enumerate(c.visit(c.rows, *order, span, self.cumulative)):
            r, scales = c.b[i] - row.dot(c.x), row.get(self.scales)
            tally.misfit += abs2(r)
            row.add(c.x, scales * row.along(length := row.length_for(r, scales)))
            if stage == 0:
                self.lengths[i] = length
            elif stage == 1:
                u = row.along(row.length_for(usable(self.xp, row.weight(scales)) * self.lengths[i]))
                if span.start + k > 0:
                    row.add(self.fit, (u.conj() * (row.get(c.x) - row.get(self.past))).real)
                    row.add(self.energy, abs2(u))
                row.add(self.past, scales * row.along(self.lengths[i]))

    def end_segment(
        self, c: Chains, sweep: int, segment: range, tally: Tally, failed: Array
    ) -> Wishes:
        xp = self.xp
        if segment.stop == c.m and self.stage(sweep + 1) == 0:
            self.past, self.fit, self.energy = c.x.copy(), 0 * self.scales, 0 * self.scales
            self.fit_is_sound = c.full(True)
        elif segment.stop == c.m and self.stage(sweep) == 1:
            mean = self.energy.sum(axis=1, keepdims=True) / max(c.n, 1)
            alpha = usable(xp, self.options["alpha"] * mean)
            fitted = xp.fmax((self.fit + alpha) / (self.energy + alpha), LEAST_SCALE)
            self.scales = xp.where((alpha > 0) & self.fit_is_sound[:, None], fitted, self.scales)
            self.cumulative = xp.cumsum(c.rows.weights(c.item, self.scales), axis=1)
        return Wishes()

    def recover(self, c: Chains, mask: Array) -> None:
        self.scales[mask], self.fit_is_sound[mask] = 1, False
        self.cumulative[mask] = self.cumulative_weights(c)[mask]


METHOD = Apk
