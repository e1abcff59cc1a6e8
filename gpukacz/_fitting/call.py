"""One call on arrays that are at hand: arguments → problem → any loop → engine → result."""

from __future__ import annotations

import operator
from collections.abc import Callable

import numpy as np

from .. import _engine
from .._arrays import Home, home_of
from .._errors import ConvergenceError, ConvergenceWarning, RankWarning, warn_caller
from .._gpu import import_cupy, within_memory
from .._monitor import Monitor
from .._problem.build import make_problem
from .._problem.call import Arrays, Settings
from .._problem.problem import Problem
from .._result import Result, failure_report, rank_report
from .._stage import Stage
from . import equality

Warn = Callable[[str, type[Warning]], None]
_ABSENT, _NUMPY = Arrays(None, None)[2:], Home()


def run(arrays: Arrays, settings: Settings, warn: Warn = warn_caller) -> Result:
    is_plain = type(arrays.a) is type(arrays.b) is np.ndarray and all(
        map(operator.is_, arrays[2:], _ABSENT)
    )
    if (
        is_plain
        and not (settings.chooses_damp or settings.loss or settings.prior)
        and not settings.is_watched
        and (solved := _engine.solve_single(arrays.a, arrays.b, settings))
    ):
        return solved.out.result((), "direct", solved.backend, _NUMPY)
    return within_memory(lambda: _run(arrays, settings, warn))


def _run(arrays: Arrays, settings: Settings, warn: Warn) -> Result:
    home = home_of(Arrays._fields, arrays.entries)
    with home.entered():
        problem = make_problem(arrays, settings)
        home.check_holds(problem.dtype)
        if settings.nan_policy == "raise":
            _refuse_nan(problem, arrays)
        xp = np if home.device is None else import_cupy()
        monitor = Monitor(problem.chains, settings.progress, settings.callback)
        try:
            out, first, backend = _loop(problem, settings)(problem, settings, xp, monitor)
        finally:
            monitor.close()
        if first.marks_undetermined:
            out.mark_undetermined()
        result = out.result(problem.shape, first.method, backend, home)
        if settings.on_failure != "ignore":
            _report(result, settings, first, problem, monitor, warn)
    return result


def _report(
    result: Result, settings: Settings, first: Stage, problem: Problem, monitor: Monitor, warn: Warn
) -> None:
    is_tall = (
        problem.m + first.form.constraints >= problem.n or problem.damp or settings.chooses_damp
    )
    is_expected = settings.rcond is not None or settings.undetermined or not is_tall
    if monitor.adjoint_mismatch:
        warn(
            f"A's rmatvec is not the adjoint of its matvec: they differ by "
            f"{monitor.adjoint_mismatch:.2%} on random vectors, so an iteration cannot find x. "
            "For complex data, rmatvec must conjugate",
            ConvergenceWarning,
        )
    if monitor.may_lose_rank and not is_expected and (message := rank_report(result)):
        warn(message, RankWarning)
    if monitor.saw_failure and (
        message := failure_report(result, first.least_squares, fixed_length=first.fixed_length)
    ):
        if settings.on_failure == "raise":
            raise ConvergenceError(message, result)
        warn(message, ConvergenceWarning)


def _loop(problem: Problem, settings: Settings) -> equality.Solve:
    """A function like `_engine.solve`."""
    solve: equality.Solve = _engine.solve
    if settings.chooses_damp:
        from .damping import solve
    elif settings.prior or (problem.a.geometry and settings.would_sweep_a_beam):
        from .sweeping import solve
    elif settings.loss:
        from .robust import solve
    elif settings.recipe and not settings.recipe.traits.uses_every_row:
        from .quantile import solve
    elif problem.x0:
        from .homogeneous import with_null_space_of_x0

        solve = with_null_space_of_x0(solve)
    return equality.with_independent_rows(solve) if problem.c else solve


def _refuse_nan(problem: Problem, arrays: Arrays) -> None:
    for name, given, values in (
        ("A", arrays.a, problem.a.values.array),
        ("b", arrays.b, problem.b.array),
    ):
        values = given.compressed() if isinstance(given, np.ma.MaskedArray) else values
        if values is None:  # b is derived, to fail the chains that have one
            raise ValueError("an option holds a NaN, and nan_policy is 'raise'")
        if values.size and bool((largest := values.max()) != largest):
            raise ValueError(
                f"{name} holds a NaN, and nan_policy is 'raise'; 'omit' would skip those equations"
            )
