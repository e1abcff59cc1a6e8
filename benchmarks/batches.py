"""The batches that the benchmarks solve."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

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


def collinear(A: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A condition number of about 1000, which no scaling of the columns removes."""
    n = A.shape[2]
    mixing = np.geomspace(1, 1e-3, n)[:, None] * np.linalg.qr(rng.standard_normal((n, n)))[0]
    return A @ mixing.astype(A.dtype)


def data_file(name: str) -> Path:
    if "GPUKACZ_DATA" not in os.environ:
        raise FileNotFoundError(f"set GPUKACZ_DATA to the folder that holds {name}")
    return Path(os.environ["GPUKACZ_DATA"]) / name


def jasper() -> tuple[np.ndarray, np.ndarray]:
    """Four materials, and the spectra of 10,000 pixels."""
    scene = np.load(data_file("jasper.npz"))
    return scene["endmembers"], scene["counts"].reshape(-1, 198) / 5000


def t2_slice() -> tuple[np.ndarray, np.ndarray]:
    """Forty decay rates, and the echoes of 12,994 voxels."""
    decay = np.exp(-7 * np.arange(1, 57)[:, None] / np.geomspace(7, 2000, 40))
    return decay, np.load(data_file("t2_slice.npz"))["signal"]


def years() -> tuple[np.ndarray, np.ndarray]:
    """A parabola in the calendar year, for 100,000 series."""
    t, rng = np.arange(1990.0, 2025), np.random.default_rng(0)
    trends = rng.standard_normal((100_000, 3)) @ np.vander((t - 2007) / 17, 3).T
    return np.vander(t, 3), trends + 0.1 * rng.standard_normal(trends.shape)


def refined(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    """LAPACK and SciPy alone can be off by more than we promise, so this works in long double."""
    wide, inverse = A.astype(np.longdouble), np.linalg.inv(np.linalg.qr(A.astype(float), "r"))
    x = np.zeros((len(b), A.shape[1]), np.longdouble)
    for _ in range(3):
        x += (b - x @ wide.T) @ wide @ inverse @ inverse.T
    return x.astype(float)


class Shared(NamedTuple):
    """One matrix, and many noisy right-hand sides."""

    data: Callable[[], tuple[np.ndarray, np.ndarray]]
    dtype: str = "float64"
    non_negative: bool = False

    def build(self) -> problems.Problem:
        A, b = (np.ascontiguousarray(v, self.dtype) for v in self.data())
        if not self.non_negative:
            return problems.Problem(A, b, refined(A, b))
        x = np.array([nnls(A.astype(float), rhs)[0] for rhs in b])
        for own, rhs in zip(x, b, strict=True):
            own[own > 0] = refined(A[:, own > 0], rhs[None])[0]
        return problems.Problem(A, b, x)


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
            x = x.astype(float)
            for part in np.array_split(np.arange(len(A)), A.size // 2**22 + 1):
                q, r = np.linalg.qr(A[part].astype(float))
                x[part] = np.linalg.solve(r, q.swapaxes(1, 2) @ b[part, :, None])[..., 0]
        return problems.Problem(A, b, x)


CASES: dict[str, Case | Shared] = {
    "fit-16x4": Case(1_000_000, 16, 4, noise=0.01),
    "fit-13x3": Case(1_000_000, 13, 3, noise=0.01),
    "fit-64x7": Case(100_000, 64, 7, noise=0.01),
    "fit-64x16": Case(40_000, 64, 16, noise=0.01),
    "fit-64x16-double": Case(40_000, 64, 16, "float64", noise=0.01),
    "fit-128x32": Case(10_000, 128, 32, noise=0.01),
    "fit-131x29": Case(10_000, 131, 29, noise=0.01),
    "fit-2048x64": Case(1024, 2048, 64, noise=0.01),
    "jasper": Shared(jasper),
    "jasper-single": Shared(jasper, "float32"),
    "years": Shared(years),
    "jasper-nnls": Shared(jasper, non_negative=True),
    "t2-nnls": Shared(t2_slice, non_negative=True),
    "tiny": Case(1_000_000, 16, 4),
    "small": Case(10000, 128, 32),
    "medium": Case(4096, 256, 64),
    "double": Case(4000, 203, 45, "float64"),
    "square": Case(64, 500, 400, "float64"),
    "tall": Case(1024, 2048, 64),
    "taller": Case(128, 8192, 256),
    "taller-smooth": Case(128, 8192, 256, shaper=smooth),
    "smooth": Case(1000, 3000, 50, shaper=smooth),
    "uneven": Case(2000, 999, 37, shaper=uneven),
    "mixed": Case(2000, 999, 37, shaper=mixed),
    "collinear": Case(1024, 2048, 64, shaper=collinear),
}
