"""`quantile` converges on the rows that it keeps. This makes sure that those determine x."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import _engine
from .._arrays import Array, converted, to_numpy
from .._headers import by_precision, constant
from .._monitor import Monitor
from .._numbers import abs2, norm, wide
from .._problem.call import Settings
from .._problem.problem import Problem
from .._problem.transforms import without_nan
from .._result import Status
from .products import rows_of, times

REWEIGHTINGS, UNSEEN = int(constant("kReweightings")), by_precision("kUnseen")


class _Rows:
    """Some chains of a problem, on the host. Each array has a row for each of them."""

    def __init__(self, problem: Problem, settings: Settings, rtol: float, chosen: Array) -> None:
        self.problem, self.chosen = without_nan(problem).select(chosen), chosen
        self.settings = Settings(None, True, backend=settings.backend, threads=settings.threads)
        b, gaps = wide(rows_of(np, self.problem, problem.b)), self.problem.weights
        self.is_used = (
            np.ones(b.shape, bool) if gaps is None else rows_of(np, self.problem, gaps) != 0
        )
        self.b, self.single = np.where(self.is_used, b, 0), problem.dtype.char in "fF"
        atol = rows_of(np, self.problem, problem.atols) if problem.atols else settings.atol
        self.tolerance = np.maximum(rtol * norm(self.b), atol)[:, None]

    def image(self, x: Array) -> Array:
        return np.where(self.is_used, times(np, self.problem, x), 0)

    def residuals(self, x: Array) -> Array:
        return np.abs(self.b - self.image(x))

    def fit(self, b: Array, weights: Array) -> Array:
        problem = self.problem.with_rows(b=b, weights=weights * self.is_used)
        problem = problem._replace(x0=None, atols=None)
        return _engine.solve(problem, self.settings, np, Monitor(0, False, None)).out.arrays["x"]

    def are_determined(self, x: Array) -> Array:
        """Whether the rows that x meets see every direction that A sees."""
        kept = self.residuals(x) <= self.tolerance
        if kept.all():
            return kept.all(axis=1)
        probe = np.random.default_rng(0).standard_normal(x.shape[1]) + 0 * x
        image = self.image(probe)
        unseen = image - self.image(self.fit(image, kept * 1.0))
        return norm(unseen) <= UNSEEN[self.single] * norm(image)

    def least_deviations(self) -> Array:
        """The x that meets most rows of each group, by reweighting towards the least 1-norm."""
        weights, floor = np.ones(self.b.shape), self.tolerance / self.b.shape[1]
        for _ in range(REWEIGHTINGS):
            r = self.residuals(x := self.fit(self.b, weights))
            if (r <= self.tolerance).all():
                return x
            weights = floor / np.maximum(r, floor)
        return self.fit(self.b, (r <= self.tolerance) * 1.0)


def solve(problem: Problem, settings: Settings, xp: Any, monitor: Monitor) -> _engine.Solved:
    solved = _engine.solve(problem, settings, xp, monitor)
    arrays, first = solved.out.arrays, solved.first
    chosen = np.flatnonzero(to_numpy(arrays["status"]) == 0)
    if first.fixed_length or not (len(chosen) and problem.m and problem.n):
        return solved
    with np.errstate(all="ignore"):
        x = to_numpy(arrays["x"])[chosen]
        chosen = chosen[~_Rows(problem, settings, first.rtol, chosen).are_determined(x)]
        if not len(chosen):
            return solved
        rows, at = _Rows(problem, settings, first.rtol, chosen), xp.asarray(chosen)
        r = rows.residuals(x := rows.least_deviations())
        kept = r <= rows.tolerance
        used, met = rows.is_used.sum(axis=1), (kept & rows.is_used).sum(axis=1)
        found = rows.are_determined(x) & (met >= first.recipe.options["q"] * used - 1)
        found &= ((abs2(r) * kept).sum(axis=1, keepdims=True) ** 0.5 <= rows.tolerance)[:, 0]
    arrays["status"][at] = xp.asarray(np.where(found, 0, int(Status.STALLED)).astype("int32"))
    at = xp.asarray(chosen[found])
    arrays["x"][at] = xp.asarray(converted(x[found], problem.dtype))
    arrays["residual"][at] = xp.asarray((norm(r) / norm(rows.b))[found])
    monitor.saw_failure |= not found.all()
    return solved
