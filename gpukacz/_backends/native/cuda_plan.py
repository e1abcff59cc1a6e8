"""From a kernel variant and a device's attributes to its threads and its memory."""

from __future__ import annotations

from typing import NamedTuple

from ..._plan.kernels import PLAIN_SHARED, SECTOR_BYTES, WARP
from ..._problem.problem import Form
from ..._stage import Stage
from .cuda_source import Variant
from .layout import SCALAR_BYTES, Layout

MAX_THREADS = 256
STATIC_SHARED = 1792  # a kernel's own variables, and what the driver keeps for each block

Device = dict[str, int]  # CuPy's attributes


class Plan(NamedTuple):
    layout: Layout
    threads: int
    shared_bytes: int
    blocks: int  # that the device can hold at once
    chains_in_block: int = 1
    grain: int = 1  # chains that a worker claims at a time


def _most_blocks(threads: int, registers: int, device: Device) -> int:
    """On one multiprocessor, if shared memory were no limit."""
    # Registers come in eights, from four files of 16384 that each serve whole warps.
    warps = 4 * (16384 // (-(-registers // 8) * 8 * WARP))
    most = min(warps * WARP, device["MaxThreadsPerMultiProcessor"]) // threads
    return min(most, device.get("MaxBlocksPerMultiprocessor", 16))


def _resident(threads: int, registers: int, shared: int, device: Device) -> int:
    by_memory = device["MaxSharedMemoryPerMultiprocessor"] // (shared + STATIC_SHARED)
    return device["MultiProcessorCount"] * max(
        1, min(_most_blocks(threads, registers, device), by_memory)
    )


def plan_direct(form: Form, variant: Variant, size: int, device: Device, registers: int) -> Plan:
    """`size` is one worker's memory in bytes."""
    unused = Layout(8)
    if variant.thread_columns:
        threads, staged = (
            2 * WARP,
            2 * WARP * (SECTOR_BYTES * (form.n + 3) + 2 * form.dtype.itemsize),
        )
        return Plan(
            unused,
            threads,
            0,
            _resident(threads, registers, staged, device),
            threads,
            WARP,
        )
    if variant.form == "systems":
        return Plan(Layout(size), WARP, 0, _resident(WARP, registers, 0, device), WARP, WARP)
    # A thread for each tile of 4 × 4 in the Gram matrix, or for each column of a table.
    side = -(-min(form.m, form.n) // 4)
    work = side * (side + 1) // 2 if variant.kernel.endswith("gram") else form.n
    if variant.kernel.endswith("gram") and min(form.m, form.n) <= WARP:
        # A second warp would idle through the factorisation.
        work = min(work, WARP)
    threads = min(MAX_THREADS, max(1, -(-work // WARP)) * WARP)
    layout, shared = (unused, size) if variant.form == "chip" else (Layout(size), 0)
    return Plan(layout, threads, shared, _resident(threads, registers, shared, device))


def plan_sweeps(
    stage: Stage, layout: Layout, variant: Variant, device: Device, registers: int
) -> Plan:
    form = stage.form
    if variant.form == "group":
        slots, layout = stage.slots, layout.followed_by(form.n * SECTOR_BYTES)
        shared = slots * SCALAR_BYTES
        return Plan(layout, WARP, shared, _resident(WARP, registers, shared, device), slots, slots)

    row = form.stored // max(1, min(form.m, form.n) if stage.recipe.sweeps_columns else form.m)
    # Long vectors want threads too.
    if stage.recipe.traits.searches or stage.recipe.traits.moves_all:
        row = max(row, stage.search.length // 32)
    threads = WARP if variant.one_warp else min(MAX_THREADS, max(1, -(-row // 128)) * WARP)
    # A small batch leaves processors to spare, so each block may take more of one.
    waiting = -(-form.chains // device["MultiProcessorCount"])
    sharing = min(max(2, _most_blocks(threads, registers, device) // 2), waiting)
    room = min(PLAIN_SHARED, device["MaxSharedMemoryPerMultiprocessor"] // sharing) - STATIC_SHARED
    cuts = (layout.rows_at, layout.directions_at, layout.residuals_at)
    least = layout.rows_at if variant.one_warp else SCALAR_BYTES  # see System::column_vector
    shared = max([least, *(cut for cut in cuts if cut <= room)])
    return Plan(layout, threads, shared, _resident(threads, registers, shared, device))
