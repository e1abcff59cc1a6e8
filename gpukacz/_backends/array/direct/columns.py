"""The matrices [A; C; damp I], each column scaled by a power of two to a largest entry near 1."""

from __future__ import annotations

from collections.abc import Iterator

from ...._arrays import Array
from ...._numbers import abs2, normaliser, peak, wide
from .inputs import Chunk


class ScaledColumns:
    """`norms`, `units` and `damping` have shape (N, n, 1). A non-finite matrix becomes 0."""

    def __init__(self, p: Chunk) -> None:
        xp = p.xp
        self.p, self.source = p, p.source()
        self.damped = p.problem.damp is not None
        self.height = p.m + self.damped * p.n
        self.fitted = p.problem.m  # the rows before the constraints
        is_fitted = xp.arange(p.m)[:, None] < self.fitted
        own, self.finite = p.damp + xp.zeros((1, 1, p.n)), p.damp >= 0
        for some, block in self.source.blocks():
            own = xp.maximum(own, peak(xp.where(is_fitted[some], wide(block), 0), 1))
            self.finite &= xp.isfinite(block).all(axis=(1, 2), keepdims=True)
        own = xp.where(self.finite, own, 0)
        self.largest = xp.where(peak(own, 2) > 0, peak(own, 2), 1)
        self.scales = xp.where(own > 0, normaliser(own), normaliser(self.largest))
        self.units = xp.clip(self.scales / normaliser(self.largest), 1, 2.0**1000).swapaxes(1, 2)
        # A constraint is scaled to the size of the other rows.
        self.row_scales = xp.ones((len(own), p.m, 1))
        if self.fitted < p.m:
            sizes = peak(p.c * self.scales, 2)
            self.row_scales[:, self.fitted :] = xp.where(sizes > 0, normaliser(sizes), 1)
        self.row_weights = xp.concatenate(
            [p.row_weights, xp.ones((len(p.row_weights), self.height - p.m, 1))], axis=1
        )
        self.fitted_weights = p.row_weights * is_fitted
        self.damping = (self.scales * p.damp).swapaxes(1, 2)
        squares: Array = sum(
            (self.row_weights[:, s] * abs2(block)).sum(axis=1) for s, block in self.blocks()
        )
        self.norms = squares[:, :, None] ** 0.5

    def blocks(self) -> Iterator[tuple[slice, Array]]:
        """The rows of A, and then those of the damping."""
        p = self.p
        for some, block in self.source.blocks(4 * p.n):
            yield (
                some,
                p.xp.where(self.finite, wide(block) * self.scales * self.row_scales[:, some], 0),
            )
        if self.damped:
            yield slice(p.m, self.height), self.damping * p.xp.eye(p.n, dtype=p.b.dtype)
