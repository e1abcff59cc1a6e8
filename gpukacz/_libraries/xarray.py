"""xarray: batch axes meet by name, and the result has their names and coordinates."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import xarray as xr

from .._inputs.arrays import is_labelled
from .._inputs.call import CORE_AXES, Arrays
from .._result import History, Result


def run(arrays: Arrays, solve: Callable[[Arrays], Result]) -> Result:
    given = {name: v for name, v in arrays._asdict().items() if is_labelled(v)}
    given = dict(zip(given, xr.align(*given.values(), join="exact", copy=False), strict=True))
    named = dict(zip("mn", given["a"].dims[-2:], strict=False)) if "a" in given else {}
    if "b" in given and given["b"].ndim and named.get("m") not in given["b"].dims:
        named["m"] = given["b"].dims[-1]
    named["l"] = named["h"] = named.get("n")

    cores: dict[str, Any] = {}
    batch: dict[Any, Any] = {}
    for name, value in given.items():
        letters = getattr(CORE_AXES, name)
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

    result = solve(arrays._replace(**{name: plain(name) for name in given}))
    dims = (*(f"batch_{k}" for k in range(result.x.ndim - 1 - len(batch))), *batch)
    unknown = named.get("n") or "unknown"
    coords = {name: coord for value in given.values() for name, coord in value.coords.items()}

    def labelled(array: Any, *core: Any) -> Any:
        own = {name: coord for name, coord in coords.items() if set(coord.dims) <= {*dims, *core}}
        return None if array is None else xr.DataArray(array, own, (*dims, *core))

    per_chain = ("status", "converged", "residual", "sweeps", "steps", "rank", "condition", "damp")
    curves = result.history
    return dataclasses.replace(
        result,
        x=labelled(result.x, unknown),
        stderr=labelled(result.stderr, unknown),
        covariance=labelled(result.covariance, unknown, f"{unknown}_2"),
        history=curves
        and History(
            labelled(curves.sweeps, "point"),
            labelled(curves.residual, "point"),
            labelled(curves.length),
        ),
        **{name: labelled(getattr(result, name)) for name in per_chain},
    )
