"""Problem → plan → stages, each on the chains that the ones before have left."""

from __future__ import annotations

import functools
import operator
from typing import Any, NamedTuple

import numpy as np

from . import _backends, _plan
from ._arrays import Array, module_of, to_numpy
from ._backends import Backend
from ._backends.native import cpu
from ._gpu import import_cupy
from ._matrices import Csr
from ._matrices.operator import Operator
from ._matrices.sparsity import analyse
from ._methods import BANDS, DIRECT, GRAM, LSMR, PRODUCTS
from ._monitor import Monitor
from ._outputs import Outputs, check_size
from ._problem.build import make_problem
from ._problem.call import Arrays, Settings
from ._problem.problem import Form, Problem
from ._problem.transforms import stacked, with_weights_applied, without_nan
from ._result import Status
from ._stage import HANDED_ON, Machine, Stage, Start

SMALL_ENTRIES = 1 << 13


class Solved(NamedTuple):
    out: Outputs
    first: Stage
    backend: str


def _as_solved(given: Problem, settings: Settings) -> Problem:
    if not given.a.has_rows or settings.recipe is LSMR:
        return given
    return stacked(given, settings.least_squares or settings.wants_direct)


def _in_csr(given: Problem, problem: Problem, settings: Settings) -> Problem | None:
    """`problem` with a sparse matrix, if it is mostly zeros."""
    if (a := given.a.as_sparse()) is None or not a.stored:
        return None
    return problem if a is given.a else _as_solved(given._replace(a=a), settings)


def first_stage(given: Problem, settings: Settings) -> Stage:
    """On a machine that is not known yet. Raises if there is no route."""
    return _plan.plan(given.form, _as_solved(given, settings).form, settings, Machine("cpu", 32))[0]


class Planned(NamedTuple):
    backend: Backend
    stages: tuple[Stage, ...]
    problems: dict[str, Problem]  # by the names that Stage.reads has
    is_trial: bool = False  # the chains that it leaves need another plan


def planned(given: Problem, settings: Settings, xp: Any, may_try: bool = False) -> Planned:
    problem = _as_solved(given, settings)
    form, problems = problem.form, dict(given=given, stacked=problem, sparse=problem)
    settings = settings._replace(callback=None) if settings.callback else settings
    if settings.backend == "auto":
        backend = _backends.best(_plan.prefers_gpu(form, settings, xp is not np))
    else:
        backend = _backends.choose(settings.backend)
    if may_try and (trial := _plan.trial_on_operator(form, settings)):
        trial = _plan.with_kernel(trial._replace(data_rows=form.m), form, backend.machine())
        return Planned(backend, (trial,), problems, is_trial=True)
    sparse = None
    if _plan.may_use_sparsity(form, settings) and (own := _in_csr(given, problem, settings)):
        csr = own.a
        assert isinstance(csr, Csr)
        if may_try and (trial := _plan.trial_on_pattern(form, csr, settings, backend.machine())):
            return Planned(backend, (trial._replace(data_rows=given.m),), problems, is_trial=True)
        sparsity, places = csr.kept.get("sparsity", lambda: analyse(csr.pattern))
        problems["sparse"], sparse = own._replace(places=places), (own.form, sparsity)
    given_form = form if problem is given else given.form
    return Planned(
        backend, _plan.plan(given_form, form, settings, backend.machine(), sparse), problems
    )


def for_damping(problem: Problem, settings: Settings) -> Settings:
    """The threshold for rank says what the data determines. A damping determines x whatever the
    data's rounding, so only the arithmetic limits it."""
    if settings.rcond is not None or not _is_rounded_to_single(problem):
        return settings
    return settings._replace(rcond=_plan.default_rcond(problem.n, single=False))


def _is_rounded_to_single(problem: Problem) -> bool:
    return problem.dtype.char in "fF" or (isinstance(problem.a, Operator) and problem.a.is_single)


