"""For b = 0 the answer is the null vector nearest to x0, but sweeps stop relative to ‖b‖.

So they return 0 at once, and those chains sweep again on A d = −A x0, for x = x0 + d.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arrays import converted, to_numpy
from .._engine import Solved
from .._headers import constant
from .._methods import LSMR
from .._monitor import Monitor
from .._numbers import norm, peak, wide
from .._problem.call import Settings
from .._problem.problem import Problem
from .._problem.transforms import without_nan
from .equality import Solve
from .products import rows_of, times

NEGLIGIBLE = constant("kNegligibleNullPart")


def with_null_space_of_x0(solve: Solve) -> Solve:
    def completed(problem: Problem, settings: Settings, xp: Any, monitor: Monitor) -> Solved:
        solved = solve(problem, settings, xp, monitor)
        first, found = solved.first, solved.out.arrays
        if first.recipe.is_direct or first.recipe is LSMR or first.fixed_length or monitor.stop:
            return solved
        is_zero = (found["status"] == 0) & (found["residual"] == 0)
        is_zero &= found["error"] != found["error"]  # no later stage has judged it
        is_zero &= peak(found["x"], 1)[:, 0] == 0
        if problem.damp:
            is_zero &= rows_of(xp, problem, problem.damp) == 0
        chosen = np.flatnonzero(to_numpy(is_zero))
        if len(chosen) and first.recipe.traits.uses_x0:
            _sweep_again(solve, solved, problem, chosen, settings, xp, monitor)
        return solved

    return completed


def _sweep_again(
    solve: Solve,
    solved: Solved,
    problem: Problem,
    chosen: Any,
    settings: Settings,
    xp: Any,
    monitor: Monitor,
) -> None:
    part = without_nan(problem).select(chosen)
    assert part.x0 is not None
    x0 = rows_of(xp, part, part.x0)
    rows = dict(b=converted(-times(xp, part, x0), part.dtype))
    if part.lo and part.hi:
        rows |= dict(lo=rows_of(xp, part, part.lo) - x0, hi=rows_of(xp, part, part.hi) - x0)
    shifted, quiet = part.with_rows(**rows)._replace(x0=None), Monitor(0, False, None)
    out = solve(shifted, settings._replace(history=False), xp, quiet).out
    monitor.learn_from(quiet)
    found, x = out.arrays, x0.real + out.arrays["x"] if part.lo else x0 + out.arrays["x"]
    # What is left of x0 may be only the tolerance, and then 0 is the better answer.
    has_null_part = norm(x) > NEGLIGIBLE * solved.first.rtol * norm(x0)
    if part.lo and part.hi:
        x = xp.clip(x, rows_of(xp, part, part.lo).real, rows_of(xp, part, part.hi).real)
    found["x"] = xp.where(has_null_part[:, None], x, 0)
    r = times(xp, part, wide(found["x"]))
    if part.weights:
        w = rows_of(xp, part, part.weights).real
        r = xp.where(w > 0, w**0.5 * r, 0)
    found["residual"] = norm(r)
    solved.out.replace(chosen, out)
