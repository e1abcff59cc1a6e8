"""One call on arrays that are at hand: arguments → batch → route → backend → result."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from . import _backends, _plan
from ._inputs.arrays import Array, home_of, module_of, to_numpy
from ._inputs.batch import Batch, make_batch
from ._inputs.call import Arrays, Settings
from ._inputs.operand import Operand
from ._inputs.transforms import stacked, without_gaps
from ._job import Job
from ._monitor import Monitor
from ._outputs import Outputs, check_size
from ._result import Result, Status, report_failures
from ._stages import run_stages


def prepare(arrays: Arrays, settings: Settings) -> Job:
    """Checks the call. Its batch still has its penalty and constraints as they were given."""
    batch = make_batch(*arrays)
    settings.check_combination(batch)
    batch = without_gaps(batch, settings.nan_policy == "omit")
    return settings.job(batch)


def transformed(job: Job, settings: Settings) -> Job:
    batch = stacked(job.batch, job.least_squares or settings.wants_direct)
    return (
        job
        if batch is job.batch
        else dataclasses.replace(job, batch=batch, answer_dtype=batch.dtype)
    )


def run(arrays: Arrays, settings: Settings) -> Result:
    home = home_of(Arrays._fields, (arrays.values, *arrays[1:]))
    with home.entered():
        given = prepare(arrays, settings)
        check_size(given)
        home.check_holds(given.batch.dtype)
        if settings.nan_policy == "raise":
            _refuse_nan(given.batch)
        xp = np if home.device is None else _backends.import_cupy()
        damp, reached = (
            _choose_damping(given, settings, xp) if settings.chooses_damp else (None, None)
        )
        given = given if damp is None else _with_damping(given, damp)
        monitor = Monitor(given.batch.chains, settings.progress, settings.callback)
        try:
            outputs, method, backend = _solve(given, settings, xp, monitor)
        finally:
            monitor.close()
        if damp is not None:
            outputs.arrays["damp"], status = xp.asarray(damp), outputs.arrays["status"]
            status[(status == 0) & ~xp.asarray(reached)] = int(Status.INFEASIBLE)
        result = outputs.result(given, method, backend, home)
        if monitor.saw_failure or damp is not None:
            report_failures(result, settings.on_failure, given.fixed_length, given.least_squares)
    return result


def _refuse_nan(batch: Batch) -> None:
    for name, shown in (("a", "A"), ("b", "b")):
        values = batch.operands[name].array
        if values.size and bool((largest := values.max()) != largest):
            raise ValueError(
                f"{shown} holds a NaN, and nan_policy is 'raise'; 'omit' would skip those equations"
            )


def _solve(given: Job, settings: Settings, xp: Any, monitor: Monitor) -> tuple[Outputs, str, str]:
    """Also returns the names of the first method, and of the backend."""
    job = transformed(given, settings)
    if settings.backend == "auto":
        backend = _backends.best(_plan.prefers_gpu(job, settings, xp is not np))
    else:
        backend = _backends.choose(settings.backend)
    stages, out = _plan.route(job, settings, backend.name), Outputs.empty(job, job.batch.chains, xp)
    if job.batch.chains:
        run_stages(job, stages, backend, out, monitor)
        if "penalty" in given.batch.operands or (job.batch.constraints and monitor.stop):
            _measure_given_rows(given, out)
    if job.batch.dtype.kind == "c" and "lo" in job.batch.operands:
        out.arrays["x"] = out.arrays["x"].real.copy()
    return out, stages[0].recipe.public_name, backend.name


def _norms(job: Job, x: Array) -> tuple[Array, Array]:
    from ._backends.array.direct.residuals import residual_norms

    return residual_norms(module_of(x), job, x)


def _measure_given_rows(given: Job, out: Outputs) -> None:
    """The backend's residual covers the penalty's rows too."""
    r, b = _norms(given, out.arrays["x"])
    known = out.arrays["status"] != int(Status.NONFINITE_INPUT)
    out.arrays["residual"][known] = (r / (b + (b == 0)))[known]
    if given.history:
        out.end_curves(None)


def _with_damping(job: Job, damp: Array) -> Job:
    operands = {name: v for name, v in job.batch.operands.items() if name != "noise"}
    operands["damp"] = Operand(damp.reshape(job.batch.shape), 0, damp.dtype)
    return dataclasses.replace(job, batch=dataclasses.replace(job.batch, operands=operands))


def _choose_damping(job: Job, settings: Settings, xp: Any) -> tuple[Array, Array]:
    """Each chain's damping, and whether it does what was asked."""
    from . import _damping

    batch, can_factor = job.batch, _plan.can_factor(job)
    if settings.chooses_damp == "gcv" and not can_factor:
        raise ValueError(
            "damp='gcv' needs a factorisation, and A is too large; "
            "use damp=gpukacz.Discrepancy(norm)"
        )
    if not (batch.chains and batch.m and batch.n):
        return np.zeros(batch.chains), np.ones(batch.chains, bool)
    if settings.chooses_damp == "gcv":
        return _damping.cross_validated(job), np.ones(batch.chains, bool)
    b_norms = _norms(job, np.zeros((batch.chains, batch.n), batch.dtype))[1]

    def residuals(damp: Array, chosen: Array) -> Array:
        trial = _with_damping(job, damp)
        trial.batch, trial.history = trial.batch.select(chosen, False), False
        out = _solve(trial, settings, xp, Monitor(0, False, None))[0]
        return to_numpy(out.arrays["residual"]) * (b_norms + (b_norms == 0))[chosen]

    levels = np.broadcast_to(to_numpy(batch.operands["noise"].array), batch.shape).astype(float)
    return _damping.for_discrepancy(job, levels.ravel(), residuals, can_factor)
