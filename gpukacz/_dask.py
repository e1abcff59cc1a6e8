"""Dask arrays in, a lazy Result out: one task solves each chunk of the batch."""

from __future__ import annotations

import contextlib
import dataclasses
import sys
from typing import Any

import dask
import dask.array as da
import numpy as np

from . import _engine
from ._arrays import is_lazy, unwrap
from ._batch import make_batch
from ._call import Arrays, Settings
from ._errors import ConvergenceWarning, warn_caller
from ._outputs import PER_CHAIN
from ._result import Result, failure_report
from ._sparse import BatchedCSR, is_sparse

_CORE_AXES = {"a": "mn", "b": "m", "x0": "n", "seed": "", "damp": "", "lo": "l", "hi": "h"}


def run(arrays: Arrays, settings: Settings) -> Result:
    if settings.history or settings.progress or settings.callback:
        raise ValueError(
            "history, progress and callback do not work with Dask arrays; "
            "watch Dask's dashboard, or compute one chunk and pass that"
        )
    job = settings.job(make_batch(*map(_stand_in, Arrays._fields, arrays)))  # checks the call
    batch = job.batch
    axes = tuple(f"batch{k}" for k in range(len(batch.shape)))
    operands, shared = _split(arrays)
    indexed = [
        item
        for array, core in operands.values()
        for item in (array, (*axes[len(axes) - array.ndim + len(core) :], *core))
    ]
    if settings.threads is None and any(array.npartitions > 1 for array, _ in operands.values()):
        settings = dataclasses.replace(settings, threads=1)  # Dask runs chunks side by side
    solved = da.blockwise(
        _Task(tuple(operands), settings, job.fixed_length),
        axes,
        *indexed,
        shared=dask.delayed(shared, traverse=False),  # one key, so it goes once to each worker
        meta=np.empty((0,) * len(axes), object),
        token="gpukacz",
    )
    like = next(value for value in (arrays.values, *arrays) if is_lazy(value))

    def field(name: str, dtype: Any, **core: int) -> Any:
        meta = da.utils.meta_from_array(like, len(axes) + len(core), dtype)
        index = (*axes, *core)
        return da.blockwise(getattr, index, solved, axes, name, None, new_axes=core, meta=meta)

    return Result(
        x=field("x", batch.dtype, n=batch.n),
        converged=field("converged", bool),
        **{name: field(name, dtype) for name, dtype in PER_CHAIN.items()},
        method=settings.recipe.name,
        backend=settings.backend,
    )


def _stand_in(name: str, value: Any) -> Any:
    """A valid array of the same shape and type, which takes no memory."""
    if isinstance(value, BatchedCSR):
        return dataclasses.replace(value, data=_stand_in(name, value.data))
    if not is_lazy(value):
        return value
    if np.isnan(value.shape).any():
        raise ValueError(f"{name} has unknown chunk sizes; call compute_chunk_sizes() on it")
    filler = {"lo": -np.inf, "hi": np.inf}.get(name, np.zeros((), value.dtype))
    return np.broadcast_to(filler, value.shape)


def _split(arrays: Arrays) -> tuple[dict[str, tuple[Any, str]], Arrays]:
    """The inputs that vary along the batch, each with its core axes; and what all chunks share."""
    operands, shared = {}, arrays._asdict()
    for name, value in arrays._asdict().items():
        core, rest = _CORE_AXES[name], None
        if isinstance(value, BatchedCSR):
            core, rest, value = "k", dataclasses.replace(value, data=None), value.data
        if value is None or is_sparse(value):
            continue
        if not is_lazy(value):
            value = unwrap(name, value)
            if value.ndim <= len(core):
                continue
            value = da.from_array(value, chunks=-1, name=False)
        core = core[: value.ndim]
        operands[name] = value.rechunk({-1 - k: -1 for k in range(len(core))}), core
        shared[name] = rest
    return operands, Arrays(**shared)


@dataclasses.dataclass(frozen=True)
class _Task:
    names: tuple[str, ...]
    settings: Settings
    fixed_length: bool

    def __call__(self, *blocks: Any, shared: Arrays) -> Result:
        given = {}
        for name, block in zip(self.names, blocks, strict=True):
            while isinstance(block, list):  # one level for each core axis
                (block,) = block
            pattern = getattr(shared, name)
            given[name] = block if pattern is None else dataclasses.replace(pattern, data=block)
        warns = self.settings.on_failure == "warn"
        settings = (
            dataclasses.replace(self.settings, on_failure="ignore") if warns else self.settings
        )
        result = _engine.run(shared._replace(**given), settings)
        if warns and (report := failure_report(result, fixed_length=self.fixed_length)):
            _warn_client(f"in one chunk, {report}")
        return result


def _warn_client(message: str) -> None:
    """A plain warning would stay in a worker's own process."""
    if distributed := sys.modules.get("distributed"):
        with contextlib.suppress(ValueError):  # not on a worker
            distributed.get_worker()
            return distributed.warn(message, ConvergenceWarning)
    warn_caller(message, ConvergenceWarning)
