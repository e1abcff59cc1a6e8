"""One call on arrays that are at hand: arguments → problem → any loop → engine → result."""

from __future__ import annotations

import operator
from typing import Any

import numpy as np

from .. import _engine
from .._arrays import Home, home_of
from .._gpu import import_cupy
from .._monitor import Monitor
from .._problem.build import make_problem
from .._problem.call import Arrays, Settings
from .._problem.problem import Problem
from .._result import Result, report_failures

_ABSENT, _NUMPY = Arrays(None, None)[2:], Home()


def run(arrays: Arrays, settings: Settings) -> Result:
    is_plain = type(arrays.a) is type(arrays.b) is np.ndarray and all(
        map(operator.is_, arrays[2:], _ABSENT)
    )
    if (
        is_plain
        and _loop(settings) is _engine.solve
        and not settings.is_watched
        and (solved := _engine.solve_single(arrays.a, arrays.b, settings))
    ):
        return solved.out.result((), "direct", solved.backend, _NUMPY)
    home = home_of(Arrays._fields, arrays.entries)
    with home.entered():
        problem = make_problem(arrays, settings)
        home.check_holds(problem.dtype)
        if settings.nan_policy == "raise":
            _refuse_nan(problem)
        xp = np if home.device is None else import_cupy()
        monitor = Monitor(problem.chains, settings.progress, settings.callback)
        try:
            out, first, backend = _loop(settings)(problem, settings, xp, monitor)
        finally:
            monitor.close()
        result = out.result(problem.shape, first.recipe.public_name, backend, home)
        if monitor.saw_failure:
            report_failures(result, settings.on_failure, first.fixed_length, first.least_squares)
    return result


def _loop(settings: Settings) -> Any:
    """A function like `_engine.solve`."""
    if settings.chooses_damp:
        from . import damping

        return damping.solve
    return _engine.solve


def _refuse_nan(problem: Problem) -> None:
    for name, values in ("A", problem.a.values.array), ("b", problem.b.array):
        if values.size and bool((largest := values.max()) != largest):
            raise ValueError(
                f"{name} holds a NaN, and nan_policy is 'raise'; 'omit' would skip those equations"
            )
