"""The parameter struct of the compiled kernels, as kernels/params.h declares it."""

from __future__ import annotations

import struct
from collections.abc import Callable
from typing import Any

from ..._arrays import Array
from ..._headers import struct_fields
from ..._operand import Items
from ..._outputs import Outputs, curve_capacity
from ..._problem.problem import Form
from ..._stage import Stage
from .layout import Layout, Needs, adjoint_stride

FIELDS = struct_fields("Params")
STRUCT = struct.Struct("".join("d" if kind == "double" else "q" for kind in FIELDS.values()))
QUEUE = tuple(struct_fields("Queue"))
_RENAMED = {"stderr": "standard_errors"}  # the first is a macro of C
_ZEROS: dict[str, Any] = dict.fromkeys(FIELDS, 0)
_OPTIONS = [field for field in FIELDS if field.startswith("options[")]
# The three fields of each operand, by its name in a batch.
_OPERANDS = {
    field.split(".")[0]: (
        field,
        field.replace(".data", ".stride"),
        field.replace(".data", ".index"),
    )
    for field in FIELDS
    if field.endswith(".data")
}

Address = Callable[[Array], int]


def settled_fields(form: Form, stage: Stage, layout: Layout) -> dict[str, Any]:
    """The fields that are the same for every call with this plan."""
    fields, (m, n), recipe = _ZEROS.copy(), (form.m, form.n), stage.recipe
    fields.update(zip(Layout._fields, layout, strict=True), m=m, n=n, single=stage.single)
    fields.update((name, v) for name, v in zip(Stage._fields, stage, strict=True) if name in FIELDS)
    fields.update(one_matrix=form.shares_matrix, many_damps=form.damps > 1)
    if recipe.is_direct:
        fitted, fields["constraints"] = m // (stage.sample_step or 1), form.constraints
        fields["row_work"] = (fitted + 16) * (n + 4) * (min(m, n) // 8 + 1) + (m - fitted) * n
        return fields
    row_work = n if recipe.traits.moves_all else form.stored // (m or 1)
    fields["row_work"] = row_work * min(recipe.rows_in_step, m)
    fields["column_work"] = form.stored // (n or 1)
    fields.update(zip(_OPTIONS, recipe.options.values(), strict=False))
    fields["search_length"], fields["depth"], fields["segment"] = stage.search[:3]
    fields["short_sweeps"], fields["patience"] = stage.search[3:]
    fields["curve_capacity"] = curve_capacity(stage)
    fields["adjoint.row_stride"] = adjoint_stride(m)
    return fields


class Params:
    """The struct for one chunk. It keeps alive every array that it points to."""

    def __init__(self, settled: dict[str, Any], address: Address) -> None:
        self.fields, self.address = settled.copy(), address
        self.arrays: list[Any] = []

    def bind(self, inputs: dict[str, Items], out: Outputs) -> None:
        fields, address = self.fields, self.address
        self.arrays += inputs, out
        fields["chains"] = len(out.arrays["x"])
        for name, array in out.arrays.items():
            fields[_RENAMED.get(name, name)] = address(array)
        for name, (values, choice) in inputs.items():
            if name not in _OPERANDS:  # part of a sparse pattern
                fields[name] = address(values)
                continue
            data, stride, index = _OPERANDS[name]
            fields[data] = address(values)
            if len(values) > 1:
                fields[stride] = values.strides[0] // values.itemsize
            if choice is not None:
                fields[index] = address(choice)
            if values.ndim == 3:
                fields[f"{name}.row_stride"] = values.strides[1] // values.itemsize

    def point(self, field: str, array: Array) -> None:
        self.arrays.append(array)
        self.fields[field] = self.address(array)

    def packed(self) -> bytes:
        return STRUCT.pack(*self.fields.values())


def dry_run(
    form: Form, stage: Stage, address: Address, launch: Callable[[Params], list[int]]
) -> Needs:
    """Asks a kernel what it needs, by a launch with no workspace (kernels/base/workspace.h).

    `launch` returns the words of the Queue.
    """
    params = Params(settled_fields(form, stage, Layout(0, slots=stage.slots)), address)
    present = dict(damp=form.damps, weights=form.weights, x0=form.x0s, lo=form.bounds)
    params.fields.update((f"{name}.data", bool(count)) for name, count in present.items())
    params.fields["standard_errors"] = bool(stage.uncertainty)
    needs = Needs(*launch(params)[QUEUE.index("needs.bytes") :])
    if needs.traits != stage.recipe.traits.bits and not stage.recipe.is_direct:
        raise RuntimeError(f"the header of {stage.recipe.name} and _methods.py differ in traits")
    return needs._replace(bytes=(needs.bytes + 127) & ~127)
