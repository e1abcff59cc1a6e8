"""The CUDA launcher. It uses CuPy to allocate, copy and launch; the kernels do the rest."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, on_device
from .._checks import in_units
from .._job import Job
from .._monitor import Monitor
from .._operand import Items, readable
from .._outputs import Outputs, bytes_per_chain
from .cuda_source import OPTIONS, Variant, source, variant_for
from .device import import_cupy
from .launches import MAX_CHUNK_CHAINS, Stager, launch_until_done, staged_bytes
from .params import SCALAR_BYTES, STRUCT, Layout, Params, plan_layout

UPLOAD_BYTES = 256 << 20  # for one chunk; the next is uploaded while it is solved
FIRST_BUDGET = 1 << 20
WARP, MAX_THREADS = 32, 256
_STATIC_SHARED = 1792  # the kernel's own variables, and what the driver keeps for each block
_PLAIN_SHARED = 48 << 10  # what every device allows without opting in
_PARAMS = np.dtype([("words", np.uint64, STRUCT.size // 8)])


class Plan(NamedTuple):
    threads: int
    shared_bytes: int
    blocks: int  # that the device can hold at once


def plan_launch(
    job: Job, variant: Variant, layout: Layout, device: dict[str, int], registers: int
) -> Plan:
    """The one place that budgets threads and shared memory, from the device's attributes."""
    batch = job.batch
    row = batch.stored // max(1, min(batch.m, batch.n) if job.least_squares else batch.m)
    threads = WARP if variant.one_warp else min(MAX_THREADS, max(1, -(-row // 128)) * WARP)
    processors = device["MultiProcessorCount"]
    per_processor = device["MaxSharedMemoryPerMultiprocessor"]
    # Registers come in eights, from four files of 16384 that each serve whole warps.
    warps = 4 * (16384 // (-(-registers // 8) * 8 * WARP))
    most = min(warps * WARP, device["MaxThreadsPerMultiProcessor"]) // threads
    most = min(most, device.get("MaxBlocksPerMultiprocessor", 16))
    # A small batch leaves processors to spare, so each block may take more of one.
    sharing = min(max(2, most // 2), -(-batch.chains // processors))
    room = min(_PLAIN_SHARED, per_processor // sharing) - _STATIC_SHARED
    cuts = (layout.memory_at, layout.history_at, layout.cold_at)
    least = layout.memory_at if variant.one_warp else SCALAR_BYTES  # see System::common
    shared = max([least, *(cut for cut in cuts if cut <= room)])
    resident = max(1, min(most, per_processor // (shared + _STATIC_SHARED)))
    return Plan(threads, shared, processors * resident)


@functools.cache
def _kernel(cupy: Any, variant: Variant) -> Any:
    return cupy.RawKernel(source(variant), "run_chains", options=OPTIONS)


@functools.cache
def _copy_stream(cupy: Any, device: int) -> Any:
    """One for each device: CuPy's memory pool keeps a separate arena for every stream."""
    return cupy.cuda.Stream(non_blocking=True)


def _address(array: Array) -> int:
    return array.data.ptr


class _Launcher:
    def __init__(self, job: Job) -> None:
        self.job, self.cupy = job, import_cupy()
        gpu = self.cupy.cuda.Device()
        variant = variant_for(job)
        self.kernel = _kernel(self.cupy, variant)
        self.copy_stream = _copy_stream(self.cupy, gpu.id)
        self.layout = plan_layout(job)
        self.plan = plan_launch(job, variant, self.layout, gpu.attributes, self.kernel.num_regs)
        free = gpu.mem_info[0] + self.cupy.get_default_memory_pool().free_bytes()
        affordable = free // 2 // self.layout.worker_bytes
        self.blocks = max(1, min(self.plan.blocks, job.batch.chains, affordable))
        staged = staged_bytes(job, self._is_copied) + bytes_per_chain(job)
        self.chunk = max(1, min(MAX_CHUNK_CHAINS, min(UPLOAD_BYTES, free // 8) // staged))
        self.done = 0

    def _is_copied(self, name: str) -> bool:
        operand = self.job.batch.operands[name]
        flat = operand.flat
        return flat is None or not on_device(flat) or flat.dtype != operand.dtype

    def _move(self, values: Array, dtype: np.dtype[Any]) -> Array:
        if on_device(values):
            return readable(values, dtype)
        # On a stream of its own, so that it overlaps the launch in flight.
        host = np.ascontiguousarray(readable(values, dtype))  # must outlive the copy
        with self.copy_stream:
            uploaded = self.cupy.empty(values.shape, dtype)
            if values.size:
                uploaded.set(host, stream=self.copy_stream)
        self.copy_stream.synchronize()
        return uploaded

    def run(self, outputs: Outputs, monitor: Monitor) -> None:
        """Solves the chains from `done` on."""
        total = self.job.batch.chains
        workspace = self.cupy.empty(self.blocks * self.layout.worker_bytes, np.uint8)
        stager = Stager(self.job, self._move)
        staged: dict[int, dict[str, Items]] = {}

        def stage(start: int) -> None:
            if start < total and start not in staged:
                staged[start] = stager.stage(start, min(total, start + self.chunk))

        while self.done < total:
            start, stop = self.done, min(total, self.done + self.chunk)
            stage(start)
            in_place = stop - start == total and on_device(outputs.arrays["x"])
            part = outputs if in_place else Outputs.empty(self.job, stop - start, self.cupy)
            params = Params(self.job, self.layout, staged.pop(start), part, _address)
            params.point("workspace", workspace)
            self._run_chunk(params, monitor, functools.partial(stage, stop))
            if not in_place:
                outputs.put(start, part)
            self.done = stop
            del params, part  # before the chunk after next is staged

    def _run_chunk(self, params: Params, monitor: Monitor, meanwhile: Callable[[], None]) -> None:
        queue = self.cupy.zeros(3, np.uint64)
        params.point("queue", queue)
        params.fields.update(grain=1, near_bytes=self.plan.shared_bytes)
        grid = (min(self.blocks, params.fields["chains"]),)

        def launch() -> tuple[int, int]:
            # CuPy passes a structured array of one element by value.
            arguments = (np.frombuffer(params.packed(), _PARAMS).copy(),)
            self.kernel(grid, (self.plan.threads,), arguments, shared_mem=self.plan.shared_bytes)
            try:
                meanwhile()
            finally:  # waits, so that no buffer is freed under a running kernel
                _, finished, steps = queue.get().tolist()
            return finished, steps

        launch_until_done(params, launch, monitor, FIRST_BUDGET)


def run(job: Job, outputs: Outputs, monitor: Monitor) -> None:
    launcher = _Launcher(job)
    while True:
        try:
            return launcher.run(outputs, monitor)
        except launcher.cupy.cuda.memory.OutOfMemoryError as error:
            launcher.chunk = min(launcher.chunk, job.batch.chains) // 2
            if launcher.chunk == 0:
                need = launcher.layout.worker_bytes + job.batch.operands["a"].item_bytes
                raise MemoryError(
                    f"one system needs {need:,} bytes ({in_units(need)}) on the GPU, more than "
                    "is free; use backend='cpu'"
                ) from error
            launcher.blocks = max(1, min(launcher.blocks // 2, launcher.chunk))
