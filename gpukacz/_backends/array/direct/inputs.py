"""A chunk of chains as the direct route sees it.

Matrices have shape (N, rows, columns) and vectors (N, length, K). Chains that share their matrix
and damping are the K columns of one problem; otherwise K is 1.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ...._inputs.arrays import Array, converted, module_of
from ...._inputs.sparse import Pattern, adjoint_values
from ...._job import Job
from ...._monitor import Monitor
from ..inputs import load_inputs
from ..numbers import normaliser, wide

BLOCK_ENTRIES = 1 << 20


def weighted(scales: Array, v: Array) -> Array:
    """A scale of 0 gives 0, even for a NaN."""
    return module_of(v).where(scales != 0, scales * wide(v), 0)


class Source:
    """A, or its adjoint, as dense blocks of rows."""

    def __init__(
        self,
        xp: Any,
        values: Array,
        pattern: Pattern | None,
        adjoint: bool,
        row_scales: Array = None,
    ) -> None:
        if adjoint:
            values, pattern = adjoint_values(values, pattern), pattern and pattern.transposed[0]
        self.xp, self.values, self.pattern, self.row_scales = xp, values, pattern, row_scales
        sides: tuple[int, int] = values.shape[1:] if pattern is None else (pattern.m, pattern.n)
        self.height, self.side = sides

    def blocks(self, least_rows: int = 1) -> Iterator[tuple[slice, Array]]:
        count = len(self.values if self.row_scales is None else self.row_scales)
        rows = max(least_rows, BLOCK_ENTRIES // max(1, count * self.side), 64)
        for first in range(0, max(self.height, 1), rows):
            some = slice(first, min(first + rows, self.height))
            block = self.values[:, some] if self.pattern is None else self._densified(some)
            yield (
                some,
                block if self.row_scales is None else weighted(self.row_scales[:, some], block),
            )

    def _densified(self, some: slice) -> Array:
        assert self.pattern is not None
        xp, starts = self.xp, self.pattern.starts[some.start : some.stop + 1]
        block = xp.zeros((len(self.values), len(starts) - 1, self.side), self.values.dtype)
        entries = slice(int(starts[0]), int(starts[-1]))
        rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        columns = self.pattern.columns[entries]
        block[:, xp.asarray(rows), xp.asarray(columns)] = self.values[:, entries]
        return block


class Problem:
    """The vectors are in double. `damp` has shape (N, 1, 1), and A may have 1 for N."""

    def __init__(self, xp: Any, job: Job, monitor: Monitor, start: int, stop: int) -> None:
        batch = job.batch
        given, item = load_inputs(xp, batch, start, stop)
        self.xp, self.job, self.monitor = xp, job, monitor
        self.m, self.n, self.chains = batch.m, batch.n, stop - start
        values, damp = given["a"], given.get("damp", xp.zeros(self.chains))
        self.shared = len(values) == 1 and bool((damp == damp[:1]).all())
        self.shared &= "weights" not in given or batch.operands["weights"].count == 1
        self.values = values if len(values) == 1 or batch.takes_each_once("a") else values[item]
        self.damp = (damp[:1] if self.shared else damp).reshape(-1, 1, 1)
        atols = given.get("atols")
        self.atol = job.atol if atols is None else self.by_matrix(atols[:, None])
        self.b = self.by_matrix(wide(given["b"]))
        # A row of weight w is scaled by the power of two in √w, which is exact. The rest of w is in
        # `row_weights`.
        self.row_scales, self.row_weights, self.rows_used = None, xp.ones((1, self.m, 1)), self.m
        if "weights" in given:
            w = wide(given["weights"].real)[: len(self.damp), :, None]
            self.row_scales = xp.where(w != 0, 1 / normaliser(w**0.5), 0)
            self.row_weights = xp.where(w != 0, w / self.row_scales / self.row_scales, 0)
            self.b, self.rows_used = (
                weighted(self.row_scales, self.b),
                (w != 0).sum(axis=1, keepdims=True),
            )
        self.x0, self.lo, self.hi = (
            self.by_matrix(wide(given[name])) if name in given else None
            for name in ("x0", "lo", "hi")
        )

    def source(self, adjoint: bool = False) -> Source:
        return Source(self.xp, self.values, self.job.batch.pattern, adjoint, self.row_scales)

    def by_matrix(self, v: Array) -> Array:
        """From (chains, length) to (N, length, K)."""
        return v.swapaxes(0, 1)[None] if self.shared else v[:, :, None]

    def by_chain(self, v: Array) -> Array:
        v = self.xp.broadcast_to(v, (len(self.damp), v.shape[1], self.b.shape[2]))
        return v[0].swapaxes(0, 1) if self.shared else v[:, :, 0]

    def as_answer(self, x: Array) -> Array:
        """Rounded to the caller's precision."""
        return wide(converted(x, self.job.answer_dtype))


def in_chunks(xp: Any, job: Job, f: Callable[[Problem, slice], Array]) -> Array:
    """Joins f(problem, its chains) over the batch, from (N, length, K) to (chains, length)."""
    batch, operands = job.batch, job.batch.operands
    inputs = {name: v for name, v in operands.items() if name in ("a", "b", "weights")}
    kept = inputs | {name: operands[name] for name in operands.keys() & {"penalty"}}
    is_shared = all(v.count == 1 for name, v in inputs.items() if name != "b")
    size = max(1, BLOCK_ENTRIES // max(1, batch.m + batch.n + (not is_shared) * batch.stored))
    size = max(size, is_shared * batch.n)
    job, parts = dataclasses.replace(job, batch=dataclasses.replace(batch, operands=kept)), []
    with np.errstate(all="ignore"):
        for start in range(0, batch.chains, size):
            chains = slice(start, min(start + size, batch.chains))
            problem = Problem(xp, job, Monitor(0, False, None), chains.start, chains.stop)
            parts.append(problem.by_chain(f(problem, chains)))
    return xp.concatenate(parts)
