"""The history search; kernels/search.h explains it."""

from __future__ import annotations

from ..._arrays import Array
from .chains import HUGE, Chains
from .rows import usable

FIRST_ALARM, ALARM_GROWTH = 1e4, 1e3
LONG_STEP = {4: 1 << 9, 8: 1 << 24}  # by the bytes in a real
NEVER, ONCE_NEEDED, CAREFUL = range(3)


def open_search(c: Chains, v: Array, care: int = NEVER) -> None:
    c.origin, c.anchor = v.copy(), v.copy()
    c.directions = c.xp.zeros((len(c), 1, v.view(c.real).shape[1]), c.real)
    c.added, c.lowest = c.full(0), c.full(HUGE)
    c.care = c.full(care)


def open_run(c: Chains, v: Array, target: Array) -> None:
    """Sets `stepped` and `aimed`, the vector and the right-hand side of a run of row steps."""
    careful = c.care == CAREFUL
    c.origin, c.stepped, c.aimed = v.copy(), c.xp.where(careful[:, None], 0, v), target
    if bool(careful.any()):
        residual = c.rows.residual(c.item[careful], v[careful, : c.n], target[careful])
        c.aimed = target.copy()
        c.aimed[careful] = residual.astype(c.dtype)


def close_run(c: Chains) -> Array:
    """Returns v as the steps have left it."""
    return c.xp.where((c.care == CAREFUL)[:, None], c.origin + c.stepped, c.stepped)


def turn_careful(c: Chains, v: Array, mask: Array) -> None:
    reset_search(c, v, mask)
    c.care[mask] = CAREFUL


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
) -> tuple[Array, Array]:
    """Moves v in place. Returns which chains retreated, and which found no new direction."""
    xp, level = c.xp, gain / steps
    alarmed = active & ~(level / (FIRST_ALARM * ALARM_GROWTH ** (c.strikes + lenience)) <= c.lowest)
    retreat = alarmed & (~xp.isfinite(level) | whole_sweep)
    v[retreat] = c.anchor[retreat]
    lower = alarmed | (active & (level < c.lowest))
    c.anchor[lower] = v[lower]
    c.lowest = xp.where(alarmed, HUGE, xp.where(lower, level, c.lowest))

    seen = slice(measured * (v.itemsize // c.real.itemsize))
    q, careful = v - c.origin, c.care == CAREFUL
    if bool(careful.any()):
        q[careful] = c.stepped[careful]
    q = q.view(c.real)
    dd = (q[:, seen] ** 2).sum(axis=1)
    for _ in range(2):
        dots = c.directions[:, :, seen] @ q[:, seen, None]
        q = q - (dots.swapaxes(1, 2) @ c.directions)[:, 0]
    qq = (q[:, seen] ** 2).sum(axis=1)
    moves = active & ~alarmed & (qq > 64 * c.eps * dd) & (usable(xp, qq) > 0)
    _forget(c, active & ~moves)
    exhausted = active & ~alarmed & ~moves & whole_sweep
    step = (gain.astype(c.real) + dd) / (2 * qq)
    too_long = moves & (step > LONG_STEP[c.real.itemsize]) & (c.care == ONCE_NEEDED)
    v[too_long], c.care[too_long], moves = c.origin[too_long], CAREFUL, moves & ~too_long
    v[moves] = (c.origin + (step[:, None] * q).view(c.dtype))[moves]

    place, room = c.added % c.job.depth, c.directions.shape[1]
    if int(place.max()) >= room:
        more = xp.zeros((len(c), min(room, c.job.depth - room), q.shape[1]), c.real)
        c.directions = xp.concatenate([c.directions, more], axis=1)
    c.directions[xp.arange(len(c))[moves], place[moves]] = (q / qq[:, None] ** 0.5)[moves]
    c.added += moves
    return retreat, exhausted
