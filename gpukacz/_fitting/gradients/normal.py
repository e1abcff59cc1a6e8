"""The gradient of a well-conditioned dense fit, in the caller's library and on its device.

With z = (AᴴWA + damp² I)⁻¹ g and r = b − Ax:   b̄ = WAz,   Ā = W r zᴴ − b̄ xᴴ.

The normal equations lose the square of the condition. So they are formed in the data's precision
if that leaves the allowed error, else in double if that does, and else not at all.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array
from ..._headers import by_precision
from ..._problem.call import Arrays, Settings
from .matrices import Solution

ALLOWED_ERROR, LARGEST_SQUARE = by_precision("kAllowedError"), by_precision("kLargestSquare")
MOST_GRAM_ENTRIES = 1 << 26


class Library(NamedTuple):
    xp: Any  # NumPy or PyTorch
    unwrapped: Callable[[Any], Any]  # to an array of NumPy, or of CuPy on a GPU
    keeps_single: bool  # its products in single precision have all their digits


def _adjoint(v: Array) -> Array:
    return v.conj().swapaxes(-1, -2)


class _Groups:
    """Lays a batch out as (matrices, chains of each, ...), so that every product is a matmul."""

    def __init__(self, xp: Any, a: Array, batch: tuple[int, ...], dtype: Any) -> None:
        own = (1,) * (len(batch) + 2 - a.ndim) + tuple(a.shape[:-2])
        self.xp, self.batch, self.dtype, self.matrices = xp, batch, dtype, math.prod(own)
        self.order = tuple(sorted(range(len(batch)), key=lambda axis: own[axis] == 1))

    def of(self, v: Array) -> Array:
        """What all chains share keeps one row."""
        xp, axes = self.xp, tuple(range(len(self.batch)))
        v = xp.asarray(v, dtype=self.dtype)
        if math.prod(v.shape[:-1]) == 1:
            return v.reshape(1, 1, -1)
        v = xp.moveaxis(xp.broadcast_to(v, (*self.batch, v.shape[-1])), self.order, axes)
        return v.reshape(self.matrices, -1, v.shape[-1])

    def as_batch(self, v: Array) -> Array:
        v = v.reshape(*(self.batch[axis] for axis in self.order), v.shape[-1])
        return self.xp.moveaxis(v, tuple(range(len(self.batch))), self.order)


def _working_type(library: Library, found: Solution) -> tuple[Any, bool] | None:
    """And whether it is of single precision."""
    if not bool(((found.status == 0) & (found.rank == found.x.shape[-1])).all()):
        return None
    xp, dtype, loss = library.xp, found.x.dtype, float(found.condition.max()) ** 2
    single = dtype in (xp.float32, xp.complex64)
    if single and library.keeps_single and loss * np.finfo("float32").eps <= ALLOWED_ERROR[True]:
        return dtype, True
    if loss * np.finfo(float).eps <= ALLOWED_ERROR[single]:
        return xp.promote_types(dtype, xp.float64), False
    return None


def _gram(a: Array, w: Array | None) -> Array:
    """(matrices, 1 or chains of each, n, n)."""
    (count, m, n), each = a.shape, 1 if w is None else w.shape[1]
    if w is None:
        return (_adjoint(a) @ a)[:, None]
    if each <= n:
        return _adjoint(a)[:, None] @ (w[..., None] * a[:, None])
    pairs = a.conj()[..., :, None] * a[..., None, :]
    return (w @ pairs.reshape(count, m, n * n)).reshape(count, each, n, n)


def terms(
    library: Library, given: Arrays, settings: Settings, found: Solution, g: Array, wanted: set[str]
) -> dict[str, Array] | None:
    """The gradients for each chain, but A's for each matrix. None if this way is not safe."""
    is_plain = all(v is None for v in (given.lo, given.hi, given.c, given.penalty))
    if not (
        is_plain and hasattr(given.a, "swapaxes") and (working := _working_type(library, found))
    ):
        return None
    (dtype, single), (m, n), batch = working, given.a.shape[-2:], tuple(g.shape[:-1])
    xp = library.xp
    groups = _Groups(xp, given.a, batch, dtype)
    a, b = xp.asarray(given.a, dtype=dtype).reshape(-1, m, n), groups.of(given.b)
    w = None if given.weights is None else groups.of(given.weights)
    damp = None if given.damp is None else groups.of(given.damp[..., None])
    counts = None
    if (w is not None or settings.nan_policy == "omit") and not bool(xp.isfinite(b).all()):
        counts = xp.isfinite(b)
        b, w = xp.where(counts, b, 0), counts * (xp.ones_like(b) if w is None else w)
    varies = any(v is not None and v.shape[1] > 1 for v in (w, damp))
    if m < n or (
        varies and math.prod(batch) * n * max(n, m * (w is not None) // n) > MOST_GRAM_ENTRIES
    ):
        return None

    gram = _gram(a, w)
    if damp is not None:
        gram = gram + damp[..., None] ** 2 * xp.diag(xp.ones_like(a[0, 0]))
    squares = xp.einsum("...ii->...i", gram).real
    if not (
        float(squares.min()) * LARGEST_SQUARE[single] > 1
        and float(squares.max()) < LARGEST_SQUARE[single]
    ):
        return None
    units, x = squares**-0.5, groups.of(found.x)
    gram, pull = gram * units[..., :, None] * units[..., None, :], groups.of(g) * units
    if varies:
        z = xp.linalg.solve(gram, pull[..., None])[..., 0] * units
    else:
        z = xp.linalg.solve(gram[:, 0], pull.swapaxes(1, 2)).swapaxes(1, 2) * units

    if not wanted & {"a", "weights"}:
        image = z @ a.swapaxes(1, 2)
    else:
        each, pair = x.shape[1], xp.concatenate([x, z], axis=1)
        images = pair @ a.swapaxes(1, 2)
        image, r = images[:, each:], b - images[:, :each]
        if not settings.least_squares and damp is None:
            r = 0 * r
    of_b = image if w is None else w * image
    found_terms = {"b": groups.as_batch(of_b)}
    if "a" in wanted:
        left = xp.concatenate([-of_b, r if w is None else w * r], axis=1)
        found_terms["a"] = (left.swapaxes(1, 2) @ pair.conj()).reshape(given.a.shape)
    if "weights" in wanted:
        of_weights = (image.conj() * r).real
        found_terms["weights"] = groups.as_batch(
            of_weights if counts is None else of_weights * counts
        )
    if damp is not None:
        found_terms["damp"] = groups.as_batch(-2 * (damp * z.conj() * x).real).sum(axis=-1)
    return found_terms
