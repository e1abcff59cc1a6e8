"""The projectors that launch kernels/cpu/beam.h and kernels/cuda/beam.cu."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._plan.kernels import WARP
from ..._stage import padded
from ..native import cpu
from ..native.params import QUEUE, STRUCT, Address, Params
from .projector import PROJECT, Projector

# Runs of rays in a class, for each thread; and the crossings in a class that are worth a thread.
RUNS, CROSSINGS_FOR_A_THREAD = 2, 1 << 13
WARPS_IN_BLOCK = 4


class _Compiled(Projector):
    @functools.cached_property
    def tables(self) -> dict[str, Array]:
        names = "views", "offsets", "rays", "classes"
        return {
            name: self.xp.asarray(np.ascontiguousarray(getattr(self.geometry, name)))
            for name in names
        }

    def params(
        self,
        address: Address,
        task: int,
        image: Array,
        sinogram: Array,
        views: Array,
        relax: float,
        bounds: Any,
    ) -> Params:
        params, g = Params(bytes(STRUCT.size), address), self.geometry
        for name, values in (
            self.tables | dict(sinogram=sinogram, order=self.xp.asarray(views))
        ).items():
            params.point(f"beam.{name}", values)
        params.point("x", image)
        sizes = dict(size=g.size, stride=g.stride, ray_count=len(g.offsets), task=task)
        sizes |= dict(view_count=len(views), class_count=len(g.classes) - 1)
        params.set(**{f"beam.{name}": value for name, value in sizes.items()}, slots=self.width)
        params.set(**{"options[0]": np.float64(relax).view(np.int64).item()})
        for name, values in zip(("lo", "hi"), bounds or (), strict=False):
            params.point(f"{name}.data", values)
            params.set(**{f"{name}.stride": len(values) > 1})
        return params


class CpuProjector(_Compiled):
    def width_for(self, slices: int) -> int:
        return cpu.machine().pack_bytes // self.dtype.itemsize if slices > 2 else 1

    def zeros(self, rows: int) -> Array:
        """Aligned for whole packs."""
        memory = np.zeros((size := rows * self.width * self.dtype.itemsize) + 64, np.uint8)
        return memory[-memory.ctypes.data % 64 :][:size].view(self.dtype).reshape(rows, self.width)

    def visit(self, task: int, *arguments: Any) -> None:
        params, g = self.params(cpu.address, task, *arguments), self.geometry
        work = g.size * len(g.offsets) // (len(g.classes) - 1)
        workers = max(1, min(self.threads, work // CROSSINGS_FOR_A_THREAD))
        if workers == 1 or task == PROJECT:
            params.point("beam.rays", g.in_one_pass)
            params.point("beam.classes", np.array([0, len(g.offsets)], np.int32))
            params.set(**{"beam.class_count": 1})
        params.set(worker_bytes=(size := 24 * (padded(g.size) + 16)), grain=RUNS * workers)
        params.point("workspace", np.empty(workers * size // 8))
        name = "beam" if self.width == 1 else "beam_in_lanes"
        cpu.launch_named(name, self.dtype, params, workers, np.zeros(len(QUEUE), np.uint64))


class CudaProjector(_Compiled):
    def width_for(self, slices: int) -> int:
        return min(1 << (slices - 1).bit_length(), WARP)

    def visit(self, task: int, image: Array, sinogram: Array, views: Array, *rest: Any) -> None:
        from ..native import cuda
        from ..native.cuda_source import Variant

        params, g = self.params(cuda.address, task, image, sinogram, views, *rest), self.geometry
        kernel = cuda._kernel(self.xp, Variant("beam", self.dtype.name, "rays"))
        order, classes, count = (
            params["beam.order"],
            params["beam.classes"],
            len(views) if task == PROJECT else 1,
        )
        for view in range(0, len(views), count):
            for k, rays in enumerate(np.diff(g.classes).tolist()):
                params.set(
                    **{
                        "beam.order": order + 4 * view,
                        "beam.classes": classes + 4 * k,
                        "beam.view_count": count,
                    }
                )
                blocks = -(-count * rays // WARPS_IN_BLOCK)
                kernel((blocks,), (WARP * WARPS_IN_BLOCK,), cuda.arguments(params), shared_mem=0)
