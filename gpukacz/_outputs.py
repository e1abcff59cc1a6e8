"""The arrays that backends fill, and their conversion to a Result."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ._checks import ALWAYS_FITS, fits_in_memory
from ._headers import constant
from ._inputs.arrays import Array, Home, converted, module_of, on_device
from ._job import Job
from ._result import History, Result

DENSE_CURVE_POINTS = constant("kDenseCurvePoints")
HANDED_ON = -1  # a status that never reaches the caller: a later stage takes the chain
PER_CHAIN = {
    "status": np.dtype(np.int32),
    "residual": np.dtype(np.float64),
    "sweeps": np.dtype(np.float64),
    "steps": np.dtype(np.int64),
    "rank": np.dtype(np.int32),
    "condition": np.dtype(np.float64),
}
_UNCERTAINTY = ("standard_errors", "covariance")
_LAST_FIELDS = ("rank", "condition", *_UNCERTAINTY, "damp")  # of a Result
_TRUTHS = (np.False_, np.True_)  # a comparison of NumPy scalars takes several microseconds
_first = operator.itemgetter(0)


def curve_capacity(job: Job) -> int:
    """An upper limit on a curve's points. Should one run out, its last point is overwritten."""
    if not job.history:
        return 0
    if job.check_every:
        return int(job.max_sweeps / job.check_every) + 32
    thinned = DENSE_CURVE_POINTS * (1.6 + math.log(max(1, job.max_sweeps / DENSE_CURVE_POINTS)))
    return int(min(job.max_sweeps, thinned)) + 3


def bytes_per_chain(job: Job) -> int:
    vectors = 1 + bool(job.uncertainty) + job.batch.n * (job.uncertainty == "covariance")
    return vectors * job.batch.n * job.batch.dtype.itemsize + 48 + 16 * curve_capacity(job)


def check_size(job: Job) -> None:
    chains = job.batch.chains
    if (size := chains * bytes_per_chain(job)) > ALWAYS_FITS:
        advice = "solve fewer systems in a call"
        if job.history:
            advice += "; with history=True, lower max_sweeps or raise check_every"
        fits_in_memory(f"the result for {chains:,} chains", size, advice)