def solve(given: Problem, settings: Settings, xp: Any, monitor: Monitor) -> Solved:
    """The outputs are arrays of the module `xp`."""
    if settings.rcond is not None or not _is_rounded_to_single(given):
        return _solve(given, settings, xp, monitor)
    rcond = _plan.default_rcond(given.n, single=True)
    undamped = settings if given.dtype.char in "fF" else settings._replace(rcond=rcond)
    if not (given.damp and settings.least_squares and given.chains):
        return _solve(given, undamped, xp, monitor)
    if not (is_damped := _damped_chains(given)).any():
        return _solve(given, undamped, xp, monitor)
    solved = _solve(given, for_damping(given, settings), xp, monitor)
    first = solved.first
    is_clear = first.recipe is GRAM and not monitor.saw_failure  # its limit is far below these
    if is_clear or monitor.stop or (given.penalty and is_damped.all()):
        return solved
    condition = to_numpy(solved.out.arrays["condition"])
    is_doubtful = ~is_damped & ~(condition * rcond < 1)
    if not given.penalty:  # a damping below the data's own rounding determines nothing
        is_doubtful |= condition * np.finfo("f").eps >= 1
    if len(doubtful := np.flatnonzero(is_doubtful)):
        quiet, undamped = Monitor(0, False, None), undamped._replace(history=False)
        solved.out.replace(doubtful, _solve(given.select(doubtful), undamped, xp, quiet).out)
        monitor.learn_from(quiet)
    return solved


def _damped_chains(problem: Problem) -> Array:
    """One entry may stand for all."""
    assert problem.damp is not None
    values, index = problem.take(problem.damp, 0, problem.chains)
    is_damped = to_numpy(values) > 0
    return is_damped if index is None else is_damped[to_numpy(index)]


def _solve(given: Problem, settings: Settings, xp: Any, monitor: Monitor) -> Solved:
    backend, stages, problems, is_trial = planned(given, settings, xp, may_try=True)
    problem = problems["stacked"]
    form = problem.form
    check_size(stages[0])
    out = Outputs.empty(stages[0]._replace(form=form), problem.chains, xp)
    if problem.chains:
        run = _Run(backend, out, monitor)
        run.all(problems, stages)
        if is_trial and monitor.saw_failure and not monitor.stop:
            given = run.after_trial(given, settings, xp)
        if monitor.stop and given.a.has_rows and settings.recipe is not LSMR:
            run.stop(
                problem,
                _plan.with_kernel(_plan.plain_sweeps(form, settings), form, backend.machine()),
            )
        monitor.finish()
        if given.penalty:
            _measure_given_rows(given, stages[0], out, run.stacked_chains)
    if problem.lo and form.is_complex:
        out.arrays["x"] = out.arrays["x"].real.copy()
    return Solved(out, stages[0], backend.name)


@functools.lru_cache(64)
def _single_form(shape: tuple[int, int], dtype: np.dtype[Any]) -> Form:
    arrays = Arrays(np.zeros(shape, dtype), np.zeros(shape[0], dtype))
    return make_problem(arrays, Settings(None, True)).form


def solve_single(a: Array, b: Array, settings: Settings) -> Solved | None:
    """A short way to the first stage for one small system, whose call is mostly Python's own work.

    None if the system is not of that kind, or needs a later stage.
    """
    if not (
        a.ndim == 2 and b.shape == a.shape[:1] and a.dtype == b.dtype and 0 < a.size < SMALL_ENTRIES
    ):
        return None
    if not (a.dtype.char in "fdFD" and a.dtype.isnative and a.flags.carray and b.flags.carray):
        return None
    if settings.backend not in ("auto", "cpu") or not _backends.is_open("cpu"):
        return None
    form = _single_form(a.shape, a.dtype)
    first = _plan.plan(form, form, settings, cpu.machine())[0]
    if first.recipe is not GRAM or first.in_arrays:
        return None
    out = Outputs.empty(first, 1, np)
    return Solved(out, first, "cpu") if cpu.run_single(a, b, first, out) else None


