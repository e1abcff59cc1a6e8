"""The parameter struct and the workspace layout of the compiled kernels (kernels/params.h)."""

from __future__ import annotations

import struct
from collections.abc import Callable
from typing import Any, NamedTuple

from .._arrays import Array
from .._job import Job, padded
from .._operand import Items
from .._outputs import Outputs, curve_capacity

HEADER_BYTES, SCALAR_BYTES = 64, 512  # as in kernels/system.h


def _operand(name: str) -> list[str]:
    return [f"{name}.data", f"{name}.stride", f"{name}.index"]


def _matrix(name: str) -> list[str]:
    return [*_operand(f"{name}.values"), f"{name}.row_stride", f"{name}.starts", f"{name}.columns"]


_DOUBLES = ["rtol", "atol", "max_sweeps", "check_every", "option[0]", "option[1]"]
FIELDS = [
    *_matrix("a"),
    *_matrix("adjoint"),
    *(field for name in ("b", "x0", "lo", "hi", "seed", "damp") for field in _operand(name)),
    *(
        "chains",
        "m",
        "n",
        "row_work",
        *_DOUBLES,
        "depth",
        "segment",
        "short_sweeps",
        "patience",
        "default_rtol",
    ),
    *("x", "status", "residual", "sweeps", "steps", "curve", "curve_length", "curve_capacity"),
    *("workspace", "worker_bytes", "setup_bytes", "slot_bytes", "slots", "stacked", "aligned_at"),
    *("memory_at", "history_at", "cold_at", "near_bytes"),
    *("queue", "grain", "budget", "resume", "stop"),
]
STRUCT = struct.Struct("".join("d" if field in _DOUBLES else "q" for field in FIELDS))
_ZEROS: dict[str, Any] = dict.fromkeys(FIELDS, 0)
_KEYS = {name: _operand(name) for name in ("b", "x0", "lo", "hi", "seed", "damp")}
_KEYS |= {name: _operand(f"{name}.values") for name in ("a", "adjoint")}


class Layout(NamedTuple):
    """Byte sizes and offsets in one worker's part of the workspace."""

    worker_bytes: int
    setup_bytes: int
    slot_bytes: int
    slots: int
    stacked: bool
    aligned_at: int
    memory_at: int
    history_at: int
    cold_at: int


def adjoint_stride(m: int) -> int:
    """The extra pack keeps power-of-two columns from landing in the same cache sets."""
    return padded(m) + 16


def stack_packs(job: Job) -> int:
    """As StackedRows and StackedSearch lay them out, in kernels/cpu/stack/."""
    m, n = job.batch.m, job.batch.n
    return m * n + 3 * m + (job.depth + 4) * job.searched


def plan_layout(job: Job, slots: int = 1, stacked: bool = False, aligned: bool = False) -> Layout:
    """`slots` is the number of chains that a worker runs side by side.

    They are `stacked` if each has its own matrix and set-up. `aligned` makes room for a copy of A.
    """
    batch, recipe = job.batch, job.recipe
    size, m, n = batch.dtype.itemsize, padded(batch.m), padded(batch.n)
    if job.least_squares:
        setup, memory = 8 * n, 4 * job.searched
        if not needs_adjoint(job):
            setup += batch.n * adjoint_stride(batch.m) * size
    else:
        setup, memory = 8 * m, recipe.memory * m
    vectors = recipe.vectors + (4 if "lo" in batch.operands else 2)
    memory_at = SCALAR_BYTES + vectors * n * size
    history_at = memory_at + memory * size
    cold_at = history_at + (job.depth + 1 if job.depth else 0) * job.searched * size
    slot = cold_at + recipe.cold * m * size
    packs = stack_packs(job) if stacked else 5 * max(m, n)  # kernels/cpu/lanes.h
    interleaved = packs * slots * size if slots > 1 else 0
    setup += HEADER_BYTES
    aligned_at = setup * aligned
    setup += batch.m * n * size * aligned
    worker = ((slots if stacked else 1) * setup + slots * slot + interleaved + 127) & ~127
    return Layout(worker, setup, slot, slots, stacked, aligned_at, memory_at, history_at, cold_at)


def needs_adjoint(job: Job) -> bool:
    """Whether lstsq is handed Aᴴ. Otherwise each worker transposes its own matrix, in cache."""
    batch = job.batch
    shared = batch.operands["a"].count < batch.chains
    return job.least_squares and (batch.pattern is not None or shared)


class Params:
    """The struct for one chunk. It keeps alive every array that it points to."""

    def __init__(
        self,
        job: Job,
        layout: Layout,
        inputs: dict[str, Items],
        out: Outputs,
        address: Callable[[Array], int],
    ) -> None:
        batch, fields = job.batch, _ZEROS.copy()
        self.fields, self.address = fields, address
        self.arrays: list[Any] = [inputs, out]
        fields.update(zip(Layout._fields, layout, strict=True))
        fields["chains"], fields["m"], fields["n"] = len(out.arrays["x"]), batch.m, batch.n
        fields["row_work"] = batch.n if job.recipe.moves_all else batch.stored // (batch.m or 1)
        fields["rtol"], fields["default_rtol"], fields["atol"] = (
            job.rtol,
            job.default_rtol,
            job.atol,
        )
        fields["max_sweeps"], fields["check_every"] = job.max_sweeps, job.check_every
        fields["option[0]"], fields["option[1]"] = job.recipe.options
        fields["depth"], fields["segment"], fields["patience"] = (
            job.depth,
            job.segment,
            job.patience,
        )
        fields["short_sweeps"] = job.short_sweeps
        fields["curve_capacity"] = curve_capacity(job)
        fields["adjoint.row_stride"] = adjoint_stride(batch.m)
        for name, array in out.arrays.items():
            fields[name] = address(array)
        for name, (values, choice) in inputs.items():
            if name not in _KEYS:  # part of a sparse pattern
                fields[name] = address(values)
                continue
            data, stride, index = _KEYS[name]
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
