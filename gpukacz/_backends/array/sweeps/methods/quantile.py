"""Quantile Kaczmarz: shuffled sweeps that skip the rows that are farthest."""

from __future__ import annotations

from ....._arrays import Array
from ....._headers import constant
from ....._numbers import abs2, norm
from ...order import SHUFFLE
from ..method import Method, Wishes
from ..steps import Tally, project
from ..system import Chains

QUANTILE_MARGIN = constant("kQuantileMargin")


class Quantile(Method):
    judges_start = True

    def __init__(self, c: Chains) -> None:
        super().__init__(c)
        self.squared_norms, self.threshold = c.rows.weights(c.item), c.full(0.0)

    def run(self, c: Chains, sweep: int, span: range, tally: Tally) -> None:
        for i, row in c.visit(c.rows, SHUFFLE, sweep, span):
            ax = row.dot(c.x)
            is_kept = abs2(c.b[i] - ax) <= self.threshold * row.weight()
            project(row, i, c.x, self.xp.where(is_kept, c.b[i], ax), tally)

    def end_segment(
        self, c: Chains, sweep: int, segment: range, tally: Tally, failed: Array
    ) -> Wishes:
        return Wishes(judge=segment.stop == c.m)

    def judged_norm(self, c: Chains, mask: Array, residuals: Array, size: Array) -> Array:
        xp, w = self.xp, self.squared_norms
        distances, rows = xp.where(w > 0, abs2(residuals) / w, xp.inf), (w > 0).sum(axis=1)
        # Any n rows can be met, so only more than n say anything about x.
        wanted = xp.maximum(xp.ceil(self.options["q"] * rows), xp.minimum(rows, c.n + 1))
        place = xp.maximum(wanted.astype("int64") - 1, 0)
        threshold = xp.sort(distances, axis=1)[xp.arange(len(c)), place] * QUANTILE_MARGIN
        self.threshold = xp.where(mask, threshold, self.threshold)
        kept = distances <= threshold[:, None]
        misfit = norm(kept * residuals)
        judged = xp.where(misfit == 0, 0, misfit / norm(kept * c.b) * c.b_norm)
        return xp.where(xp.isfinite(size) & (rows > 0), judged, size)


METHOD = Quantile
