"""A projector for each backend: the sweeps and products of a parallel beam."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._gpu import import_cupy
from ..._matrices.beam import Geometry
from .arrays import ArrayProjector
from .compiled import CpuProjector, CudaProjector
from .projector import Projector


def projector_for(
    backend: str, geometry: Geometry, dtype: np.dtype[Any], slices: int, threads: int
) -> Projector:
    """For real data. It takes up to its `width` of the `slices` at a time."""
    kind: Any = {"cpu": CpuProjector, "cuda": CudaProjector}.get(backend, ArrayProjector)
    return kind(
        import_cupy() if backend in ("cuda", "cupy") else np, geometry, dtype, slices, threads
    )
