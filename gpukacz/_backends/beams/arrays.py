"""The projector in array code, as in kernels/storage/beam.h. It takes a class of rays at a time."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._headers import constant
from ..._matrices.beam import ONE
from .projector import BACKPROJECT, PROJECT, SWEEP, Projector

LEAST_RAY_NORM = constant("kLeastRayNorm")


class ArrayProjector(Projector):
    def width_for(self, slices: int) -> int:
        return min(slices, 16)

    def crossings(self, view: int, rays: Array) -> tuple[Array, Array]:
        """The pixels and the weights, (rays, 2 size). Those outside the image go to its border."""
        xp, g = self.xp, self.geometry
        per_across, first, step, is_steep = g.views[view].tolist()
        along, across = (g.stride, 1) if is_steep else (1, g.stride)
        starts, lines = np.rint(g.offsets[rays] * per_across * ONE) + first, xp.arange(g.size)
        position = (xp.asarray(starts)[:, None] + step * lines) / ONE
        near = xp.floor(position)
        share, near = position - near, near.astype("int64")
        sides = [(near, 1 - share), (near + 1, share)]
        inside = [(place >= 0) & (place < g.size) for place, _ in sides]
        pixels = [
            ((lines + 1) * along + (v[0] + 1) * across) * k
            for v, k in zip(sides, inside, strict=True)
        ]
        weights = [abs(per_across) * v[1] * k for v, k in zip(sides, inside, strict=True)]
        return xp.concatenate(pixels, axis=1), xp.concatenate(weights, axis=1).astype(self.dtype)

    def visit(
        self, task: int, image: Array, sinogram: Array, views: Array, relax: float, bounds: Any
    ) -> None:
        xp, g = self.xp, self.geometry
        for view, (first, end) in itertools.product(views.tolist(), itertools.pairwise(g.classes)):
            pixels, weights = self.crossings(view, rays := g.rays[first:end])
            rows, seen = xp.asarray(view * len(g.offsets) + rays), image[pixels]
            sums = None if task == BACKPROJECT else (weights[:, None] @ seen)[:, 0]
            if task == PROJECT:
                sinogram[rows] = sums
                continue
            gain = sinogram[rows]
            if task == SWEEP:
                squares = xp.maximum((weights**2).sum(axis=1), LEAST_RAY_NORM * g.size)
                gain = xp.where(gain == gain, relax * (gain - sums) / squares[:, None], 0)
            seen += weights[:, :, None] * gain[:, None]
            if bounds:
                seen = xp.clip(seen, *(v if len(v) == 1 else v[pixels] for v in bounds))
            image[pixels] = seen
