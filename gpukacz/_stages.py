"""Runs the stages of a plan, each on the chains that the ones before have left."""

from __future__ import annotations

import dataclasses
import functools
import operator

import numpy as np

from ._backends import Backend
from ._inputs.arrays import Array, module_of, to_numpy
from ._inputs.transforms import with_weights_applied
from ._job import Job
from ._monitor import Monitor
from ._outputs import HANDED_ON, Outputs
from ._plan import Stage, sweeps_for
from ._result import Status


def run_stages(
    job: Job, stages: list[Stage], backend: Backend, out: Outputs, monitor: Monitor
) -> None:
    status = out.arrays["status"]
    for index, stage in enumerate(stages):
        chosen: Array = None
        if index:
            if not monitor.saw_failure and Status.CONVERGED not in stage.takes:
                break
            chosen = _chains_with(status, stage.takes)
            if not chosen.size:
                continue
        elif stage.starts:
            chosen = _find_starts(job, stage.starts, backend, out, monitor)
            if chosen is not None and not chosen.size:
                break
        monitor.open_stage(
            job.batch.chains if chosen is None else len(chosen), index + 1 == len(stages)
        )
        _run_stage(job, stage, backend, out, monitor, chosen)
    if monitor.stop and len(chosen := _chains_with(status, (HANDED_ON,))):
        # Sweeps that are told to stop give the starting point with its true residual.
        monitor.open_stage(len(chosen), True)
        _run_stage(job, Stage(sweeps_for(job)), backend, out, monitor, chosen)
        status[module_of(status).asarray(chosen)] = int(Status.STOPPED)
    monitor.finish()


def _chains_with(status: Array, wanted: tuple[int, ...]) -> Array:
    status = to_numpy(status)
    return np.flatnonzero(functools.reduce(operator.or_, (status == one for one in wanted)))


def _run_stage(
    job: Job,
    stage: Stage,
    backend: Backend,
    out: Outputs,
    monitor: Monitor,
    chosen: Array | None,
) -> None:
    """Runs the `chosen` chains, or all, and enters what it finds in `out`."""
    run = backend.run_in_arrays if stage.in_arrays else backend.run
    job.recipe = stage.recipe
    if chosen is None and not stage.in_double and stage.max_sweeps is None:
        own, part = job, out
    else:
        own = dataclasses.replace(job, batch=job.batch.select(chosen, stage.in_double))
        if stage.max_sweeps is not None:
            own.max_sweeps, own.has_fallback = stage.max_sweeps, True
        if stage.starts:
            own.batch = own.batch.starting_from(out.arrays["x"])
        own.history = job.history and chosen is None and not stage.in_double
        fresh = chosen is not None or stage.in_double
        part = Outputs.empty(own, own.batch.chains, module_of(out.arrays["x"])) if fresh else out
    if not stage.recipe.is_direct and "weights" in own.batch.operands:
        own = dataclasses.replace(own, batch=with_weights_applied(own.batch))
    run(own, part, monitor)
    if chosen is not None:
        out.merge(chosen, part, keeps_better=not job.least_squares)
    elif part is not out:
        out.put(0, part)
    if job.history and (stage.recipe.is_direct or chosen is not None):
        out.end_curves(chosen)


def _find_starts(
    job: Job, starts: tuple[Stage, ...], backend: Backend, out: Outputs, monitor: Monitor
) -> Array | None:
    """Leaves in x each chain's first fit to a sample, or else 0.

    Returns the chains that go on, or None if all do and have no steps to carry over.
    """
    status, chains = out.arrays["status"], job.batch.chains
    lacking: Array = None
    going_on = None if starts[0].recipe.is_direct else np.arange(chains)
    for stage in starts:
        start = dataclasses.replace(job, is_start=True)
        if stage.checks:
            start.sample_step = stage.sample_step
        else:
            start.batch = job.batch.sample(stage.sample_step)
        monitor.open_stage(chains, False, is_sample=not stage.checks)
        _run_stage(start, stage, backend, out, monitor, lacking)
        if stage.checks:
            going_on = _chains_with(status, (HANDED_ON, Status.STALLED))
        lacking = _chains_with(status, (HANDED_ON,)) if monitor.saw_failure else ()
        if monitor.stop or not len(lacking):
            break
    if len(lacking):
        out.arrays["x"][status == HANDED_ON] = 0
    if going_on is not None and len(going_on):
        out.keep_as_starts(going_on, job.batch.m)
    return going_on
