"""A call as Dask, JAX and PyTorch's compiler need it: a flat list of arrays of known shapes.

Every batched input gets the same number of leading axes, so `vmap` only has to add one more.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import is_masked, unwrap_masked
from .._matrices import BatchedCSR
from .._outputs import OUTPUTS, wanted_outputs
from .._problem.build import make_problem
from .._problem.call import INPUTS, Arrays, Settings
from .._problem.problem import Problem
from .._result import Result


def without_masks(arrays: Arrays, like_weights: Callable[[Any], Any] = np.asarray) -> Arrays:
    """Masked equations get a weight of 0, as a traced array has no mask."""
    for name in "weights", "a", "b":
        if not is_masked(value := getattr(arrays, name)):
            continue
        values, mask = unwrap_masked(INPUTS[name].shown, value)
        arrays = arrays._replace(**{name: values if mask is None else np.where(mask, 0, values)})
        if mask is not None and name != "weights":
            counts = like_weights(~(mask.any(axis=-1) if name == "a" else mask))
            arrays = arrays._replace(
                weights=counts * (1.0 if arrays.weights is None else arrays.weights)
            )
    return arrays


def core_ranks(arrays: Arrays, is_sparse: bool) -> list[int]:
    """How many of each input's last axes are not the batch's."""
    pairs = zip(INPUTS.values(), arrays, strict=True)
    ranks = [min(len(kind.axes), 0 if v is None else v.ndim) for kind, v in pairs]
    if is_sparse:
        ranks[0] = 1
    if arrays.c is not None and arrays.c.ndim == 1 and arrays.d.shape[-1:] != (1,):
        ranks[Arrays._fields.index("d")] = 0
    return ranks


def describe(
    shape: tuple[int, ...], sizes: dict[str, int], dtype: np.dtype[Any], settings: Settings
) -> list[tuple[tuple[int, ...], Any]]:
    """The shape and type of each of OUTPUTS. One that was not asked for has a last axis of 0."""
    wanted = wanted_outputs(settings)
    return [
        (
            (*shape, *([sizes[k.lower()] for k in v.axes] if name in wanted else [0])),
            v.type_for(dtype),
        )
        for name, v in OUTPUTS.items()
    ]


def flattened(result: Result, zeros: Any) -> list[Any]:
    """`zeros(shape, type)` makes what was not asked for."""
    shape, dtype = (*result.x.shape[:-1], 0), np.dtype(str(result.x.dtype).split(".")[-1])
    found = ((getattr(result, name), v.type_for(dtype)) for name, v in OUTPUTS.items())
    return [zeros(shape, kind) if value is None else value for value, kind in found]


def as_result(outputs: Any, method: str, backend: str, wanted: tuple[str, ...]) -> Result:
    fields = {name: v for name, v in zip(OUTPUTS, outputs) if name in wanted}  # noqa: B905
    return Result(converged=fields["status"] == 0, method=method, backend=backend, **fields)


def checked_problem(
    arrays: Arrays, settings: Settings, is_pending: Callable[[Any], bool]
) -> Problem:
    """Checks a call in which some arrays have no entries yet."""
    stand_ins = (_stand_in(name, v, is_pending) for name, v in arrays._asdict().items())
    return make_problem(Arrays(*stand_ins), settings)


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
