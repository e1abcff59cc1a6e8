"""The search of Gearhart and Koshy over the directions of earlier runs."""

from __future__ import annotations

from typing import NamedTuple

from ...._arrays import Array
from ...._headers import constant
from .per_chain import PerChain
from .rows import usable
from .system import Chains

INDEPENDENT = constant("kIndependent")


class Proposal(NamedTuple):
    q: Array  # the part of d that is orthogonal to the kept directions
    qq: Array
    step: Array
    moves: Array  # d holds a new direction


class Directions(PerChain):
    """Complex vectors are searched as real ones. Inner products see the first `inner_length`."""

    def __init__(self, c: Chains, length: int, inner_length: int) -> None:
        parts = c.dtype.itemsize // c.real.itemsize
        self.xp, self.real, self.eps, self.depth = c.xp, c.real, c.eps, c.stage.search.depth
        self.inner = slice(parts * inner_length)
        self.ring: Array = c.xp.zeros((len(c), 1, parts * length), c.real)  # grows as needed
        self.added = c.full(0)

    def forget(self, mask: Array) -> None:
        self.ring[mask], self.added[mask] = 0, 0

    def propose(self, d: Array, gain: Array) -> Proposal:
        q, inner = d.view(self.real), self.inner
        dd = (q[:, inner] ** 2).sum(axis=1)
        for _ in range(2):
            dots = self.ring[:, :, inner] @ q[:, inner, None]
            q = q - (dots.swapaxes(1, 2) @ self.ring)[:, 0]
        qq = (q[:, inner] ** 2).sum(axis=1)
        moves = (qq > INDEPENDENT * self.eps * dd) & (usable(self.xp, qq) > 0)
        return Proposal(q, qq, (gain.astype(self.real) + dd) / (2 * qq), moves)

    def accept(self, mask: Array, found: Proposal, v: Array, origin: Array) -> None:
        xp, moves = self.xp, mask & found.moves
        self.forget(mask & ~moves)
        v[moves] = (origin + (found.step[:, None] * found.q).view(v.dtype))[moves]
        place, (count, room, length) = self.added % self.depth, self.ring.shape
        if int(place.max()) >= room:
            more = xp.zeros((count, min(room, self.depth - room), length), self.real)
            self.ring = xp.concatenate([self.ring, more], axis=1)
        self.ring[xp.arange(count)[moves], place[moves]] = (found.q / found.qq[:, None] ** 0.5)[
            moves
        ]
        self.added += moves
