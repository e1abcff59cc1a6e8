"""The compiled CPU backend: the kernels with SIMD lanes as the team, and threads taking chains."""

from __future__ import annotations

import functools
import importlib
import math
import os
from typing import Any

import numpy as np

from ..._checks import default_threads, fits_in_memory, memory_limit
from ..._errors import BackendUnavailableError
from ..._inputs.arrays import Array, on_device
from ..._inputs.operand import is_readable, readable
from ..._job import Job
from ..._monitor import Monitor
from ..._outputs import Outputs
from .launches import MAX_CHUNK_CHAINS, Stager, launch_until_done, staged_bytes
from .layout import Layout, sweeps_layout
from .params import QUEUE, Params, asked_bytes

COPY_BYTES = 4 << 20  # of converted input at a time, for each worker
FIRST_BUDGET = 1 << 27
# The most columns for which the Gram route is faster with one system in each SIMD lane.
LANE_COLUMNS = 32
# The most rows for which one system in each SIMD lane pays for gk. Beyond it, gk converges before
# it has read every row, so interleaving all of A is wasted. The lanes must also stay in cache.
LANE_ROWS, LANE_BYTES = 600, 1 << 20
# As in kernels/cpu/paths.h.
PATHS = ("blocked", "pairs", "systems in lanes", "targets in lanes", "cycled")
_WORK_FOR_A_THREAD = 1 << 14  # less than this is done before a thread has started
_NO_LAYOUT = Layout(0)
_PACK_BYTES = {"avx512": 64, "avx2": 32, "baseline": 16}


@functools.cache
def _extension() -> Any:
    try:
        return importlib.import_module("gpukacz._cpu")
    except ImportError as error:
        raise BackendUnavailableError(
            f"the compiled cpu backend is missing ({error}); "
            "install GCC or Clang and reinstall gpukacz"
        ) from error


@functools.cache
def instruction_set() -> str:
    """The widest that this processor has, unless GPUKACZ_SIMD names another."""
    supported = _extension().instruction_sets()
    wanted = os.environ.get("GPUKACZ_SIMD") or supported[0]
    if wanted not in supported:
        raise ValueError(f"GPUKACZ_SIMD must be one of {supported} here, got {wanted!r}")
    return wanted


def describe() -> str:
    return f"{instruction_set()}, {default_threads()} threads"


@functools.cache
def _kernel(simd: str, dtype: np.dtype[Any], build: str, name: str) -> Any:
    return _extension().find_kernel(f"{simd}_{dtype.name}_{build}", name)


def _lanes(job: Job) -> int:
    return _PACK_BYTES[instruction_set()] // (4 if job.batch.dtype.char in "fF" else 8)


def _launch(kernel: Any, params: Params, workers: int, queue: Array) -> list[int]:
    params.point("queue", queue)
    _extension().launch(kernel, params.packed(), workers)
    return queue.tolist()


def _own_bytes(job: Job, layout: Layout, kernel: Any) -> int:
    def launch(params: Params) -> list[int]:
        return _launch(kernel, params, 1, np.zeros(len(QUEUE), np.uint64))

    return asked_bytes(job, layout, kernel, _extension().address, launch)


def _direct_kernel(job: Job) -> tuple[Any, Layout]:
    batch, name, slots = job.batch, job.recipe.kernel, 1
    # The whole batch decides, or a chain's rounding would depend on which others came this far.
    if name == "gram" and min(batch.m, batch.n) <= LANE_COLUMNS and math.prod(batch.shape) > 1:
        name, slots = "gram_in_lanes", _lanes(job)
    kernel = _kernel(instruction_set(), batch.dtype, "direct", name)
    return kernel, Layout(_own_bytes(job, _NO_LAYOUT, kernel), slots=slots)


def _fits_in_lanes(job: Job) -> bool:
    """Whether kernels/cpu/systems_in_lanes/ covers the job."""
    batch = job.batch
    plain = not (job.history or job.check_every or job.is_start or "damp" in batch.operands)
    small = batch.m <= LANE_ROWS and 0 < batch.stored * _PACK_BYTES[instruction_set()] <= LANE_BYTES
    searches_rows = job.recipe.traits.searches and not job.recipe.sweeps_columns
    return searches_rows and plain and small and batch.pattern is None and batch.dtype.kind == "f"


