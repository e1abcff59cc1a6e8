"""Weighted residual norms for an x that was found from a transformed problem."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...._arrays import Array
from ...._numbers import abs2, norm, normaliser, peak, precise_product, wide
from ...._problem.problem import Problem
from ...._problem.transforms import without_nan
from ...._result import Status
from ...._stage import Stage
from ..inputs import load_inputs
from .inputs import Chunk, in_chunks


def residual_norms(xp: Any, problem: Problem, stage: Stage, x: Array) -> tuple[Array, Array]:
    """‖b − A x‖ and ‖b‖ for each chain. An x of None is 0."""

    def measure(p: Chunk, chains: slice) -> Array:
        largest = peak(p.b, 1)
        scale = normaliser(xp.where(largest > 0, xp.maximum(largest, 1e-300), 1))
        b_squares = r_squares = (p.row_weights * abs2(scale * p.b)).sum(axis=1, keepdims=True)
        if x is not None:
            own, r_squares = p.by_matrix(wide(x[chains])), 0 * scale
            for some, block in p.source().blocks():
                columns = normaliser(xp.maximum(peak(block := wide(block), 1), 1e-300))
                first, second = precise_product(block * columns, own / columns.swapaxes(1, 2))
                squares = p.row_weights[:, some] * abs2(scale * ((p.b[:, some] - first) - second))
                r_squares = r_squares + squares.sum(axis=1, keepdims=True)
        return xp.concatenate([r_squares, b_squares], axis=1) ** 0.5 / scale

    if problem.a.has_rows:
        norms = in_chunks(xp, problem, stage, measure)
        return norms[:, 0], norms[:, 1]
    return _of_operator(xp, without_nan(problem), x)


def reported_residual(xp: Any, problem: Problem, stage: Stage, x: Array, status: Array) -> Array:
    """As `Result.residual` has it."""
    with np.errstate(all="ignore"):
        r, b = residual_norms(xp, problem, stage, x)
        return xp.where(status != int(Status.NONFINITE_INPUT), r / (b + (b == 0)), np.nan)


def _of_operator(xp: Any, problem: Problem, x: Array) -> tuple[Array, Array]:
    given, _ = load_inputs(xp, problem._replace(x0=None), 0, problem.chains)
    r = given.b if x is None else given.b - problem.a.times(given.a, wide(x))
    w = xp.ones(1) if given.weights is None else given.weights.real
    r_norm, b_norm = (norm(xp.where(w > 0, w**0.5 * v, 0)) for v in (r, given.b))
    return r_norm, b_norm
