"""`rk` one sweep at a time: on a parallel beam, or with a prior between the sweeps."""

from __future__ import annotations

import itertools
import math
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from .. import _engine
from .._arrays import Array, module_of, to_numpy
from .._checks import default_threads
from .._engine import Solved
from .._headers import constant
from .._monitor import Monitor
from .._outputs import Outputs, check_size
from .._problem.call import Settings
from .._problem.problem import Problem
from .._result import Status
from .._stage import Stage
from .sweepers import BeamSweeper, StoredSweeper, Sweeper, projector_of

NORM_MARGIN = constant("kNormMargin")
PATIENCE, PROGRESS = int(constant("kChecksWithoutProgress")), constant("kLeastProgress")


class _Loop:
    def __init__(self, stage: Stage, settings: Settings, out: Outputs, monitor: Monitor) -> None:
        self.stage, self.prior, self.out, self.monitor = stage, settings.prior, out, monitor
        self.lock, self.finished, self.steps = threading.Lock(), 0, 0

    def with_prior(self, x: Array) -> Array:
        assert self.prior
        with self.lock:  # the caller's function need not be safe for threads
            found = self.prior(x)
        if getattr(found, "shape", None) != x.shape:
            raise ValueError(
                f"prior must return shape {x.shape}, got {getattr(found, 'shape', found)}"
            )
        return module_of(x).asarray(found)

    def run(self, sweeper: Sweeper, start: int) -> None:
        stage, count, m = self.stage, len(sweeper.b_norm), sweeper.problem.m
        part, b_norm = Outputs.empty(stage, count, np), sweeper.b_norm
        found, pending, best = part.arrays, np.ones(count, bool), np.full(count, np.inf)
        found["x"], found["rank"][...] = sweeper.x(), -1
        found["condition"][...] = found["error"][...] = np.nan
        atol = sweeper.atols if sweeper.atols is not None else stage.atol
        enough, idle = np.maximum(stage.rtol * b_norm, atol) / NORM_MARGIN, np.zeros(count)
        every = math.ceil(stage.check_every) or (
            1 if stage.history or not stage.fixed_length else np.inf
        )
        for turn in itertools.count():
            sweeps = min(turn, stage.max_sweeps)
            is_last = sweeps == stage.max_sweeps or self.monitor.stop
            if is_last or turn % every == 0:
                r_norm = sweeper.residual_norms() if turn or sweeper.has_start else b_norm
                improves = r_norm < (1 - PROGRESS) * best
                best, idle = np.where(improves, r_norm, best), np.where(improves, 0, idle + 1)
                residual = np.where(sweeper.is_finite, r_norm / (b_norm + (b_norm == 0)), np.nan)
                if stage.history:
                    part.add_points(np.flatnonzero(pending), sweeps, residual[pending])
                ends = {
                    Status.NONFINITE_INPUT: ~sweeper.is_finite,
                    Status.CONVERGED: r_norm <= enough,
                    Status.DIVERGED: ~np.isfinite(r_norm),
                    Status.STOPPED: self.monitor.stop,
                    Status.MAX_SWEEPS: is_last,
                    Status.STALLED: (idle >= PATIENCE) & (not stage.fixed_length),
                }
                before = pending.copy()
                for status, is_met in ends.items():
                    found["status"][pending & is_met] = status
                    pending &= np.logical_not(is_met)
                if (done := before & ~pending).any():
                    found["residual"][done], found["sweeps"][done] = residual[done], sweeps
                    found["steps"][done] = int(sweeps * m)
                    if turn:
                        at = module_of(found["x"]).asarray(done & np.isfinite(residual))
                        found["x"][at] = sweeper.x()[at]
                self.report(int(done.sum()), 0)
                if not pending.any():
                    break
            sweeper.sweep(turn, min(1, stage.max_sweeps - turn))
            if self.prior:
                sweeper.restart(self.with_prior(sweeper.x()))
            self.report(0, m * int(pending.sum()))
        self.monitor.saw_failure |= bool(to_numpy(found["status"]).any())
        self.out.put(start, part)

    def report(self, finished: int, steps: int) -> None:
        with self.lock:
            self.finished, self.steps = self.finished + finished, self.steps + steps
            self.monitor.launched(self.finished, self.steps)


def solve(problem: Problem, settings: Settings, xp: Any, monitor: Monitor) -> Solved:
    plain = settings._replace(prior=None)
    backend, (stage, *_), *_ = _engine.planned(problem, plain, xp)
    check_size(stage)
    out = Outputs.empty(stage, problem.chains, xp)
    out.arrays["x"] = (
        out.arrays["x"]
        if problem.x_dtype == problem.dtype
        else xp.empty((problem.chains, problem.n), problem.x_dtype)
    )
    loop = _Loop(stage, settings, out, monitor)
    if problem.chains and problem.a.has_rows:
        with np.errstate(all="ignore"):
            loop.run(StoredSweeper(problem, plain, xp), 0)
    elif problem.chains:
        _in_groups(loop, problem, backend.name, stage.threads or default_threads())
    return Solved(out, stage, backend.name)


def _in_groups(loop: _Loop, problem: Problem, backend: str, threads: int) -> None:
    """The slices of a group have one order of views. With enough groups, each has one thread."""
    projector = projector_of(
        problem, backend, problem.chains if problem.seed.is_shared else 1, threads
    )
    starts = range(0, problem.chains, projector.width)

    def run(start: int) -> None:
        group = problem.select(np.arange(start, min(start + projector.width, problem.chains)))
        with np.errstate(all="ignore"):
            loop.run(BeamSweeper(group, loop.stage, projector), start)

    if backend != "cpu" or len(starts) < threads or threads == 1:
        for start in starts:
            run(start)
        return
    projector.threads, pool = 1, ThreadPoolExecutor(threads)
    try:
        list(pool.map(run, starts))
    except BaseException:
        loop.monitor.stop = True
        raise
    finally:
        pool.shutdown(cancel_futures=True)
