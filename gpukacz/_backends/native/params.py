"""The parameter struct of the compiled kernels, as kernels/params.h declares it."""

from __future__ import annotations

import struct
from collections.abc import Callable
from typing import Any

from ..._headers import struct_fields
from ..._inputs.arrays import Array
from ..._inputs.operand import Items
from ..._job import Job
from ..._outputs import Outputs, curve_capacity
from .layout import Layout, adjoint_stride

FIELDS = struct_fields("Params")
STRUCT = struct.Struct("".join("d" if kind == "double" else "q" for kind in FIELDS.values()))
QUEUE = tuple(struct_fields("Queue"))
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


def _sharing(job: Job) -> tuple[bool, bool]:
    """Whether the batch has one matrix, and whether it has several values of damp."""
    operands = job.batch.operands
    return operands["a"].count == 1, "damp" in operands and operands["damp"].count > 1


class Params:
    """The struct for one chunk. It keeps alive every array that it points to."""

    def __init__(self, job: Job, layout: Layout, address: Address) -> None:
        batch, fields = job.batch, _ZEROS.copy()
        self.fields, self.address = fields, address
        self.arrays: list[Any] = []
        m, n = fields["m"], fields["n"] = batch.m, batch.n
        fields.update(zip(Layout._fields, layout, strict=True))
        fields["rtol"], fields["atol"], fields["rcond"] = job.rtol, job.atol, job.rcond
        fields["default_rtol"], fields["fixed_length"] = job.default_rtol, job.fixed_length
        fields["least_squares"], fields["single"] = job.least_squares, job.single
        fields["is_start"] = job.is_start
        if job.recipe.is_direct:
            fields["one_matrix"], fields["many_damps"] = _sharing(job)
            fields["constraints"] = batch.constraints
            fields["sample_step"], fitted = job.sample_step, m // (job.sample_step or 1)
            fields["row_work"] = (fitted + 16) * (n + 4) * (min(m, n) // 8 + 1) + (m - fitted) * n
            return
        recipe, search = job.recipe, job.search
        row_work = n if recipe.traits.moves_all else batch.stored // (m or 1)
        fields["row_work"] = row_work * min(recipe.rows_in_step, m)
        fields["column_work"] = batch.stored // (n or 1)
        fields["max_sweeps"], fields["check_every"] = job.max_sweeps, job.check_every
        fields["has_fallback"] = job.has_fallback
        fields.update(zip(_OPTIONS, recipe.options.values(), strict=False))
        fields["search_length"], fields["depth"], fields["segment"] = search[:3]
        fields["short_sweeps"], fields["patience"] = search[3:]
        fields["curve_capacity"] = curve_capacity(job)
        fields["adjoint.row_stride"] = adjoint_stride(m)

    def bind(self, inputs: dict[str, Items], out: Outputs) -> None:
        fields, address = self.fields, self.address
        self.arrays += inputs, out
        fields["chains"] = len(out.arrays["x"])
        for name, array in out.arrays.items():
            fields[name] = address(array)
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


_asked: dict[tuple[Any, ...], int] = {}


def asked_bytes(
    job: Job, layout: Layout, kernel: Any, address: Address, launch: Callable[[Params], list[int]]
) -> int:
    """The memory that a kernel lays out for itself (kernels/base/workspace.h).

    It is asked once for each kind of problem, by a launch with no workspace. `launch` returns the
    words of the Queue.
    """
    batch, operands = job.batch, job.batch.operands
    key = (
        kernel,
        layout,
        batch.m,
        batch.n,
        batch.constraints,
        job.uncertainty,
        job.sample_step,
        *operands,
        _sharing(job),
    )
    if (size := _asked.get(key)) is None:
        params = Params(job, layout, address)
        params.fields["standard_errors"] = bool(job.uncertainty)
        for name in operands:  # only marked as present, so no size may depend on a stride
            params.fields[_OPERANDS[name][0]] = 1
        if len(_asked) > 256:
            _asked.clear()
        size = _asked[key] = (launch(params)[QUEUE.index("workspace_bytes")] + 127) & ~127
    return size
