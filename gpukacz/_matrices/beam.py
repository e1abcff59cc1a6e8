"""The geometry of a parallel-beam scan, as kernels/storage/beam.h reads it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .._checks import number

ONE = 2.0**32  # a pixel, in fixed point
LARGEST_SIZE = 1 << 14


def _samples(name: str, given: Any, spread: Callable[[int], Array]) -> Array:
    if np.ndim(given) == 0:
        return spread(int(number(name, given, positive=True, whole=True)))
    values = np.array(given, float)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise ValueError(f"{name} must be a count or a list of finite numbers, got {given!r}")
    return values


def scan(size: int, angles: Any, rays: Any) -> tuple[int, Array, Array]:
    """The arguments of `problems.parallel_beam`, checked, and with each count spread out."""
    size = int(number("size", size, positive=True, below=LARGEST_SIZE + 1, whole=True))
    covering = size + 2 * int(np.ceil(size * (2**0.5 - 1) / 2))
    turns = _samples("angles", angles, lambda k: np.pi * np.arange(k) / k)
    offsets = _samples(
        "rays", covering if rays is None else rays, lambda k: np.arange(k) - (k - 1) / 2
    )
    return size, turns, offsets


def _classes(offsets: Array) -> Array:
    """From left to right, each ray joins the first class whose last ray is two pixels away."""
    classes, lasts = np.zeros(len(offsets), int), list[float]()
    for ray in np.argsort(offsets, kind="stable"):
        own = next((k for k, last in enumerate(lasts) if offsets[ray] - last >= 2), len(lasts))
        classes[ray], lasts[own : own + 1] = own, [offsets[ray]]
    return classes


class Geometry(NamedTuple):
    size: int
    stride: int  # of the image with its border; odd, so that a column spreads over the cache
    views: Array  # for each: 1 / across; the first crossing and the step; whether lines are rows
    offsets: Array
    rays: Array  # class by class. Those of one class share no pixel
    classes: Array  # where each begins
    in_one_pass: Array  # an order with the same effect, which crosses the image once
    by_angle: Array  # the views

    @classmethod
    def of(cls, size: int, angles: Array, offsets: Array) -> Geometry:
        cos, sin, middle = np.cos(angles), -np.sin(angles), (size - 1) / 2
        steep = np.abs(cos) >= np.abs(sin)
        across, along = np.where(steep, cos, sin), np.where(steep, sin, cos)
        crossings = np.rint(ONE * np.array([middle * (along / across + 1), -along / across]))
        offsets = np.rint(offsets * 2.0**30) / 2.0**30
        classes = _classes(offsets)
        rays = np.lexsort((offsets, classes)).astype(np.int32)
        return cls(
            size,
            (size + 2) | 1,
            np.column_stack([1 / across, *crossings, steep]),
            np.clip(offsets, -2 * size - 2, 2 * size + 2),
            rays,
            np.searchsorted(classes[rays], np.arange(classes.max() + 2)).astype(np.int32),
            np.argsort(offsets + 2 * classes, kind="stable").astype(np.int32),
            np.argsort(angles % np.pi, kind="stable"),
        )

    def shuffled_views(self, start: float) -> Array:
        """Each is a golden section of the half turn from the last, so any few differ widely.

        That converges faster than a random order. `start` is from 0 to 1.
        """
        places = (start + np.arange(len(self.views)) * (5**0.5 - 1) / 2) % 1
        return self.by_angle[np.argsort(np.argsort(places))]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.views) * len(self.offsets), self.size**2

    @property
    def pixels(self) -> int:
        """With the border."""
        return (self.size + 2) * self.stride
