"""xarray: dimensions meet by name, and the result has their names and coordinates."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import xarray as xr

from .._arrays import is_labelled
from .._errors import warn_caller
from .._outputs import OUTPUTS
from .._problem.call import INPUTS, Arrays
from .._result import History, Result

Dims = tuple[Hashable | None, ...]  # None is an axis that the input lacks


def _equations_and_unknowns(a: Dims, b: Dims, dim: Hashable | None) -> tuple[Hashable, Hashable]:
    """Of A, or else of b. Either may have no labels, and so no dimensions."""
    shared = [name for name in a if name in b]
    if dim is not None:
        if any(dims and dim not in dims for dims in (a, b)) or not (a or b):
            raise ValueError(
                f"dim={dim!r} must be a dimension of A and of b, which have {a} and {b}"
            )
    elif len(a) < 2:
        dim = b[-1] if b else None
    elif len(shared) == 1 and (len(a) == 2 or shared[0] in a[-2:] or len(b) == 1):
        dim = shared[0]
    else:
        dim = a[-2]
        if b:
            warn_caller(
                f"A has dimensions {a} and b has {b}, so their names do not say which holds the "
                f"equations; {dim!r} was assumed, by position. Pass dim to choose",
                UserWarning,
            )
    others = [name for name in a if name != dim]
    return dim, ([name for name in others if name not in b] or others or [None])[-1]


def _cores(given: dict[str, Any], arrays: Arrays, m: Hashable, n: Hashable) -> dict[str, Dims]:
    """Each input's last axes: by name, or where no name fits, its last that is not the batch's."""
    batch: set[Hashable] = set()
    named, cores = {"m": m} | dict.fromkeys("nlhr", n), {}
    for name, value in given.items():
        letters = INPUTS[name].axes
        spare = [v for v in value.dims if v not in (m, n) and (v not in batch or name == "penalty")]
        if name == "b" or (name in ("lo", "hi") and n is not None):
            spare = [*value.dims[-1:]] * (name == "b")
        if name == "d" and np.ndim(arrays.c) == 1:
            spare = [v for v in spare if value.sizes[v] == 1]
        core: list[Hashable | None] = []
        for letter in reversed(letters):
            has_name = named.get(letter) is not None and named[letter] in value.dims
            takes_spare = spare and not (letter == "p" and named.get("p", 0) is None)
            core.insert(0, named[letter] if has_name else spare.pop() if takes_spare else None)
        if name == "c":
            named["p"] = core[0]
        cores[name] = tuple(core)
        batch |= set(value.dims) - set(core)
    return cores


def run(arrays: Arrays, dim: Hashable | None, solve: Callable[[Arrays], Result]) -> Result:
    given = {name: v for name, v in arrays._asdict().items() if is_labelled(v)}
    if labels := getattr(arrays.a, "_labels", None):  # those of a Prepared, on no entries
        stand_in = xr.DataArray(np.broadcast_to(0, arrays.a.shape), labels[1].coords, labels[0])
        given = {"a": stand_in} | given
    given = dict(zip(given, xr.align(*given.values(), join="exact", copy=False), strict=True))
    m, n = _equations_and_unknowns(*(given[k].dims if k in given else () for k in "ab"), dim)  # type: ignore[call-arg]
    cores = _cores(given, arrays, m, n)
    batch = dict.fromkeys(
        v for name, value in given.items() for v in value.dims if v not in cores[name]
    )
    if labels and cores["a"] != labels[0][-2:]:
        raise ValueError(
            f"prepare took the dimensions {labels[0]} in that order; put {m!r} and {n!r} last"
        )
    sizes = {name: size for value in given.values() for name, size in value.sizes.items()}

    def plain(name: str) -> Any:
        value, core = given[name], cores[name]
        own = [v for v in batch if v in value.dims]
        data = value.transpose(*own, *(v for v in core if v is not None)).data
        if not own and (name in ("penalty", "c", "d", "lo", "hi") or None not in core):
            return data
        data = data[tuple(slice(None) if v in value.dims else None for v in (*batch, *core))]
        length = sizes.get({"weights": m, "x0": n}.get(name), 1) if core == (None,) else 1
        return data if length == 1 else np.broadcast_to(data, (*data.shape[:-1], length))

    plains = {name: plain(name) for name in given}
    if labels:
        plains["a"] = arrays.a._unlabelled(plains["a"].shape)
    result = solve(arrays._replace(**plains))
    dims = (*(f"batch_{k}" for k in range(result.x.ndim - 1 - len(batch))), *batch)
    unknown = "unknown" if n is None else n
    coords = {name: coord for value in given.values() for name, coord in value.coords.items()}

    def labelled(array: Any, *core: Any) -> Any:
        own = {name: coord for name, coord in coords.items() if set(coord.dims) <= {*dims, *core}}
        return None if array is None else xr.DataArray(array, own, (*dims, *core))

    axes = {"n": unknown, "N": f"{unknown}_2", "m": "equation" if m is None else m}
    fields = {
        name: labelled(getattr(result, name), *map(axes.get, v.axes)) for name, v in OUTPUTS.items()
    }
    if curves := result.history:
        points = (labelled(v, "point") for v in (curves.sweeps, curves.residual))
        fields["history"] = History(next(points), next(points), labelled(curves.length))
    return dataclasses.replace(result, converged=labelled(result.converged), **fields)
