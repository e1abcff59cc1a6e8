"""The singular values of a damped fit, whatever the units of its columns and its penalty.

This is the standard form of Eldén, "A weighted pseudoinverse, generalized singular values, and
constrained least squares problems". The matrices are on the host, with a first axis for the batch.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._numbers import adjoint, normaliser, peak

_EPS = float(np.finfo(float).eps)
# LAPACK's divide and conquer, which it uses beyond this size, loses the small singular values of a
# matrix whose columns differ this much.
_SMALL_SIDE, _GRADED = 25, 1e4


class Penalty(NamedTuple):
    """L, split by itself, so that no damping can blur what it leaves alone."""

    inverse: Array  # (n, q), which L takes to orthonormal columns
    null_space: Array  # (n, n - q)
    is_diagonal: bool

    @classmethod
    def of(cls, matrix: Array) -> Penalty:
        """L is exact as it is given, so only the rounding of doubles limits its rank."""
        n, counts = matrix.shape[1], np.count_nonzero(matrix, axis=1)
        if (counts <= 1).all():  # a diagonal, in any units
            sizes = np.linalg.norm(matrix, axis=0)
            return cls(np.eye(n)[:, sizes > 0] / sizes[sizes > 0], np.eye(n)[:, sizes == 0], True)
        rows = matrix[counts > 0]
        _, values, turn = np.linalg.svd(rows * normaliser(peak(rows, 1)))
        rank = int((values > max(n, 4 * n**0.5) * _EPS * values[0]).sum())
        seen = adjoint(turn[:rank])
        inverse = seen @ np.linalg.inv(np.linalg.qr(matrix @ seen, "r"))
        return cls(inverse, adjoint(turn[rank:]), False)


def _graded_svd(a: Array, complete: bool) -> tuple[Array, Array, Array]:
    """U, s and V. Sorting the columns, as pivoting would, keeps the digits of the small values."""
    sizes = np.linalg.norm(a, axis=1)
    order = np.argsort(-sizes, axis=1)
    ordered = np.take_along_axis(a, order[:, None], 2)
    q, r = np.linalg.qr(ordered)
    spread = sizes.max(axis=1, initial=0) > _GRADED * sizes.min(axis=1, initial=np.inf)
    if min(r.shape[1:]) > _SMALL_SIDE and spread.any():
        from scipy import linalg

        parts = [linalg.svd(one, complete, lapack_driver="gesvd") for one in r]
        u, s, vh = map(np.stack, zip(*parts, strict=True))
    else:
        u, s, vh = np.linalg.svd(r, full_matrices=complete)
    return q @ u, s, np.take_along_axis(adjoint(vh), np.argsort(order, axis=1)[:, :, None], 1)


class StandardForm(NamedTuple):
    images: Array  # orthonormal columns, or 0 where the value is
    values: Array  # infinite where the penalty is blind
    directions: Array  # A takes these to the images times the values, or to those alone if infinite


def standard_form(r: Array, penalty: Penalty | None, rcond: float) -> StandardForm:
    """`r` stands for A. A direction is taken for 0 if it is below `rcond` for unit columns."""
    norms, rounding = np.linalg.norm(r, axis=1)[:, :, None], 4 * r.shape[2] ** 0.5 * _EPS
    # A column of zeros has no size of its own to judge its rounding by.
    norms = np.where(norms > 0, norms, norms.max(axis=1, keepdims=True, initial=0))

    def above_rounding(values: Array, directions: Array) -> Array:
        sizes = np.linalg.norm(norms * directions[:, :, : values.shape[1]], axis=1)
        return values > max(rcond, rounding) * sizes

    if penalty is None:
        u, s, v = _graded_svd(r, False)
        counts = above_rounding(s, v)
        return StandardForm(u * counts[:, None], s * counts, v)
    free = (
        penalty.null_space
        / np.maximum(np.linalg.norm(norms * penalty.null_space, axis=1), 1e-300)[:, None]
    )
    u0, s0, v0 = _graded_svd(r @ free, False)
    seen = above_rounding(s0, free @ v0)
    u0, v0 = u0 * seen[:, None], free @ v0 * (seen / np.where(seen, s0, 1))[:, None]
    rest = penalty.inverse - v0 @ (adjoint(u0) @ r @ penalty.inverse)
    image = r @ rest
    u, s, v = _graded_svd(image - u0 @ (adjoint(u0) @ image), True)
    counts = above_rounding(s, rest @ v)
    if not penalty.is_diagonal:  # its inverse has mixed the columns, and with them their rounding
        counts &= s > rounding * s[:, :1]
    return StandardForm(
        np.concatenate([u0, u * counts[:, None]], axis=2),
        np.concatenate([np.where(seen, np.inf, 0), s * counts], axis=1),
        np.concatenate([v0, rest @ v], axis=2),
    )