def _measure_given_rows(given: Problem, stage: Stage, out: Outputs, chosen: Array | None) -> None:
    """The residual of the `chosen` chains covers the penalty's rows too."""
    if chosen is not None and not len(chosen):
        return
    from ._backends.array.direct.residuals import reported_residual

    xp, arrays = module_of(out.arrays["x"]), out.arrays
    at = slice(None) if chosen is None else xp.asarray(chosen)
    x, status = arrays["x"][at], arrays["status"][at]
    arrays["residual"][at] = reported_residual(xp, given.select(chosen), stage, x, status)
    if stage.history:
        out.end_curves(None)


class _Run:
    def __init__(self, backend: Backend, out: Outputs, monitor: Monitor) -> None:
        self.backend, self.out, self.monitor = backend, out, monitor
        self.stacked_chains: Array | None = ()  # whose residual covers a penalty; None is all
        self.is_settled = False  # no chain is handed on, so there is no need to look for one

    def chains_with(self, *wanted: int) -> Array:
        status = to_numpy(self.out.arrays["status"])
        return np.flatnonzero(functools.reduce(operator.or_, (status == one for one in wanted)))

    def all(
        self, problems: dict[str, Problem], stages: tuple[Stage, ...], is_later: bool = False
    ) -> None:
        earlier: Array | None = None  # the chains of the stage before; None is all
        for index, stage in enumerate(stages):
            problem = problems[stage.reads]
            chosen, own = None, problem
            if stage.recipe is PRODUCTS:
                self.by_products(problem, stage)
                continue
            if index or is_later:
                if not self.monitor.saw_failure and Status.CONVERGED not in stage.takes:
                    break
                if stage.takes == (HANDED_ON,) and self.is_settled:
                    earlier = np.zeros(0, int)
                    continue
                chosen = self.chains_with(*stage.takes)
                if stage.takes != (HANDED_ON,) and earlier is not None:
                    chosen = np.intersect1d(chosen, earlier)  # the others have ended
            elif stage.starts:
                chosen = self.find_starts(problem, stage.starts)
                own = problem._replace(x0=problem.per_chain(self.out.arrays["x"], problem.dtype))
            earlier = None if stage.starts else chosen
            if count := problem.chains if chosen is None else len(chosen):
                self.monitor.open_stage(count, index + 1 == len(stages))
                if stage.reads == "stacked" and isinstance(self.stacked_chains, tuple):
                    self.stacked_chains = None if stage.starts else chosen
                if stage.takes_guess:
                    own = own.with_rows(guess=self.out.arrays["x"])
                failures = self.monitor.failures
                self.one(own, stage, chosen)
                self.is_settled = HANDED_ON in stage.takes and self.monitor.failures == failures

    def after_trial(self, given: Problem, settings: Settings, xp: Any) -> Problem:
        """Plans and runs the stages for the chains that a trial has left. Returns their problem."""
        takes = _plan.UNFINISHED
        if settings.limits_sweeps:
            takes = tuple(status for status in takes if status != Status.MAX_SWEEPS)
        if not len(self.chains_with(*takes)):
            return given
        if isinstance(given.a, Operator):
            on_gpu = self.backend.name in ("cuda", "cupy")
            given = given._replace(a=given.a.stored_copy(import_cupy() if on_gpu else np))
            settings = settings._replace(recipe=DIRECT, backend=self.backend.name)
        _, stages, problems, _ = planned(given, settings, xp)
        first, *rest = (stage for stage in stages if stage.recipe is not PRODUCTS)
        self.all(problems, (first._replace(takes=takes), *rest), is_later=True)
        return given

    def by_products(self, given: Problem, stage: Stage) -> None:
        from ._backends.array.direct.decompose import decomposition

        self.monitor.open_stage(given.chains, False)
        if not given.a.values.is_shared:
            self.out.clear()
        for member, chosen in given.by_matrix():
            varies = member.weights is not None and not member.weights.is_shared
            found = decomposition(member._replace(weights=None) if varies else member, stage)
            if found is not None and (found.rank == given.n or not varies):
                own = member._replace(
                    decomposition=found, weights=member.weights if varies else None
                )
                self.one(
                    own,
                    stage
                    if found.rank == given.n or stage.in_arrays
                    else stage._replace(layout="panels"),
                    chosen,
                )
                continue
            self.monitor.saw_failure = True
            if chosen is None:
                self.out.clear()
        if self.monitor.saw_failure:  # later stages enter no x where they too fail
            self.out.clear(self.chains_with(HANDED_ON))

    def stop(self, problem: Problem, sweeps: Stage) -> None:
        """Sweeps that are told to stop give the starting point with its true residual."""
        if len(chosen := self.chains_with(HANDED_ON)):
            self.monitor.open_stage(len(chosen), True)
            self.stacked_chains = None
            self.one(problem._replace(c=None, d=None), sweeps, chosen)
            status = self.out.arrays["status"]
            status[module_of(status).asarray(chosen)] = int(Status.STOPPED)

    def one(self, problem: Problem, stage: Stage, chosen: Array | None) -> None:
        """Runs the `chosen` chains, or all, and enters what it finds."""
        out, part, has_curves = self.out, self.out, stage.history
        if chosen is not None or stage.in_double:
            problem = (problem.in_double() if stage.in_double else problem).select(chosen)
            stage = stage._replace(history=False)
        if chosen is not None:
            part = Outputs.empty(stage, problem.chains, module_of(out.arrays["x"]))
        if stage.recipe is LSMR:
            problem = without_nan(problem)
        elif problem.weights and not stage.recipe.is_direct:
            problem = with_weights_applied(problem, problem.weights)
        counts_lost_rank = self.backend.name == "cuda" and not stage.in_arrays
        if stage.recipe.is_direct and stage.recipe not in (GRAM, *BANDS) and not counts_lost_rank:
            self.monitor.may_lose_rank |= (
                not problem.decomposition
                or problem.omits_nan
                or problem.weights is not None
                or problem.decomposition.rank < problem.n
            )
        self.monitor.may_lose_rank |= stage.bounds_error
        run = self.backend.run_in_arrays if stage.in_arrays else self.backend.run
        run(problem, stage, part, self.monitor)
        if chosen is not None:
            out.merge(chosen, part, keeps_better=not stage.least_squares)
        if has_curves and (stage.recipe.is_direct or chosen is not None):
            out.end_curves(chosen)

    def find_starts(self, problem: Problem, starts: tuple[Start, ...]) -> Array | None:
        """Leaves in x each chain's first fit to a sample, or else 0.

        Returns the chains that go on, or None if all do and have no steps to carry over.
        """
        arrays, monitor = self.out.arrays, self.monitor
        lacking: Array = None
        going_on: Array = None if starts[0].fit.recipe.is_direct else np.arange(problem.chains)
        for step, fit in starts:
            monitor.open_stage(problem.chains, False, is_sample=not fit.sample_step)
            self.one(problem if fit.sample_step else problem.sample(step), fit, lacking)
            if fit.sample_step:
                going_on = (
                    self.chains_with(HANDED_ON, Status.STALLED) if monitor.saw_failure else ()
                )
            lacking = self.chains_with(HANDED_ON) if monitor.saw_failure else ()
            if monitor.stop or not len(lacking):
                break
        if len(lacking):
            arrays["x"][arrays["status"] == HANDED_ON] = 0
        if going_on is not None and len(going_on):
            xp = module_of(arrays["x"])
            at = xp.asarray(going_on)
            arrays["x"][at[~xp.isfinite(arrays["x"][at]).all(axis=1)]] = 0
            arrays["residual"][at], arrays["sweeps"][at] = np.inf, arrays["steps"][at] / problem.m
        return going_on
