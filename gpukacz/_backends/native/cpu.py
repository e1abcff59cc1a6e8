"""The compiled CPU backend: the kernels with SIMD lanes as the team, and threads taking chains."""

from __future__ import annotations

import functools
import importlib
import os
from typing import Any

import numpy as np

from ..._arrays import Array, on_device, to_numpy
from ..._checks import default_threads, fits_in_memory, memory_limit
from ..._errors import BackendUnavailableError
from ..._methods import PRODUCTS
from ..._monitor import Monitor
from ..._operand import Derived, Items, Operand, is_readable, readable
from ..._outputs import Outputs
from ..._problem.problem import Problem
from ..._stage import Machine, Stage
from .launches import MAX_CHUNK_CHAINS, Stager, launch_until_done
from .layout import Layout, Needs, sweeps_layout
from .params import QUEUE, SERIES_TYPES, Params, dry_run, settled_fields

COPY_BYTES = 4 << 20  # of converted input at a time, for each worker
FIRST_BUDGET = 1 << 27
# As in kernels/cpu/paths.h.
PATHS = ("blocked", "targets in lanes", "chains in lanes")
_UNCONVERGED = QUEUE.index("unconverged")
_DOUBLE = np.dtype(np.float64)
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


def describe() -> str:
    return f"{instruction_set()}, {default_threads()} threads"


@functools.cache
def _kernel(simd: str, dtype: np.dtype[Any], build: str, name: str) -> Any:
    return _extension().find_kernel(f"{simd}_{dtype.name}_{build}", name)


def machine() -> Machine:
    return Machine("cpu", _PACK_BYTES[instruction_set()])


def _launch(kernel: Any, params: Params, workers: int, queue: Array) -> list[int]:
    params.point("queue", queue)
    _extension().launch(kernel, params.packed(), workers)
    return queue.tolist()


def address(array: Array) -> int:
    return _extension().address(array)


def launch_named(
    name: str, dtype: np.dtype[Any], params: Params, workers: int, queue: Array
) -> None:
    _launch(_kernel(instruction_set(), dtype, "direct", name), params, workers, queue)


def _kernel_of(stage: Stage) -> Any:
    is_direct = stage.recipe.is_direct
    name = stage.kernel + "_in_lanes" * (is_direct and stage.layout == "lanes")
    return _kernel(
        instruction_set(),
        _DOUBLE if stage.recipe is PRODUCTS else stage.form.dtype,
        "direct" if is_direct else "sweeps",
        name,
    )


def needs(stage: Stage) -> Needs:
    def launch(params: Params) -> list[int]:
        return _launch(_kernel_of(stage), params, 1, np.zeros(len(QUEUE), np.uint64))

    return dry_run(stage, _extension().address, launch)


@functools.lru_cache(64)
def _settled(_: Any, stage: Stage) -> tuple[Layout, bytes]:
    """The first argument is the kernel, which differs between instruction sets."""
    own = needs(stage)
    is_direct = stage.recipe.is_direct
    layout = Layout(own.bytes, slots=stage.slots) if is_direct else sweeps_layout(stage, own)
    return layout, settled_fields(stage, layout)


