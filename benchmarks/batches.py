"""The batches that the benchmarks solve."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpukacz import problems

Shaper = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def smooth(A: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Cosines on a sorted grid of each system's own, so neighbouring rows are nearly parallel."""
    batch, m, n = A.shape
    grid = (np.arange(m) + rng.random((batch, m))) * (np.pi / m)
    return np.cos(grid.astype(A.dtype)[..., None] * np.arange(n, dtype=A.dtype))


def uneven(A: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Row norms spread over a factor of 1000."""
    return A * 10 ** rng.uniform(-1.5, 1.5, (*A.shape[:2], 1)).astype(A.dtype)


def mixed(A: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Condition numbers from about 2 to 30, in no order."""
    powers = rng.random((len(A), 1, 1)) * np.linspace(0, -1.3, A.shape[2])
    return A * (10**powers).astype(A.dtype)


class Case(NamedTuple):
    batch: int
    m: int
    n: int
    dtype: str = "float32"
    noise: float = 0.0
    shaper: Shaper | None = None

    def build(self) -> problems.Problem:
        """x is the exact answer; with noise, LAPACK's in double precision."""
        A, b, x = problems.gaussian(
            self.m, self.n, batch=self.batch, dtype=self.dtype, noise=self.noise
        )
        if self.shaper:
            A = self.shaper(A, np.random.default_rng(1))
            b = (A @ x[..., None])[..., 0]
        if self.noise:
            pairs = zip(A, b, strict=True)
            x = np.array([np.linalg.lstsq(a.astype(float), rhs, rcond=None)[0] for a, rhs in pairs])
        return problems.Problem(A, b, x)


CASES = {
    "tall": Case(1024, 2048, 64),
    "taller": Case(128, 8192, 256),
    "small": Case(10000, 128, 32),
    "medium": Case(4096, 256, 64),
    "square": Case(64, 500, 400, "float64"),
    "noisy": Case(1024, 2048, 64, noise=0.01),
    "small-odd": Case(10000, 131, 29),
    "tall-odd": Case(1000, 1999, 53),
    "double": Case(4000, 203, 45, "float64"),
    "tiny": Case(1_000_000, 16, 4),
    "smooth": Case(2000, 999, 37, shaper=smooth),
    "uneven": Case(2000, 999, 37, shaper=uneven),
    "mixed": Case(2000, 999, 37, shaper=mixed),
    "small-noisy": Case(10000, 128, 32, noise=0.01),
}
