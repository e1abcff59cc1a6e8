"""The arrays that backends fill, and their conversion to a Result."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ._arrays import Array, Home, module_of, on_device
from ._checks import fits_in_memory
from ._job import Job
from ._result import History, Result

DENSE_CURVE_POINTS = 512  # as in kernels/system.h
PER_CHAIN = {"status": np.int32, "residual": np.float64, "sweeps": np.float64, "steps": np.int64}


def curve_capacity(job: Job) -> int:
    """An upper limit on a curve's points. Should one run out, its last point is overwritten."""
    if not job.history:
        return 0
    if job.check_every:
        return int(job.max_sweeps / job.check_every) + 32
    thinned = DENSE_CURVE_POINTS * (1.6 + math.log(max(1, job.max_sweeps / DENSE_CURVE_POINTS)))
    return int(min(job.max_sweeps, thinned)) + 2


def bytes_per_chain(job: Job) -> int:
    return job.batch.n * job.batch.dtype.itemsize + 40 + 16 * curve_capacity(job)


def check_size(job: Job) -> None:
    advice = "solve fewer systems in a call"
    if job.history:
        advice += "; with history=True, lower max_sweeps or raise check_every"
    chains = job.batch.chains
    fits_in_memory(f"the result for {chains:,} chains", chains * bytes_per_chain(job), advice)


class Outputs:
    """Flat arrays for some chains, named as in kernels/params.h."""

    def __init__(self, arrays: dict[str, Array]) -> None:
        self.arrays = arrays

    @classmethod
    def empty(cls, job: Job, chains: int, xp: Any) -> Outputs:
        arrays = {name: xp.empty(chains, dtype) for name, dtype in PER_CHAIN.items()}
        arrays["x"] = xp.empty((chains, job.batch.n), job.batch.dtype)
        if job.history:
            arrays["curve"] = xp.empty((curve_capacity(job), chains, 2), "float64")
            arrays["curve_length"] = xp.zeros(chains, "int64")
        return cls(arrays)

    def put(self, start: int, part: Outputs) -> None:
        """Copy in a chunk that was solved elsewhere, on the host or on a device."""
        stop = start + len(part.arrays["x"])
        for name, values in part.arrays.items():
            own = self.arrays[name]
            if name == "curve":
                values = values[: int(part.arrays["curve_length"].max())]
                own[: len(values), start:stop] = _moved(values, own)
            else:
                own[start:stop] = _moved(values, own)

    def result(self, job: Job, backend: str, home: Home) -> Result:
        arrays, shape = self.arrays, job.batch.shape

        def shaped(array: Array) -> Any:
            return home.wrap(array.reshape(shape + array.shape[1:]))

        # Going through `shaped` for these too costs a tiny call 3% more.
        status, wrap = arrays["status"], home.wrap
        return Result(
            shaped(arrays["x"]),
            wrap(status.reshape(shape)),
            wrap((status == 0).reshape(shape)),
            wrap(arrays["residual"].reshape(shape)),
            wrap(arrays["sweeps"].reshape(shape)),
            wrap(arrays["steps"].reshape(shape)),
            job.recipe.name,
            backend,
            self._history(shaped) if job.history else None,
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
