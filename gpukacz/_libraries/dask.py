"""Dask arrays in, a lazy Result out: one task solves each chunk of the batch."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import math
import sys
import uuid
from typing import Any

import dask
import dask.array as da
import numpy as np

from .. import _engine
from .._arrays import is_lazy, unwrap_masked
from .._errors import warn_caller
from .._fitting import call
from .._matrices import BatchedCSR, is_operator, is_sparse
from .._matrices.prepared import Prepared
from .._outputs import wanted_outputs
from .._problem.call import INPUTS, Arrays, Settings
from .._result import Result
from . import staged

SMALL_CHUNK = 1 << 17  # entries; a smaller task would be mostly overhead


def run(arrays: Arrays, settings: Settings) -> Result:
    if settings.is_watched:
        raise ValueError(
            "history, progress and callback do not work with Dask arrays; "
            "watch Dask's dashboard, or compute one chunk and pass that"
        )
    if is_lazy(arrays.penalty):
        raise ValueError(
            "all systems share the penalty, so it cannot be a Dask array; compute it first"
        )
    if isinstance(arrays.a, Prepared) and len(arrays.a.shape) > 2:  # each chunk has its own part
        arrays = arrays.unprepared(settings)
    batch = staged.checked_problem(arrays, settings, is_lazy)
    first_stage = _engine.first_stage(batch, settings)
    axes = tuple(f"batch{k}" for k in range(len(batch.shape)))
    operands, shared = _split(arrays)
    indexed = _aligned(
        [(v, (*axes[len(axes) - v.ndim + len(core) :], *core)) for v, core in operands.values()]
    )
    if settings.threads is None and any(array.npartitions > 1 for array, _ in indexed):
        settings = settings._replace(threads=1)  # Dask runs chunks side by side
    solved = da.blockwise(
        _Task(tuple(operands), settings),
        axes,
        *itertools.chain(*indexed),
        shared=dask.delayed(shared, traverse=False),  # one key, so it goes once to each worker
        meta=np.empty((0,) * len(axes), object),
        token="gpukacz",
    )
    like = next(value for value in arrays.entries if is_lazy(value))

    def field(name: str, dtype: Any, **core: int) -> Any:
        meta = da.utils.meta_from_array(like, len(axes) + len(core), dtype)
        index = (*axes, *core)
        return da.blockwise(getattr, index, solved, axes, name, None, new_axes=core, meta=meta)

    sizes = {"n": batch.n, "N": batch.n, "m": batch.m}
    fields = {
        name: field(name, v.type_for(batch.x_dtype), **{k: sizes[k] for k in v.axes})
        for name, v in wanted_outputs(settings).items()
    }
    method = first_stage.method
    return Result(
        converged=field("converged", bool), method=method, backend=settings.backend, **fields
    )


def _aligned(indexed: list[tuple[Any, tuple[str, ...]]]) -> list[tuple[Any, tuple[str, ...]]]:
    """Makes the arrays in memory lazy, with the others' chunks along the batch."""
    chunks = da.unify_chunks(*itertools.chain(*(pair for pair in indexed if is_lazy(pair[0]))))[0]

    def as_views(array: Any, index: tuple[str, ...]) -> Any:
        # from_array and rechunk would copy it, even if it is mapped or broadcast.
        own = tuple(
            chunks[axis] if sum(chunks.get(axis, [-1])) == size else (size,)
            for axis, size in zip(index, array.shape, strict=True)
        )
        name = f"gpukacz-input-{uuid.uuid4().hex}"
        keys = itertools.product([name], *(range(len(sizes)) for sizes in own))
        views = (array[part] for part in da.core.slices_from_chunks(own))
        graph = dict(zip(keys, views, strict=True))
        return da.Array(graph, name, own, meta=da.utils.meta_from_array(array))

    return [(v if is_lazy(v) else as_views(v, index), index) for v, index in indexed]


def _with_whole_systems(array: Any, core: int) -> Any:
    """Joins the parts of each system. If that makes a chunk large, it cuts along the batch."""
    first = array.ndim - core
    joined = array.rechunk(dict.fromkeys(range(first, array.ndim), -1))
    entries = max(math.prod(array.chunksize), math.prod(array.shape[first:]), SMALL_CHUNK)
    if math.prod(joined.chunksize) <= entries:
        return joined
    chunks = {axis: "auto" if axis < first else -1 for axis in range(array.ndim)}
    return array.rechunk(chunks, block_size_limit=entries * array.dtype.itemsize)


def _split(arrays: Arrays) -> tuple[dict[str, tuple[Any, str]], Arrays]:
    """The inputs that vary along the batch, each with its core axes; and what all chunks share."""
    if (
        arrays.c is not None
        and np.ndim(arrays.c) == 1
        and np.ndim(arrays.d)
        and np.shape(arrays.d)[-1] != 1
    ):
        arrays = arrays._replace(
            d=(arrays.d if is_lazy(arrays.d) else np.asarray(arrays.d))[..., None]
        )
    operands, shared = {}, arrays._asdict()
    for name, value in arrays._asdict().items():
        core, rest = INPUTS[name].axes, None
        if isinstance(value, BatchedCSR):
            core, rest, value = "k", dataclasses.replace(value, data=None), value.data
        is_whole = is_sparse(value) or is_operator(value) or isinstance(value, Prepared)
        if value is None or is_whole or name == "penalty":
            continue
        if not is_lazy(value):
            value, mask = unwrap_masked(name, value)
            value = value if mask is None else np.ma.MaskedArray(value, mask)
            if value.ndim <= len(core):
                continue
        core = core[len(core) - value.ndim :] if value.ndim < len(core) else core
        if is_lazy(value):
            value = _with_whole_systems(value, len(core))
        operands[name] = value, core
        shared[name] = rest
    return operands, Arrays(**shared)


@dataclasses.dataclass(frozen=True)
class _Task:
    names: tuple[str, ...]
    settings: Settings

    def __call__(self, *blocks: Any, shared: Arrays) -> Result:
        given = {}
        for name, block in zip(self.names, blocks, strict=True):
            while isinstance(block, list):  # one level for each core axis
                (block,) = block
            pattern = getattr(shared, name)
            given[name] = block if pattern is None else dataclasses.replace(pattern, data=block)
        return call.run(shared._replace(**given), self.settings, _warn_client)


def _warn_client(message: str, category: type[Warning]) -> None:
    """A plain warning would stay in a worker's own process."""
    message = f"in one chunk, {message}"
    if distributed := sys.modules.get("distributed"):
        with contextlib.suppress(ValueError):  # not on a worker
            distributed.get_worker()
            return distributed.warn(message, category)
    warn_caller(message, category)