def _sweeps_kernel(job: Job) -> tuple[Any, Layout]:
    """Chains with one order of rows run side by side, if their matrices are small or the same."""
    batch, lanes = job.batch, _lanes(job)
    kernel = _kernel(instruction_set(), batch.dtype, "sweeps", job.recipe.kernel)
    if job.shares_row_order and batch.chains > lanes // (2 if batch.pattern is None else 4):
        own_matrices = _fits_in_lanes(job)
        if own_matrices or batch.operands["a"].count == 1:
            layout = sweeps_layout(job, lanes, own_matrices)
            if layout.worker_bytes < memory_limit() // 2:
                return kernel, layout.followed_by(_own_bytes(job, layout, kernel))
    # Long rows that straddle cache lines cost a fifth more, unless memory is the limit anyway.
    size = batch.dtype.itemsize
    in_cache = batch.pattern is None and batch.n * size >= 256 and batch.stored * size <= 2 << 20
    aligns = job.is_start or (in_cache and not job.recipe.sweeps_columns)
    return kernel, sweeps_layout(job, aligns=aligns)


def _count_workers(job: Job, layout: Layout) -> int:
    batch = job.batch
    groups = -(-batch.chains // layout.slots)
    if groups == 1:
        return 1
    worthwhile = batch.chains * (batch.stored + 16 * batch.m) // _WORK_FOR_A_THREAD
    affordable = memory_limit() // 2 // layout.worker_bytes
    return max(1, min(job.threads or default_threads(), groups, worthwhile, affordable))


def _is_copied(job: Job, name: str) -> bool:
    operand = job.batch.operands[name]
    flat = operand.flat
    return flat is None or on_device(flat) or not is_readable(flat, operand.dtype)


def _chunk_chains(job: Job, layout: Layout, workers: int) -> int:
    copied = functools.partial(_is_copied, job)
    chains = min(MAX_CHUNK_CHAINS, workers * COPY_BYTES // max(1, staged_bytes(job, copied)))
    # Whole groups, so that a chain has the same neighbours at any thread count.
    return max(workers, chains // layout.slots) * layout.slots


def _allocate(size: int) -> Array:
    return np.empty(size, np.uint8)


def _move(values: Array, dtype: np.dtype[Any]) -> Array:
    return readable(values if isinstance(values, np.ndarray) else values.get(), dtype)


def run(job: Job, outputs: Outputs, monitor: Monitor) -> None:
    batch = job.batch
    kernel, layout = _direct_kernel(job) if job.recipe.is_direct else _sweeps_kernel(job)
    fits_in_memory("one chain's state", layout.worker_bytes, "use a method with a smaller depth")
    workers = _count_workers(job, layout)
    # Random rows are found sooner in huge pages, which NumPy asks for from 4 MiB on.
    alignment = 2 << 20 if layout.own_matrices and layout.worker_bytes > 1 << 20 else 128
    workspace = _allocate(workers * layout.worker_bytes + alignment)
    stager, address = Stager(job, _move, functools.partial(_is_copied, job)), _extension().address
    total = batch.chains
    size = _chunk_chains(job, layout, workers) if total > 1 else 1
    in_place = size >= total and isinstance(outputs.arrays["x"], np.ndarray)

    for start in range(0, total, size):
        chains = min(size, total - start)
        part = outputs if in_place else Outputs.empty(job, chains, np)
        params = Params(job, layout, address)
        params.bind(stager.stage(start, start + chains), part)
        params.fields["workspace"] = (address(workspace) + alignment - 1) & -alignment
        # Chains are claimed in runs, so that a thread can prefetch the next one's matrix.
        grain = min(chains // (16 * workers), (1 << 21) // (batch.stored + 256))
        if job.recipe.is_direct:
            grain = min(grain, (1 << 23) // params.fields["row_work"])
        params.fields["grain"] = max(1, grain // layout.slots) * layout.slots
        _run_chunk(kernel, params, workers, monitor)
        if not in_place:
            outputs.put(start, part)


def _run_chunk(kernel: Any, params: Params, workers: int, monitor: Monitor) -> list[int]:
    """Returns the words of the Queue."""
    queue = np.zeros(len(QUEUE), np.uint64)
    launch_until_done(
        params, lambda: _launch(kernel, params, workers, queue), monitor, FIRST_BUDGET
    )
    return queue.tolist()
