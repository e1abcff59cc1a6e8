"""xarray: batch axes meet by name, and the result has their names and coordinates."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from .._arrays import is_labelled
from .._outputs import OUTPUTS
from .._problem.call import INPUTS, Arrays
from .._result import History, Result


def run(arrays: Arrays, solve: Callable[[Arrays], Result]) -> Result:
    given = {name: v for name, v in arrays._asdict().items() if is_labelled(v)}
    if labels := getattr(arrays.a, "_labels", None):  # those of a Prepared, on no entries
        given = {
            "a": xr.DataArray(np.broadcast_to(0, arrays.a.shape), labels[1].coords, labels[0])
        } | given
    given = dict(zip(given, xr.align(*given.values(), join="exact", copy=False), strict=True))
    named = dict(zip("mn", given["a"].dims[-2:], strict=False)) if "a" in given else {}
    if "b" in given and given["b"].ndim and named.get("m") not in given["b"].dims:
        named["m"] = given["b"].dims[-1]
    named["l"] = named["h"] = named.get("n")

    cores: dict[str, Any] = {}
    batch: dict[Any, Any] = {}
    for name, value in given.items():
        letters = INPUTS[name].axes
        core = value.dims[value.ndim - min(len(letters), value.ndim) :] if letters else ()
        if len(letters) == 1 and named.get(letters) in value.dims:
            core = (named[letters],)
        elif name in ("lo", "hi") and "n" in named:  # a bound for each chain
            core = ()
        cores[name] = core
        batch |= dict.fromkeys(dim for dim in value.dims if dim not in core)

    def plain(name: str) -> Any:
        value, core = given[name], cores[name]
        own = [dim for dim in batch if dim in value.dims]
        data = value.transpose(*own, *core).data
        if not own:
            return data
        spread = tuple(slice(None) if dim in own else None for dim in batch)
        return data[(*spread, ..., None) if name in ("lo", "hi") and not core else spread]

    plains = {name: plain(name) for name in given}
    if labels:
        plains["a"] = arrays.a._unlabelled(plains["a"].shape)
    result = solve(arrays._replace(**plains))
    dims = (*(f"batch_{k}" for k in range(result.x.ndim - 1 - len(batch))), *batch)
    unknown = named.get("n") or "unknown"
    coords = {name: coord for value in given.values() for name, coord in value.coords.items()}

    def labelled(array: Any, *core: Any) -> Any:
        own = {name: coord for name, coord in coords.items() if set(coord.dims) <= {*dims, *core}}
        return None if array is None else xr.DataArray(array, own, (*dims, *core))

    axes = {"n": unknown, "N": f"{unknown}_2", "m": named.get("m", "equation")}
    fields = {
        name: labelled(getattr(result, name), *map(axes.get, v.axes)) for name, v in OUTPUTS.items()
    }
    if curves := result.history:
        points = (labelled(v, "point") for v in (curves.sweeps, curves.residual))
        fields["history"] = History(next(points), next(points), labelled(curves.length))
    return dataclasses.replace(result, converged=labelled(result.converged), **fields)
