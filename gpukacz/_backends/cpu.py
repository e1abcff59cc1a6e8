"""The compiled CPU backend: the kernels with SIMD lanes as the team, and threads taking chains."""

from __future__ import annotations

import functools
import importlib
import os
from typing import Any

import numpy as np

from .._arrays import Array, on_device
from .._checks import fits_in_memory, memory_limit
from .._errors import BackendUnavailableError
from .._job import Job
from .._monitor import Monitor
from .._operand import is_readable, readable
from .._outputs import Outputs
from .launches import MAX_CHUNK_CHAINS, Stager, launch_until_done, staged_bytes
from .params import Layout, Params, plan_layout

COPY_BYTES = 16 << 20  # of converted input at a time
STACK_BYTES = 1 << 20
# With more, gk would stack rows that it never steps on, and a column fills the lanes by itself.
STACK_ROWS = {"gk": 600, "lstsq": 200}
FIRST_BUDGET = 1 << 27
_WORK_FOR_A_THREAD = 1 << 14  # less than this is done before a thread has started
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


def default_threads() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def describe() -> str:
    return f"{instruction_set()}, {default_threads()} threads"


@functools.cache
def _kernel(simd: str, dtype: np.dtype[Any], dense: bool, name: str) -> Any:
    return _extension().Kernel(f"{simd}_{dtype.name}_{'dense' if dense else 'csr'}", name)


def _can_stack(job: Job) -> bool:
    """Whether kernels/cpu/stack/ covers the job, and a stack of its matrices stays in cache."""
    batch = job.batch
    if job.least_squares and (batch.m < batch.n or "lo" in batch.operands):
        return False
    short = batch.m <= STACK_ROWS.get(job.recipe.name, 0)
    plain = short and not job.history and not job.check_every
    small = 0 < batch.stored * _PACK_BYTES[instruction_set()] <= STACK_BYTES
    return plain and small and batch.pattern is None and batch.dtype.kind == "f"


def _layout(job: Job) -> Layout:
    """Chains with one seed run side by side, if their matrices are small or all the same."""
    batch = job.batch
    if batch.chains > 1 and job.recipe.projects and batch.operands["seed"].count == 1:
        lanes = _PACK_BYTES[instruction_set()] // np.finfo(batch.dtype).dtype.itemsize
        if batch.pattern is not None or batch.chains > lanes // 2:
            if _can_stack(job):
                return plan_layout(job, lanes, stacked=True)
            layout = plan_layout(job, lanes)
            if batch.operands["a"].count == 1 and layout.worker_bytes < memory_limit() // 2:
                return layout
    # Long rows that straddle cache lines cost a fifth more, unless memory is the limit anyway.
    size = batch.dtype.itemsize
    in_cache = batch.pattern is None and batch.n * size >= 256 and batch.stored * size <= 2 << 20
    return plan_layout(job, aligned=in_cache and not job.least_squares)


def _count_workers(job: Job, layout: Layout) -> int:
    batch = job.batch
    groups = -(-batch.chains // layout.slots)
    if groups == 1:
        return 1
    worthwhile = batch.chains * (batch.stored + 16 * batch.m) // _WORK_FOR_A_THREAD
    affordable = memory_limit() // 2 // layout.worker_bytes
    return max(1, min(job.threads or default_threads(), groups, worthwhile, affordable))


def _chunk_chains(job: Job, layout: Layout, workers: int) -> int:
    def copied(name: str) -> bool:
        operand = job.batch.operands[name]
        flat = operand.flat
        return flat is None or on_device(flat) or not is_readable(flat, operand.dtype)

    chains = min(MAX_CHUNK_CHAINS, COPY_BYTES // max(1, staged_bytes(job, copied)))
    # Whole groups, so that a chain has the same neighbours at any thread count.
    return max(workers, chains // layout.slots) * layout.slots


def _allocate(size: int) -> Array:
    return np.empty(size, np.uint8)


def _move(values: Array, dtype: np.dtype[Any]) -> Array:
    return readable(values if isinstance(values, np.ndarray) else values.get(), dtype)


def run(job: Job, outputs: Outputs, monitor: Monitor) -> None:
    batch = job.batch
    kernel = _kernel(instruction_set(), batch.dtype, batch.pattern is None, job.recipe.kernel)
    layout = _layout(job)
    fits_in_memory("one chain's state", layout.worker_bytes, "use a method with less history")
    workers = _count_workers(job, layout)
    # Random rows of a large stack are found sooner in huge pages, which NumPy asks for from 4 MiB.
    alignment = 2 << 20 if layout.stacked and layout.worker_bytes > 1 << 20 else 128
    workspace = _allocate(workers * layout.worker_bytes + alignment)
    stager, address = Stager(job, _move), _extension().address
    size = _chunk_chains(job, layout, workers) if batch.chains > 1 else 1
    in_place = size >= batch.chains and isinstance(outputs.arrays["x"], np.ndarray)

    for start in range(0, batch.chains, size):
        chains = min(size, batch.chains - start)
        part = outputs if in_place else Outputs.empty(job, chains, np)
        params = Params(job, layout, stager.stage(start, start + chains), part, address)
        params.fields["workspace"] = (address(workspace) + alignment - 1) & -alignment
        # Chains are claimed in runs, so that a thread can prefetch the next one's matrix.
        grain = min(chains // (16 * workers), (1 << 21) // (batch.stored + 256))
        params.fields["grain"] = max(1, grain // layout.slots) * layout.slots
        _run_chunk(kernel, params, workers, monitor)
        if not in_place:
            outputs.put(start, part)


def _run_chunk(kernel: Any, params: Params, workers: int, monitor: Monitor) -> None:
    queue = np.zeros(3, np.uint64)
    params.point("queue", queue)

    def launch() -> tuple[int, int]:
        kernel.launch(params.packed(), workers)
        _, finished, steps = queue.tolist()
        return finished, steps

    launch_until_done(params, launch, monitor, FIRST_BUDGET)
