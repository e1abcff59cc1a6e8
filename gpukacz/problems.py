"""Seeded, batched test problems: the two families of Ma's paper, and a CT scan."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from . import _checks
from ._matrices.beam import scan as _scan

if TYPE_CHECKING:
    from numpy.typing import ArrayLike, DTypeLike, NDArray
    from scipy.sparse import csr_array

__all__ = ["Problem", "gaussian", "parallel_beam", "power_law", "scaled_condition_number"]


class Problem(NamedTuple):
    """A (..., m, n), a Gaussian x (..., n), and b = Ax (..., m) with any noise added."""

    A: NDArray[Any]
    b: NDArray[Any]
    x: NDArray[Any]


def gaussian(
    m: int,
    n: int,
    *,
    batch: int | tuple[int, ...] = (),
    seed: int = 0,
    dtype: DTypeLike = np.float64,
    noise: float = 0.0,
) -> Problem:
    """Independent standard normal entries. `noise` is its size relative to ‖Ax‖."""
    rng = np.random.default_rng(seed)
    return _complete(_normal(rng, _shape(batch, m, n), dtype), rng, noise)


def power_law(
    m: int,
    n: int,
    alpha: float,
    *,
    batch: int | tuple[int, ...] = (),
    seed: int = 0,
    dtype: DTypeLike = np.float64,
    noise: float = 0.0,
) -> Problem:
    """The singular vectors of a Gaussian matrix, with singular values 1, 2^-alpha, 3^-alpha, …"""
    values = np.arange(1, min(m, n) + 1) ** -_checks.number("alpha", alpha)
    rng = np.random.default_rng(seed)
    u, _, vh = np.linalg.svd(_normal(rng, _shape(batch, m, n), dtype), full_matrices=False)
    return _complete(((u * values) @ vh).astype(dtype), rng, noise)


def parallel_beam(
    size: int, angles: int | ArrayLike, rays: int | ArrayLike | None = None
) -> csr_array:
    """The float32 matrix of a CT scan, with a row for each ray of each view in turn.

    Its columns are the pixels of a size × size image, row by row from the top. Each ray is
    interpolated linearly between them (Joseph's method), as by ASTRA's "linear" projector.

    Args:
        angles: in radians, or how many to spread evenly over half a turn.
        rays: their distances from the image's centre in pixels, or how many to space one pixel
            apart. By default they cover the image at every angle.
    """
    from scipy import sparse

    size, turns, offsets = _scan(size, angles, rays)
    _checks.fits_in_memory("the matrix", 32 * size * len(turns) * len(offsets), "use fewer rays")
    middle, lines, views = (size - 1) / 2, np.arange(size), []
    for cos, sin in zip(np.cos(turns), -np.sin(turns), strict=True):
        steep = abs(cos) >= abs(sin)
        across, along = (cos, sin) if steep else (sin, cos)
        crossing = (offsets[:, None] - along * (lines - middle)) / across + middle
        near = np.floor(crossing).astype(int)[..., None] + np.arange(2)
        weights = (1 - np.abs(near - crossing[..., None])) / abs(across)
        ray, line, _ = inside = np.nonzero((near >= 0) & (near < size) & (weights > 0))
        pixels = line * size + near[inside] if steep else near[inside] * size + line
        entries = weights[inside].astype(np.float32), (ray, pixels)
        views.append(sparse.csr_array(entries, (len(offsets), size * size)))
    return sparse.csr_array(sparse.vstack(views))


def scaled_condition_number(A: ArrayLike) -> Any:
    """‖A‖_F / σ_min for each matrix. Kaczmarz needs about its square in steps for each e-fold."""
    dense = A.toarray() if hasattr(A, "toarray") else np.asarray(A)
    values = np.linalg.svd(dense, compute_uv=False)
    with np.errstate(divide="ignore"):
        return np.linalg.norm(values, axis=-1) / values[..., -1]


def _shape(batch: int | tuple[int, ...], m: int, n: int) -> tuple[int, ...]:
    sizes = [("batch", size) for size in np.atleast_1d(batch).tolist()] + [("m", m), ("n", n)]
    return tuple(int(_checks.number(name, size, whole=True)) for name, size in sizes)


def _normal(rng: np.random.Generator, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    kind: np.dtype[Any] = np.dtype(dtype)
    if kind.char not in "fdFD":
        raise TypeError(f"dtype must be float32, float64, complex64 or complex128, got {kind}")
    size = int(np.prod(shape, dtype=object)) * kind.itemsize
    _checks.fits_in_memory(f"an array of shape {shape}", size, "ask for a smaller problem")
    if kind.kind == "f":
        return rng.standard_normal(shape, kind)
    parts = rng.standard_normal((*shape, 2), np.finfo(kind).dtype)
    parts *= 0.5**0.5
    return parts.view(kind)[..., 0]


def _complete(A: NDArray[Any], rng: np.random.Generator, noise: float) -> Problem:
    x = _normal(rng, A.shape[:-2] + A.shape[-1:], A.dtype)
    b = (A @ x[..., None])[..., 0]
    if _checks.number("noise", noise) and b.size:
        error = _normal(rng, b.shape, A.dtype)
        sizes = [np.linalg.norm(v, axis=-1, keepdims=True) for v in (b, error)]
        b += noise * sizes[0] / sizes[1] * error
    return Problem(A, b, x)