class Outputs:
    """Flat arrays for some chains, named as in kernels/params.h."""

    def __init__(self, arrays: dict[str, Array]) -> None:
        self.arrays = arrays

    @classmethod
    def empty(cls, job: Job, chains: int, xp: Any) -> Outputs:
        # The direct route takes no steps, and leaves their count alone.
        arrays = {"x": xp.empty((chains, job.batch.n), job.batch.dtype)}
        for name, dtype in PER_CHAIN.items():
            arrays[name] = (xp.zeros if name == "steps" else xp.empty)(chains, dtype)
        if job.uncertainty:
            n, dtype = job.batch.n, job.batch.dtype
            arrays["standard_errors"] = xp.full((chains, n), np.nan, np.finfo(dtype).dtype)
            if job.uncertainty == "covariance":
                arrays["covariance"] = xp.full((chains, n, n), np.nan, dtype)
        if job.history:
            arrays["curve"] = xp.empty((curve_capacity(job), chains, 2), "float64")
            arrays["curve_length"] = xp.zeros(chains, "int64")
        return cls(arrays)

    @classmethod
    def handed_on(cls, job: Job, chains: int, xp: Any) -> Outputs:
        out = cls.empty(job, chains, xp)
        untouched = {"status": HANDED_ON, "residual": np.inf, "rank": -1, "condition": np.nan}
        untouched |= dict.fromkeys(_UNCERTAINTY, np.nan)
        for name, array in out.arrays.items():
            array[...] = untouched.get(name, 0)
        return out

    def merge(self, chosen: Array, part: Outputs, keeps_better: bool) -> None:
        """Enter a later stage's results for the `chosen` chains, whose work adds up.

        With `keeps_better`, a chain that still fails keeps the x of the smaller residual.
        """
        own, new = self.arrays, part.arrays
        xp = module_of(own["x"])
        every = slice(None) if len(chosen) == len(own["x"]) else xp.asarray(chosen)
        own["sweeps"][every] += new["sweeps"]
        own["steps"][every] += new["steps"]
        for name in own.keys() & {"status", "rank", "condition", *_UNCERTAINTY}:
            own[name][every] = converted(new[name], own[name].dtype)
        taken = new["status"] != HANDED_ON
        if keeps_better:
            taken &= (new["status"] == 0) | ~(own["residual"][every] < new["residual"])
        if not bool(taken.all()):
            every, new = xp.asarray(chosen)[taken], {k: new[k][taken] for k in ("x", "residual")}
        own["x"][every] = converted(new["x"], own["x"].dtype)
        own["residual"][every] = new["residual"]

    def keep_as_starts(self, chosen: Array, m: int) -> None:
        """These chains were solved on a sample of their m rows, and are about to be on all."""
        own, xp = self.arrays, module_of(self.arrays["x"])
        at = xp.asarray(chosen)
        own["x"][at[~xp.isfinite(own["x"][at]).all(axis=1)]] = 0
        own["residual"][at], own["sweeps"][at] = np.inf, own["steps"][at] / m

    def end_curves(self, chosen: Array | None) -> None:
        """Add a point for the x that a chain now has, unless it is handed on."""
        arrays, xp = self.arrays, module_of(self.arrays["x"])
        chains = xp.arange(len(arrays["x"])) if chosen is None else xp.asarray(chosen)
        chains = chains[arrays["status"][chains] != HANDED_ON]
        point = xp.minimum(arrays["curve_length"][chains], len(arrays["curve"]) - 1)
        for k, name in enumerate(("sweeps", "residual")):
            arrays["curve"][..., k][point, chains] = xp.fmin(
                arrays[name][chains], np.finfo(float).max
            )
        arrays["curve_length"][chains] = point + 1

    def put(self, start: int, part: Outputs) -> None:
        """Copy in a chunk that was solved elsewhere, on the host or on a device."""
        stop = start + len(part.arrays["x"])
        for name, values in part.arrays.items():
            own = self.arrays[name]
            if name == "curve":
                values = values[: int(part.arrays["curve_length"].max())]
                own[: len(values), start:stop] = _moved(values, own)
            else:
                own[start:stop] = _moved(converted(values, own.dtype), own)

    def result(self, job: Job, method: str, backend: str, home: Home) -> Result:
        arrays, shape = self.arrays, job.batch.shape

        def reshaped(array: Array) -> Any:
            return home.wrap(array.reshape(shape + array.shape[1:]))

        shaped = _first if not shape and home.library == "numpy" else reshaped
        status = shaped(arrays["status"])
        return Result(
            shaped(arrays["x"]),
            status,
            _TRUTHS[not status] if shaped is _first else shaped(arrays["status"] == 0),
            shaped(arrays["residual"]),
            shaped(arrays["sweeps"]),
            shaped(arrays["steps"]),
            method,
            backend,
            self._history(shaped) if job.history else None,
            *[shaped(arrays[name]) if name in arrays else None for name in _LAST_FIELDS],
        )

    def _history(self, shaped: Callable[[Array], Any]) -> History:
        curve, length = self.arrays["curve"], self.arrays["curve_length"]
        xp = module_of(curve)
        longest = int(length.max()) if len(length) else 0
        points = xp.minimum(xp.arange(longest)[None, :], length[:, None] - 1)
        chains = xp.arange(len(length))[:, None]
        sweeps, residual = (shaped(curve[..., k][points, chains]) for k in (0, 1))
        return History(sweeps, residual, shaped(length))


def _moved(values: Array, like: Array) -> Array:
    if on_device(like):
        return module_of(like).asarray(values)
    return values.get() if on_device(values) else np.asarray(values)
