"""Bounds. A clipped sweep chooses the free columns, and the search runs on those alone."""

from __future__ import annotations

from ....._arrays import Array
from ....._headers import constant
from ..per_chain import PerChain
from ..search import Search
from .chains import LstsqChains

RELEASE = constant("kRelease")


class Iterate(PerChain):
    """The searched vector is [z | z's damping part | change in x], and x is `base` + change."""

    def __init__(self, c: LstsqChains) -> None:
        self.damping, self.change = slice(c.m, c.m + c.n), slice(c.m + c.n, None)
        self.inner = slice(c.m + c.n)
        self.search = Search(c, c.zeros(c.m + 2 * c.n), c.m + c.n, corrects_on_demand=False)
        self.base, self.is_clipping = c.x.copy(), c.full(False)

    def x(self, c: LstsqChains) -> Array:
        return c.clip(self.base + self.search.v[:, self.change])

    def rebase(self, c: LstsqChains, mask: Array, x: Array) -> None:
        self.base[mask] = c.clip(x)[mask]
        self.search.v[:, self.change][mask] = 0

    def limits(self, c: LstsqChains) -> tuple[Array, Array]:
        """On each column's step length. A step of length t lowers x by t."""
        xp, clipping = c.xp, self.is_clipping[:, None]
        room = xp.where((c.lo < self.base) & (self.base < c.hi), xp.inf, 0).astype(c.real)
        return xp.where(clipping, self.base - c.hi, -room), xp.where(
            clipping, self.base - c.lo, room
        )

    def after_sweep(
        self, c: LstsqChains, wanted: Array, limits: tuple[Array, Array], gain: Array
    ) -> Array:
        """Returns what the sweep would have gained from fixed columns that want to move inward."""
        xp, (least, most), was_clipped = c.xp, limits, self.is_clipping
        inward = xp.where(wanted > 0, self.base > c.lo, self.base < c.hi) & (most == 0)
        pull = (inward * c.weights * wanted**2).sum(axis=1) * ~was_clipped
        landed = xp.where(wanted <= least, c.hi, xp.where(wanted >= most, c.lo, self.base - wanted))
        self.rebase(c, was_clipped, landed)
        changed = was_clipped | self.return_inside(c, ~was_clipped)
        self.search.reset(changed)
        self.is_clipping = ~changed & (pull > RELEASE * gain)
        self.rebase(c, self.is_clipping, self.x(c))
        return pull

    def return_inside(self, c: LstsqChains, mask: Array) -> Array:
        """Where the search crossed a bound: stop at the first, or clip the whole move if better."""
        xp, v, origin = c.xp, self.search.v, self.search.origin
        start, end = self.base + origin[:, self.change], self.base + v[:, self.change]
        excess = end - c.clip(end)
        overshoot = xp.where(excess == 0, 0, xp.fmin(xp.abs(excess / (end - start)), 1))
        worst = overshoot.max(axis=1)[:, None]
        crossed = mask & (worst[:, 0] > 0)
        if bool(crossed.any()):
            image = -c.rows.residual(c.item, excess, 0 * c.b).astype(c.real)
            repair = xp.concatenate([image, c.damp[:, None] * excess], axis=1)
            z, move = v[:, self.inner], (v - origin)[:, self.inner]
            loss, gain = (u.sum(axis=1)[:, None] for u in (repair * (repair + 2 * z), move**2))
            clip_all = loss < worst**2 * gain
            z[crossed] = xp.where(clip_all, z + repair, z - worst * move)[crossed]
            short = end - worst * (end - start)
            self.rebase(c, crossed, xp.where(clip_all | (overshoot >= worst), end, short))
        return crossed
