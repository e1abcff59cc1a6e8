"""Least squares by sweeps, as a loop over its phases."""

from __future__ import annotations

from ....._headers import constant
from ....._numbers import norm
from ....._result import Status
from ..per_chain import joined
from .chains import LstsqChains
from .columns import Fit, Probe
from .rows import RowSweeps, is_negligible

__all__ = ["LstsqChains", "lstsq"]

SHRINKAGE, STRAYED = constant("kShrinkage"), constant("kStrayed")


def lstsq(c: LstsqChains) -> None:
    if c.m < c.n and not c.bounded and not c.stage.fixed_length:
        c = _rows_first(c)
    probes = c.m >= c.n
    while len(c):
        c = Fit(c).run()
        _finish_least_norms(c)
        if probes and len(c):
            c, probes = Probe(c).run(), False
        c = RowSweeps(c, solves=False).run()


def _rows_first(c: LstsqChains) -> LstsqChains:
    waits = ((c.damp > 0) & (c.has_x0)) | (c.b_norm <= c.tolerance)
    waits |= c.out_of_sweeps | c.monitor.stop
    return joined([c.subset(waits), RowSweeps(c.subset(~waits), solves=True).run()])


def _finish_least_norms(c: LstsqChains) -> None:
    """Of chains that have converged, keeps those whose x may have a part in the null space."""
    is_unique = c.damp.astype(float) ** 2 > c.stage.rtol * c.mean_squared_norm
    distance, c.x_norm = norm(c.x - c.start), norm(c.x)
    is_least = c.solved_by_rows | is_unique | is_negligible(c, distance) | (c.bounded or not c.m)
    settled = is_least | (distance > c.distance / SHRINKAGE)
    strayed = ~is_least & (distance / STRAYED > c.least_distance) & (c.m < c.n)
    c.distance = distance
    c.report(settled, c.xp.where(strayed, int(Status.STALLED), int(Status.CONVERGED)))
    c.keep(~settled)
