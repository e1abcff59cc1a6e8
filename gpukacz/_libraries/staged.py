"""A call as Dask, JAX and PyTorch's compiler need it: a flat list of arrays of known shapes.

Every batched input gets the same number of leading axes, so `vmap` only has to add one more.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _engine
from .._inputs.call import CORE_AXES, Arrays, Settings
from .._inputs.sparse import BatchedCSR
from .._job import Job
from .._outputs import PER_CHAIN
from .._result import Result

OUTPUTS = ("x", *PER_CHAIN, "stderr", "covariance", "damp")


def core_ranks(arrays: Arrays, is_sparse: bool) -> list[int]:
    """How many of each input's last axes are not the batch's."""
    ranks = [
        min(len(core), 0 if v is None else v.ndim)
        for core, v in zip(CORE_AXES, arrays, strict=True)
    ]
    if is_sparse:
        ranks[0] = 1
    if arrays.c is not None and arrays.c.ndim == 1 and arrays.d.shape[-1:] != (1,):
        ranks[Arrays._fields.index("d")] = 0
    return ranks


def describe(
    shape: tuple[int, ...], n: int, dtype: np.dtype[Any], settings: Settings
) -> list[tuple[tuple[int, ...], Any]]:
    """The shape and type of each of OUTPUTS. One that was not asked for is empty."""
    sides = n * bool(settings.uncertainty), n * (settings.uncertainty == "covariance")
    return [
        ((*shape, n), dtype),
        *((shape, kind) for kind in PER_CHAIN.values()),
        ((*shape, sides[0]), np.finfo(dtype).dtype),
        ((*shape, sides[1], sides[1]), dtype),
        ((*shape, int(bool(settings.chooses_damp))), np.dtype(float)),
    ]


def flattened(result: Result, zeros: Any) -> list[Any]:
    """`zeros(shape, like)` makes what was not asked for."""
    x, shape = result.x, tuple(result.x.shape[:-1])
    return [
        x,
        *(getattr(result, name) for name in PER_CHAIN),
        zeros((*shape, 0), x.real) if result.stderr is None else result.stderr,
        zeros((*shape, 0, 0), x) if result.covariance is None else result.covariance,
        zeros((*shape, 0), result.residual) if result.damp is None else result.damp[..., None],
    ]


def as_result(
    outputs: Any, method: str, backend: str, uncertainty: str | None, chooses_damp: str | None
) -> Result:
    x, status, residual, sweeps, steps, rank, condition, stderr, covariance, damp = outputs
    return Result(
        x, status, status == 0, residual, sweeps, steps, method, backend, None, rank, condition,
        stderr if uncertainty else None,
        covariance if uncertainty == "covariance" else None,
        damp[..., 0] if chooses_damp else None,
    )  # fmt: skip


def checked_job(arrays: Arrays, settings: Settings, is_pending: Callable[[Any], bool]) -> Job:
    """Checks a call in which some arrays have no entries yet."""
    stand_ins = (_stand_in(name, v, is_pending) for name, v in arrays._asdict().items())
    return _engine.prepare(Arrays(*stand_ins), settings)


def _stand_in(name: str, value: Any, is_pending: Callable[[Any], bool]) -> Any:
    """For an array whose entries are not known yet: a valid one like it, which takes no memory."""
    if isinstance(value, BatchedCSR):
        return dataclasses.replace(value, data=_stand_in(name, value.data, is_pending))
    if not is_pending(value):
        return value
    if np.isnan(value.shape).any():
        raise ValueError(f"{name} has unknown chunk sizes; call compute_chunk_sizes() on it")
    if name == "c" and value.ndim:
        return np.broadcast_to(
            np.eye(*(1, *value.shape)[-2:], dtype=value.dtype).reshape(value.shape[-2:]),
            value.shape,
        )
    filler = {"lo": -np.inf, "hi": np.inf}.get(name, np.ones((), value.dtype))
    return np.broadcast_to(filler, value.shape)
