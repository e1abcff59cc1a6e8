"""Weighted residual norms for an x that was found from a transformed problem."""

from __future__ import annotations

from typing import Any

from ...._arrays import Array
from ...._numbers import abs2, normaliser, peak, precise_product, wide
from ...._problem.problem import Problem
from ...._stage import Stage
from .inputs import Chunk, in_chunks


def residual_norms(xp: Any, problem: Problem, stage: Stage, x: Array) -> tuple[Array, Array]:
    """‖b − A x‖ and ‖b‖ for each chain. An x of None is 0."""

    def measure(p: Chunk, chains: slice) -> Array:
        scale = normaliser(xp.maximum(peak(p.b, 1), 1e-300))
        b_squares = r_squares = (p.row_weights * abs2(scale * p.b)).sum(axis=1, keepdims=True)
        if x is not None:
            own, r_squares = p.by_matrix(wide(x[chains])), 0 * scale
            for some, block in p.source().blocks():
                columns = normaliser(xp.maximum(peak(block := wide(block), 1), 1e-300))
                first, second = precise_product(block * columns, own / columns.swapaxes(1, 2))
                squares = p.row_weights[:, some] * abs2(scale * ((p.b[:, some] - first) - second))
                r_squares = r_squares + squares.sum(axis=1, keepdims=True)
        return xp.concatenate([r_squares, b_squares], axis=1) ** 0.5 / scale

    norms = in_chunks(xp, problem, stage, measure)
    return norms[:, 0], norms[:, 1]
