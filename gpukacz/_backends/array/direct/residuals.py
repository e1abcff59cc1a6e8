"""Weighted residual norms for an x that was found from a transformed problem."""

from __future__ import annotations

from typing import Any

from ...._arrays import Array
from ...._numbers import abs2, normaliser, peak, precise_product, wide
from ...._problem.problem import Problem
from ...._stage import Stage
from .inputs import Chunk, in_chunks


def residual_norms(xp: Any, problem: Problem, stage: Stage, x: Array) -> tuple[Array, Array]:
    """‖b − A x‖ and ‖b‖ for each chain."""

    def measure(p: Chunk, chains: slice) -> Array:
        scale, own = normaliser(xp.maximum(peak(p.b, 1), 1e-300)), p.by_matrix(wide(x[chains]))
        r_squares = b_squares = 0 * scale
        for some, block in p.source().blocks():
            block, b, weights = wide(block), p.b[:, some], p.row_weights[:, some]
            columns = normaliser(xp.maximum(peak(block, 1), 1e-300))
            first, second = precise_product(block * columns, own / columns.swapaxes(1, 2))
            r_squares = r_squares + (weights * abs2(scale * ((b - first) - second))).sum(
                axis=1, keepdims=True
            )
            b_squares = b_squares + (weights * abs2(scale * b)).sum(axis=1, keepdims=True)
        return xp.concatenate([r_squares, b_squares], axis=1) ** 0.5 / scale

    norms = in_chunks(xp, problem, stage, measure)
    return norms[:, 0], norms[:, 1]
