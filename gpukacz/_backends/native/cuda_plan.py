"""From a job and a device's attributes to a kernel variant, its threads and its memory."""

from __future__ import annotations

from typing import NamedTuple

from ..._job import Job
from .cuda_source import THREAD_COLUMNS, Variant, most_held, runs_in_groups
from .layout import SCALAR_BYTES, Layout, sweeps_layout

WARP, MAX_THREADS = 32, 256
WORKSPACE_BYTES = 3 << 29  # for all workers together, unless one alone needs more
DIRECTION_BYTES = 64 << 20  # for one chain, so that one search is over well within a launch
THREAD_ROWS = 1024  # a taller system is worth a block, however few its columns
SECTOR_BYTES = 32
PLAIN_SHARED = 48 << 10  # what every device allows without opting in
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


def direct_variant(job: Job) -> Variant:
    """A "chip" form becomes "block" if its memory turns out too large."""
    batch, name, dtype = job.batch, job.recipe.kernel, job.batch.dtype.name
    if name != "gram":
        return Variant(name, dtype, "block")
    has_options = job.uncertainty or batch.operands.keys() & {"weights", "lo", "x0"}
    if has_options or batch.pattern is not None or batch.m < batch.n:
        name = "any_gram"
    is_narrow = batch.n <= min(batch.m, THREAD_COLUMNS[name][dtype]) and batch.m <= THREAD_ROWS
    if is_narrow and batch.pattern is None:
        return Variant(name, dtype, f"thread{batch.n}")
    tables = 2 * min(batch.m, batch.n) ** 2 * batch.dtype.itemsize
    return Variant(name, dtype, "chip" if tables < PLAIN_SHARED else "block")


def plan_direct(job: Job, variant: Variant, size: int, device: Device, registers: int) -> Plan:
    """`size` is one worker's memory in bytes."""
    batch, unused = job.batch, Layout(8)
    if variant.thread_columns:
        threads, staged = (
            2 * WARP,
            2 * WARP * (SECTOR_BYTES * (batch.n + 3) + 2 * batch.dtype.itemsize),
        )
        return Plan(
            unused,
            threads,
            0,
            _resident(threads, registers, staged, device),
            threads,
            WARP,
        )
    # A thread for each tile of 4 × 4 in the Gram matrix, or for each column of a table.
    side = -(-min(batch.m, batch.n) // 4)
    work = side * (side + 1) // 2 if variant.kernel.endswith("gram") else batch.n
    if variant.kernel.endswith("gram") and min(batch.m, batch.n) <= WARP:
        # A second warp would idle through the factorisation.
        work = min(work, WARP)
    threads = min(MAX_THREADS, max(1, -(-work // WARP)) * WARP)
    layout, shared = (unused, size) if variant.form == "chip" else (Layout(size), 0)
    return Plan(layout, threads, shared, _resident(threads, registers, shared, device))


def direction_bytes(job: Job, device: Device) -> int:
    """A share of the workspace for each chain that can be running."""
    running = min(job.batch.chains, 8 * device["MultiProcessorCount"])
    return min(DIRECTION_BYTES, WORKSPACE_BYTES // 2 // max(running, 1))


def sweeps_variant(job: Job, device: Device) -> Variant:
    batch, recipe, dtype = job.batch, job.recipe, job.batch.dtype.name
    is_plain = "damp" not in batch.operands and "lo" not in batch.operands
    if batch.pattern is None:
        held = max(1, -(-batch.n // WARP))
        form = f"warp{held}" if is_plain and held <= most_held(recipe, dtype) else "block"
    else:
        # Only if every multiprocessor still gets a group.
        fills = batch.chains * batch.dtype.itemsize >= SECTOR_BYTES * device["MultiProcessorCount"]
        shared = job.shares_row_order and batch.operands["a"].count == 1
        form = "group" if is_plain and shared and fills and runs_in_groups(recipe) else "csr"
    return Variant(recipe.kernel, dtype, form)


def plan_sweeps(job: Job, variant: Variant, device: Device, registers: int) -> Plan:
    batch = job.batch
    if variant.form == "group":
        slots = SECTOR_BYTES // batch.dtype.itemsize
        layout = sweeps_layout(job, slots).followed_by(batch.n * SECTOR_BYTES)
        shared = slots * SCALAR_BYTES
        return Plan(layout, WARP, shared, _resident(WARP, registers, shared, device), slots, slots)

    layout = sweeps_layout(job)
    row = batch.stored // max(1, min(batch.m, batch.n) if job.recipe.sweeps_columns else batch.m)
    if (
        job.recipe.traits.searches or job.recipe.traits.moves_all
    ):  # their long vectors want threads too
        row = max(row, job.search.length // 32)
    threads = WARP if variant.one_warp else min(MAX_THREADS, max(1, -(-row // 128)) * WARP)
    # A small batch leaves processors to spare, so each block may take more of one.
    waiting = -(-batch.chains // device["MultiProcessorCount"])
    sharing = min(max(2, _most_blocks(threads, registers, device) // 2), waiting)
    room = min(PLAIN_SHARED, device["MaxSharedMemoryPerMultiprocessor"] // sharing) - STATIC_SHARED
    cuts = (layout.rows_at, layout.directions_at, layout.residuals_at)
    least = layout.rows_at if variant.one_warp else SCALAR_BYTES  # see System::column_vector
    shared = max([least, *(cut for cut in cuts if cut <= room)])
    return Plan(layout, threads, shared, _resident(threads, registers, shared, device))
