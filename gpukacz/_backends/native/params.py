"""The parameter struct of the compiled kernels, as kernels/params.h declares it."""

from __future__ import annotations

import array
import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._headers import struct_fields
from ..._matrices.decomposition import Decomposition
from ..._methods import BANDS, PRODUCTS
from ..._operand import Items
from ..._outputs import Outputs, curve_capacity
from ..._stage import Stage
from .layout import Layout, Needs, adjoint_stride

FIELDS = struct_fields("Params")
STRUCT = struct.Struct("".join("d" if kind == "double" else "q" for kind in FIELDS.values()))
QUEUE = tuple(struct_fields("Queue"))
SERIES_TYPES = tuple(map(np.dtype, "dfBbHh"))  # as in kernels/cpu/series.h
_ZEROS: dict[str, Any] = dict.fromkeys(FIELDS, 0)
_OPTIONS = [field for field in FIELDS if field.startswith("options[")]
_PLACES = {field: place for place, field in enumerate(FIELDS)}
_PLACES["stderr"] = _PLACES["standard_errors"]  # the first is a macro of C
# Where each operand starts: its data, stride and index, and for a matrix its row stride.
_OPERANDS = {field.split(".")[0]: k for field, k in _PLACES.items() if field.endswith(".data")}

Address = Callable[[Array], int]


def settled_fields(stage: Stage, layout: Layout) -> bytes:
    """The struct, with the fields that are the same for every call with this plan."""
    return STRUCT.pack(*_fields(stage, layout).values())


def _fields(stage: Stage, layout: Layout) -> dict[str, Any]:
    fields, form, recipe = _ZEROS.copy(), stage.form, stage.recipe
    m, n = form.m, form.n
    fields.update(zip(Layout._fields, layout, strict=True), m=m, n=n, single=stage.single)
    fields.update((name, v) for name, v in zip(Stage._fields, stage, strict=True) if name in FIELDS)
    fields.update(one_matrix=form.shares_matrix, many_damps=form.damps > 1)
    fields.update(
        equalities=form.constraints,
        omits_nan=form.omits_nan,
        takes_weights=stage.layout == "weighted",
    )
    if recipe is PRODUCTS:
        fields["row_work"] = (m + n) * (n + 8) * (
            n // 2 + 1 if stage.layout == "weighted" else 1
        ) // 8 + 1
        return fields
    if recipe in BANDS:
        fields["stored"], fields["row_work"] = form.stored, n * stage.band**2 + 32 * form.stored + m
        return fields
    if recipe.is_direct:
        fitted = m // (stage.sample_step or 1)
        fields["row_work"] = (fitted + 16) * (n + 4) * (min(m, n) // 8 + 1) + (m - fitted) * n
        return fields
    fields["row_work"] = form.stored // (m or 1) * min(recipe.rows_in_step, m)
    fields["shares_rows"] = stage.layout in ("lanes", "group", "csr_group")
    fields["column_work"] = form.stored // (n or 1)
    fields.update(zip(_OPTIONS, recipe.options.values(), strict=False))
    fields["search_length"], fields["depth"], fields["segment"] = stage.search[:3]
    fields["short_sweeps"], fields["patience"] = stage.search[3:]
    fields["curve_capacity"] = curve_capacity(stage)
    fields["adjoint.row_stride"] = adjoint_stride(m)
    return fields


class Params:
    """The struct for one chunk, as its words. It keeps alive every array that it points to."""

    def __init__(self, settled: bytes, address: Address) -> None:
        self.words, self.address = array.array("q", settled), address
        self.arrays: list[Any] = []

    def __getitem__(self, field: str) -> int:
        return self.words[_PLACES[field]]

    def set(self, **fields: int) -> None:
        for field, value in fields.items():
            self.words[_PLACES[field]] = value

    def bind(self, inputs: dict[str, Items], out: Outputs) -> None:
        words, address = self.words, self.address
        self.arrays += inputs, out
        words[_PLACES["chains"]] = len(out.arrays["x"])
        for name, values in out.arrays.items():
            words[_PLACES[name]] = address(values)
        for name, (values, choice) in inputs.items():
            words[at := _OPERANDS.get(name) or _PLACES[name]] = address(values)
            if name not in _OPERANDS:  # a plain pointer
                continue
            if len(values) > 1:
                words[at + 1] = values.strides[0] // values.itemsize
            if choice is not None:
                words[at + 2] = address(choice)
            if values.ndim == 3:
                words[at + 3] = values.strides[1] // values.itemsize

    def bind_products(self, known: Decomposition, inputs: dict[str, Items]) -> None:
        fields = {}
        for name, value in zip(known._fields, known, strict=True):
            if value is not None:
                fields[f"decomposition.{name}"] = (
                    value if type(value) is int else self.address(value)
                )
        for name in inputs.keys() & {"b", "weights"}:
            values = inputs[name].values
            fields[f"{name}_form.step"] = values.strides[1] // values.itemsize
            fields[f"{name}_form.type"] = SERIES_TYPES.index(values.dtype)
        self.set(**fields)

    def point(self, field: str, values: Array) -> None:
        self.arrays.append(values)
        self.words[_PLACES[field]] = self.address(values)

    def packed(self) -> bytes:
        return self.words.tobytes()


def dry_run(stage: Stage, address: Address, launch: Callable[[Params], list[int]]) -> Needs:
    """Asks a kernel what it needs, by a launch with no workspace (kernels/base/workspace.h).

    `launch` returns the words of the Queue.
    """
    params = Params(settled_fields(stage, Layout(0, slots=stage.slots)), address)
    form = stage.form
    present = dict(damp=form.damps, weights=form.weights, x0=form.x0s, lo=form.bounds)
    params.set(**{f"{name}.data": bool(count) for name, count in present.items()})
    params.set(stderr=bool(stage.uncertainty))
    needs = Needs(*launch(params)[QUEUE.index("needs.bytes") :])
    if needs.traits != stage.recipe.traits.bits and not stage.recipe.is_direct:
        raise RuntimeError(f"the header of {stage.recipe.name} and _methods.py differ in traits")
    return needs._replace(bytes=(needs.bytes + 127) & ~127)
