"""What all projectors share: a few slices side by side, each pixel and each ray a row."""

from __future__ import annotations

import abc
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._matrices.beam import Geometry

SWEEP, PROJECT, BACKPROJECT = range(3)  # as in kernels/storage/beam.h
LAUNCH_CROSSINGS = 1 << 24  # between two chances for Ctrl-C


class Projector(abc.ABC):
    def __init__(
        self, xp: Any, geometry: Geometry, dtype: np.dtype[Any], slices: int, threads: int
    ) -> None:
        self.xp, self.geometry, self.dtype, self.threads = xp, geometry, dtype, threads
        self.width = self.width_for(slices)

    @abc.abstractmethod
    def width_for(self, slices: int) -> int: ...

    @abc.abstractmethod
    def visit(
        self, task: int, image: Array, sinogram: Array, views: Array, relax: float, bounds: Any
    ) -> None:
        """`bounds` is None, or two arrays of one row or of the image's shape."""

    def zeros(self, rows: int) -> Array:
        return self.xp.zeros((rows, self.width), self.dtype)

    def _inside(self, image: Array) -> Array:
        size = self.geometry.size
        return image.reshape(size + 2, -1, self.width)[1:-1, 1 : size + 1]

    def side_by_side(self, rows: Array) -> Array:
        out = self.zeros(rows.shape[1])
        for start in range(0, len(out), 4096):  # in pieces, which the cache holds
            out[start : start + 4096, : len(rows)] = rows[:, start : start + 4096].swapaxes(0, 1)
        return out

    def as_image(self, x: Array) -> Array:
        """From (slices, n)."""
        image, size = self.zeros(self.geometry.pixels), self.geometry.size
        self._inside(image)[...] = self.side_by_side(x).reshape(size, size, -1)
        return image

    def as_rows(self, image: Array, slices: int) -> Array:
        size, inside = self.geometry.size, self._inside(image)
        x = self.xp.empty((slices, size, size), self.dtype)
        for start in range(0, size, 8):
            x[:, start : start + 8] = (
                inside[start : start + 8, :, :slices].swapaxes(1, 2).swapaxes(0, 1)
            )
        return x.reshape(slices, -1)

    def run(
        self,
        task: int,
        image: Array,
        sinogram: Array,
        views: Array = None,
        relax: float = 1,
        bounds: Any = None,
    ) -> None:
        views = np.arange(len(self.geometry.views)) if views is None else views
        count = max(1, LAUNCH_CROSSINGS // (self.geometry.size * len(self.geometry.offsets)))
        for start in range(0, len(views), count):
            self.visit(
                task, image, sinogram, views[start : start + count].astype(np.int32), relax, bounds
            )

    def product(self, columns: Array, adjoint: bool) -> Array:
        """A, or its transpose, times (length, k)."""
        if columns.dtype.kind == "c":
            return self.product(columns.real, adjoint) + 1j * self.product(columns.imag, adjoint)
        (m, n), count = self.geometry.shape, columns.shape[1]
        out = self.xp.empty((n if adjoint else m, count), self.dtype)
        for start in range(0, count, self.width):
            rows = columns[:, (part := slice(start, start + self.width))].swapaxes(0, 1)
            if adjoint:
                self.run(
                    BACKPROJECT, image := self.zeros(self.geometry.pixels), self.side_by_side(rows)
                )
                out[:, part] = self._inside(image)[:, :, : len(rows)].reshape(n, -1)
            else:
                self.run(PROJECT, self.as_image(rows), sinogram := self.zeros(m))
                out[:, part] = sinogram[:, : len(rows)]
        return out
