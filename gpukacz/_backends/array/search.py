"""The history search; kernels/search.h explains it."""

from __future__ import annotations

from ..._arrays import Array
from .chains import HUGE, Chains
from .rows import usable

FIRST_ALARM, ALARM_GROWTH = 1e4, 1e3


def open_search(c: Chains, v: Array) -> None:
    c.origin, c.anchor = v.copy(), v.copy()
    c.directions = c.xp.zeros((len(c), 1, v.view(c.real).shape[1]), c.real)
    c.added, c.lowest = c.full(0), c.full(HUGE)


def _forget(c: Chains, mask: Array) -> None:
    c.directions[mask], c.added[mask] = 0, 0


def reset_search(c: Chains, v: Array, mask: Array) -> None:
    _forget(c, mask)
    c.lowest[mask], c.origin[mask], c.anchor[mask] = HUGE, v[mask], v[mask]


def advance(
    c: Chains,
    v: Array,
    measured: int,
    gain: Array,
    steps: int,
    whole_sweep: bool,
    active: Array,
    lenience: Array = 0,
) -> Array:
    """Moves v in place, and returns which chains went back to their anchor."""
    xp, level = c.xp, gain / steps
    alarmed = active & ~(level / (FIRST_ALARM * ALARM_GROWTH ** (c.strikes + lenience)) <= c.lowest)
    retreat = alarmed & (~xp.isfinite(level) | whole_sweep)
    v[retreat] = c.anchor[retreat]
    lower = alarmed | (active & (level < c.lowest))
    c.anchor[lower] = v[lower]
    c.lowest = xp.where(alarmed, HUGE, xp.where(lower, level, c.lowest))

    seen = slice(measured * (v.itemsize // c.real.itemsize))
    q = (v - c.origin).view(c.real)
    dd = (q[:, seen] ** 2).sum(axis=1)
    for _ in range(2):
        dots = c.directions[:, :, seen] @ q[:, seen, None]
        q = q - (dots.swapaxes(1, 2) @ c.directions)[:, 0]
    qq = (q[:, seen] ** 2).sum(axis=1)
    moves = active & ~alarmed & (qq > 64 * c.eps * dd) & (usable(xp, qq) > 0)
    _forget(c, active & ~moves)
    step = (gain.astype(c.real) + dd) / (2 * qq)
    v[moves] = (c.origin + (step[:, None] * q).view(c.dtype))[moves]

    place, room = c.added % c.job.depth, c.directions.shape[1]
    if int(place.max()) >= room:
        more = xp.zeros((len(c), min(room, c.job.depth - room), q.shape[1]), c.real)
        c.directions = xp.concatenate([c.directions, more], axis=1)
    c.directions[xp.arange(len(c))[moves], place[moves]] = (q / qq[:, None] ** 0.5)[moves]
    c.added += moves
    return retreat
