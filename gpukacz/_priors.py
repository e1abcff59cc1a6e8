"""Steps that `solve` applies to x between its sweeps."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from ._arrays import Array, module_of
from ._checks import number
from ._headers import constant
from ._numbers import abs2

STEPS = int(constant("kVariationSteps"))


@dataclass(frozen=True)
class TotalVariation:
    """As `prior`: x becomes the u of least ‖u − x‖² / 2 + `weight` TV(u), which keeps edges.

    TV is isotropic. `shape` is that of one image or volume; by default x is a square image.
    """

    weight: float
    shape: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        number("weight", self.weight)
        if self.shape is not None:
            sides = (int(number("shape", side, positive=True, whole=True)) for side in self.shape)
            object.__setattr__(self, "shape", tuple(sides))

    def _shape_for(self, n: int) -> tuple[int, ...]:
        shape = self.shape or (math.isqrt(n),) * 2
        if math.prod(shape) != n:
            raise ValueError(
                f"TotalVariation needs the shape of an image of {n} pixels, got {self.shape}"
            )
        return shape

    def __call__(self, x: Any) -> Any:
        """Of (chains, n)."""
        xp, shape = module_of(x), self._shape_for(x.shape[1])
        if not (self.weight and x.size):
            return x
        count = max(1, (1 << (16 if xp.__name__ == "numpy" else 24)) // x.shape[1])
        parts = (self._denoised(x[k : k + count], shape) for k in range(0, len(x), count))
        return xp.concatenate(list(parts))

    def _denoised(self, x: Array, shape: tuple[int, ...]) -> Array:
        """By projected gradient steps on the dual, with momentum (Beck and Teboulle, "Fast
        gradient-based algorithms for constrained total variation image denoising and deblurring
        problems"). Neighbours along an axis are a fixed distance apart in the flat x."""
        xp, rate = module_of(x), 1 / (4 * len(shape))
        distances = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        dual, ahead, t = (
            xp.zeros((len(shape), *x.shape), x.dtype),
            xp.zeros((len(shape), *x.shape), x.dtype),
            1.0,
        )

        def primal(p: Array) -> Array:
            u = x.copy()
            for own, distance in zip(p, distances, strict=True):
                u += own
                u[:, distance:] -= own[:, : x.shape[1] - distance]
            return u

        for _ in range(STEPS):
            u = primal(ahead)
            u *= rate
            for own, side, distance in zip(ahead, shape, distances, strict=True):
                own[:, : x.shape[1] - distance] += u[:, distance:]
                own -= u
                own.reshape(-1, side, distance)[:, -1] = 0
            sizes = xp.sqrt(abs2(ahead).sum(axis=0))
            ahead *= self.weight / xp.maximum(sizes, self.weight, out=sizes)
            later = (1 + (1 + 4 * t**2) ** 0.5) / 2
            dual -= ahead
            dual *= (1 - t) / later
            dual += ahead
            dual, ahead, t = ahead, dual, later
        return primal(dual)
