"""The plain projection, and what a run of steps reports."""

from __future__ import annotations

from typing import Any

from ...._arrays import Array
from ...._numbers import abs2
from .per_chain import PerChain
from .rows import Row, reciprocal, usable
from .system import Chains, Place


class Tally(PerChain):
    def __init__(self, c: Chains) -> None:
        self.misfit = c.full(0.0)  # the sum of |r|², each r as its step found it
        self.gain = c.full(0.0)  # the sum of |r|² / w


def project(
    row: Row,
    i: Place,
    x: Array,
    target: Array,
    tally: Tally,
    relax: float = 1,
    damp: Array = None,
    slack: Array = None,
    limits: tuple[Array, Array] | None = None,
) -> Array:
    """One projection onto row i of [A, damp I] [x; slack] = target.

    Returns the step's length as it was before the `limits`.
    """
    xp: Any = row.xp
    r, w = target - row.dot(x), row.weight()
    if slack is not None:
        r, w = r - damp * slack[i], w + damp**2
    w = usable(xp, w)
    wanted = relax * reciprocal(xp, w) * r
    length = wanted if limits is None else xp.clip(wanted, limits[0][i], limits[1][i])
    row.add(x, row.along(length))
    if slack is not None:
        slack[i] += damp * length
    tally.misfit += abs2(w * length)
    tally.gain += (length.conj() * (w * length)).real
    return wanted
