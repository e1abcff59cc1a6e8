"""A chunk of chains as the direct route sees it.

Matrices have shape (N, rows, columns) and vectors (N, length, K). Chains that share their matrix
and damping are the K columns of one problem; otherwise K is 1.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ...._arrays import Array, converted, module_of
from ...._matrices import Matrix
from ...._monitor import Monitor
from ...._numbers import normaliser, wide
from ...._problem.problem import Problem
from ...._problem.transforms import without_nan
from ...._stage import Stage
from ..inputs import load_inputs

BLOCK_ENTRIES = 1 << 20


def weighted(scales: Array, v: Array) -> Array:
    """A scale of 0 gives 0, even for a NaN."""
    return module_of(v).where(scales != 0, scales * wide(v), 0)


class Source:
    """A, or its adjoint, as dense blocks of rows. Any constraints are the last block."""

    def __init__(
        self, values: Array, matrix: Matrix, row_scales: Array = None, constraints: Array = None
    ) -> None:
        self.values, self.matrix, self.row_scales = values, matrix, row_scales
        self.height, self.side, self.constraints = matrix.m, matrix.n, constraints

    def blocks(self, least_rows: int = 1) -> Iterator[tuple[slice, Array]]:
        count = len(self.values if self.row_scales is None else self.row_scales)
        rows = max(least_rows, BLOCK_ENTRIES // max(1, count * self.side), 64)
        for first in range(0, max(self.height, 1), rows):
            some = slice(first, min(first + rows, self.height))
            block = self.matrix.dense_rows(self.values, some)
            yield (
                some,
                block if self.row_scales is None else weighted(self.row_scales[:, some], block),
            )
        if self.constraints is not None:
            yield slice(self.height, self.height + self.constraints.shape[1]), self.constraints


class Chunk:
    """The vectors are in double. `damp` has shape (N, 1, 1), and A may have 1 for N."""

    def __init__(
        self, xp: Any, problem: Problem, stage: Stage, monitor: Monitor, start: int, stop: int
    ) -> None:
        given, item = load_inputs(xp, problem, start, stop)
        self.xp, self.problem, self.stage, self.monitor = xp, problem, stage, monitor
        self.m, self.n, self.chains = problem.m, problem.n, stop - start
        values, damp, form = given.a, given.damp, problem.form
        self.has_one_factor = len(values) == 1 and form.weights <= 1 and form.equalities <= 1
        self.has_one_factor &= bool((damp == damp[:1]).all())
        self.values = values if len(values) == 1 or form.has_own_matrices else values[item]
        self.damp = (damp[:1] if self.has_one_factor else damp).reshape(-1, 1, 1)
        self.atol = self.by_matrix(given.atols[:, None]) if problem.atols else stage.atol
        self.b = self.by_matrix(wide(given.b))
        # A row of weight w is scaled by the power of two in √w, which is exact. The rest of w is in
        # `row_weights`.
        self.row_scales, self.row_weights, self.rows_used = None, xp.ones((1, self.m, 1)), self.m
        if problem.weights:
            w = wide(given.weights.real)[: len(self.damp), :, None]
            self.row_scales = xp.where(w != 0, 1 / normaliser(w**0.5), 0)
            self.row_weights = xp.where(w != 0, w / self.row_scales / self.row_scales, 0)
            self.b, self.rows_used = (
                weighted(self.row_scales, self.b),
                (w != 0).sum(axis=1, keepdims=True),
            )
        self.c = self.d = self.last_rows = None
        if form.constraints:
            self.c, self.d = wide(given.c)[: len(self.damp)], self.by_matrix(wide(given.d))
        self.x0, self.lo, self.hi = (
            None if v is None else self.by_matrix(wide(v)) for v in (given.x0, given.lo, given.hi)
        )

    def with_constraint_rows(self) -> Chunk:
        """Makes C and d the last rows of A and b."""
        if self.c is None:
            return self
        xp, counts = self.xp, (self.c != 0).any(axis=2, keepdims=True)
        weights = xp.broadcast_to(self.row_weights, (len(counts), self.m, 1))
        self.row_weights = xp.concatenate([weights, counts * 1.0], axis=1)
        self.b, self.last_rows = xp.concatenate([self.b, self.d], axis=1), self.c
        self.m, self.rows_used = (
            self.m + self.c.shape[1],
            self.rows_used + counts.sum(axis=1, keepdims=True),
        )
        return self

    def source(self, adjoint: bool = False) -> Source:
        a = self.problem.a
        if adjoint:
            return Source(a.flipped(self.values), a.adjoint())
        return Source(self.values, a, self.row_scales, self.last_rows)

    def by_matrix(self, v: Array) -> Array:
        """From (chains, length) to (N, length, K)."""
        return v.swapaxes(0, 1)[None] if self.has_one_factor else v[:, :, None]

    def by_chain(self, v: Array) -> Array:
        v = self.xp.broadcast_to(v, (len(self.damp), v.shape[1], self.b.shape[2]))
        return v[0].swapaxes(0, 1) if self.has_one_factor else v[:, :, 0]

    def as_answer(self, x: Array) -> Array:
        """Rounded to the caller's precision."""
        return wide(converted(x, self.stage.answer_dtype))


def in_chunks(xp: Any, problem: Problem, stage: Stage, f: Callable[[Chunk, slice], Array]) -> Array:
    """Joins f(chunk, its chains) over the batch, from (N, length, K) to (chains, length)."""
    problem = without_nan(problem)._replace(
        x0=None, damp=None, lo=None, hi=None, c=None, d=None, atols=None
    )
    shares, parts = problem.form.shares_gram, []
    size = max(1, BLOCK_ENTRIES // max(1, problem.m + problem.n + (not shares) * problem.a.stored))
    size = max(size, shares * problem.n)
    with np.errstate(all="ignore"):
        for start in range(0, problem.chains, size):
            chains = slice(start, min(start + size, problem.chains))
            chunk = Chunk(xp, problem, stage, Monitor(0, False, None), chains.start, chains.stop)
            parts.append(chunk.by_chain(f(chunk, chains)))
    return xp.concatenate(parts)