def _count_workers(problem: Problem, stage: Stage, layout: Layout) -> int:
    groups = -(-problem.chains // layout.slots)
    if groups == 1:
        return 1
    worthwhile = problem.chains * (problem.a.stored + 16 * problem.m) // _WORK_FOR_A_THREAD
    affordable = memory_limit() // 2 // layout.worker_bytes
    return max(1, min(stage.threads or default_threads(), groups, worthwhile, affordable))


def _is_copied(operand: Operand) -> bool:
    flat = operand.flat
    return flat is None or on_device(flat) or not is_readable(flat, operand.dtype)


def _chunk_chains(stager: Stager, layout: Layout, workers: int) -> int:
    chains = min(MAX_CHUNK_CHAINS, workers * COPY_BYTES // max(1, stager.bytes_per_chain()))
    # Whole groups, so that a chain has the same neighbours at any thread count.
    return max(workers, chains // layout.slots) * layout.slots


def _allocate(size: int) -> Array:
    return np.empty(size, np.uint8)


def _move(values: Array, dtype: np.dtype[Any]) -> Array:
    return readable(values if isinstance(values, np.ndarray) else values.get(), dtype)


def _is_series(values: Array) -> bool:
    """Whether kernels/cpu/series.h reads the array in place."""
    return isinstance(values, np.ndarray) and values.dtype in SERIES_TYPES and values.flags.aligned


def _series_stager(problem: Problem, stage: Stage) -> Stager:
    """For products, which read no A. They take b and the weights as they are."""

    def move(values: Array, dtype: np.dtype[Any]) -> Array:
        return values if values.ndim == 2 and _is_series(values) else _move(values, dtype)

    def is_copied(operand: Operand) -> bool:
        return not _is_series(operand.flat) if operand.core else _is_copied(operand)

    stager = Stager(problem, stage, "cpu", move, is_copied)
    stager.matrices.clear()
    for name in stager.operands.keys() & {"a", "c"}:
        del stager.operands[name]
    if problem.d:
        stager.operands["d"] = Derived(
            problem.d.core,
            _DOUBLE,
            lambda xp, t, d: np.ascontiguousarray(to_numpy(d), t),
            problem.d,
        )
    return stager


def run(problem: Problem, stage: Stage, outputs: Outputs, monitor: Monitor) -> None:
    form, is_direct, total = stage.form, stage.recipe.is_direct, problem.chains
    layout, settled = _settled(kernel := _kernel_of(stage), stage)
    fits_in_memory("one system's state", layout.worker_bytes, "use a method with a smaller depth")
    workers, address = _count_workers(problem, stage, layout), _extension().address
    workspace = _allocate(workers * layout.worker_bytes + 128)
    narrow = problem.a.of_type(stage.answer_dtype) if stage.widens else problem.a
    if widens := stage.widens and not _is_copied(narrow.values):
        problem = problem._replace(a=narrow)
    if known := problem.decomposition:
        stager = _series_stager(problem, stage)
    else:
        stager = Stager(problem, stage, "cpu", _move, _is_copied)
    size = _chunk_chains(stager, layout, workers) if total > 1 else 1
    in_place = size >= total and outputs.is_writable(stage, on_gpu=False)

    for start in range(0, total, size):
        chains = min(size, total - start)
        part = outputs if in_place else Outputs.empty(stage, chains, np)
        params = Params(settled, address)
        params.bind(inputs := stager.stage(start, start + chains), part)
        if known:
            params.bind_products(known, inputs)
        # Chains are claimed in runs, so that a thread can prefetch the next one's matrix.
        grain = min(chains // (16 * workers), (1 << 21) // (form.stored + 256))
        if is_direct:
            grain = min(grain, (1 << 23) // params["row_work"])
        grain = max(1, grain // layout.slots) * layout.slots
        params.set(grain=grain, widens=widens, workspace=(address(workspace) + 127) & -128)
        params.set(one_system=form.shares_matrix and problem.b.is_shared)
        _run_chunk(kernel, params, workers, monitor)
        if not in_place:
            outputs.put(start, part)
        del part, params, inputs  # before the next chunk is allocated


def run_single(a: Array, b: Array, stage: Stage, outputs: Outputs) -> bool:
    """One small system that can be read in place, in one launch. Returns whether it converged."""
    layout, settled = _settled(kernel := _kernel_of(stage), stage)
    params, workspace = (
        Params(settled, address := _extension().address),
        _allocate(layout.worker_bytes + 128),
    )
    params.bind({"a": Items(a[None]), "b": Items(b[None])}, outputs)
    params.set(grain=1, workspace=(address(workspace) + 127) & -128)
    return not _launch(kernel, params, 1, np.zeros(len(QUEUE), np.uint64))[_UNCONVERGED]


def _run_chunk(kernel: Any, params: Params, workers: int, monitor: Monitor) -> list[int]:
    """Returns the words of the Queue."""
    queue = np.zeros(len(QUEUE), np.uint64)
    launch_until_done(
        params, lambda: _launch(kernel, params, workers, queue), monitor, FIRST_BUDGET
    )
    return queue.tolist()
