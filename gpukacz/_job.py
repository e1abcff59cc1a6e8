"""A batch together with one method to run on it: all that a backend is given."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ._inputs.batch import Batch
from ._methods import ORDERS, Recipe

SHALLOW_DEPTH = 8


def padded(length: int) -> int:
    """The length rounded up to whole SIMD packs, as in kernels/base/numbers.h."""
    return (length + 15) & ~15


class Search(NamedTuple):
    """How a chain sweeps. This depends on its own shape and never on the batch."""

    length: int  # entries in a search direction
    depth: int  # directions kept
    segment: int  # steps between searches, at first
    short_sweeps: int  # for how many sweeps; later a segment is a whole sweep
    patience: int  # sweeps without progress that are always tolerated


@functools.lru_cache(64)
def _search(
    recipe: Recipe,
    m: int,
    n: int,
    stored: int,
    sparse: bool,
    damped: bool,
    dtype: np.dtype[Any],
    room: int,
) -> Search:
    length = padded(n) + damped * padded(m)
    if recipe.sweeps_columns:
        length = padded(m) + (1 + damped) * padded(n)
    # Complex vectors are searched as real ones of twice the length.
    rank = (min(m, n) if not damped else n if recipe.sweeps_columns else m) * (
        2 if dtype.kind == "c" else 1
    )
    depth = recipe.depth if recipe.traits.searches else 0
    if depth is None:
        depth = room // max(1, length * dtype.itemsize)
        if depth < rank:
            # Short of full depth there is no finite end to aim for, so the search may not cost
            # more than a few sweeps.
            depth = min(depth, 4 * stored // length)
        depth = max(depth, SHALLOW_DEPTH)
    depth, segment, short_sweeps = min(depth, max(rank, 1)), max(n, 32), 8
    if depth >= rank and not sparse and m:
        # With every direction kept, the search ends however short its segments. Those cost a sparse
        # matrix more in searching than they save in steps.
        short_sweeps = max(8, 3 * rank * segment // (2 * m))
    return Search(length, depth, segment, short_sweeps, 100 + recipe.traits.patience * rank)


@dataclass(slots=True)
class Job:
    batch: Batch
    recipe: Recipe
    least_squares: bool  # the call is lstsq, not solve
    answer_dtype: np.dtype[Any]  # the caller's, though the batch may have been widened
    rtol: float
    default_rtol: bool
    atol: float
    rcond: float
    max_sweeps: float
    check_every: float  # 0 lets the solver decide
    history: bool
    threads: int | None
    uncertainty: str | None = None
    direction_bytes: int = 512 << 20  # for one chain's search
    has_fallback: bool = False  # a chain that will not converge within max_sweeps is factored
    is_start: bool = False  # x is all that is wanted, and the sweeps will check it
    sample_step: int = 0  # if set, that start is fitted to rows this far apart, and checked at once

    @property
    def search(self) -> Search:
        batch = self.batch
        sparse, damped = batch.pattern is not None, "damp" in batch.operands
        return _search(
            self.recipe,
            batch.m,
            batch.n,
            batch.stored,
            sparse,
            damped,
            batch.dtype,
            self.direction_bytes,
        )

    @property
    def single(self) -> bool:
        return self.answer_dtype.char in "fF"

    @property
    def answer_eps(self) -> float:
        return 2.0**-23 if self.single else 2.0**-52

    @property
    def fixed_length(self) -> bool:
        return self.rtol == 0 and self.atol == 0 and "atols" not in self.batch.operands

    @property
    def shares_row_order(self) -> bool:
        """Whether several chains run plain projections, and all visit the same rows."""
        operands, recipe = self.batch.operands, self.recipe
        if self.batch.chains < 2 or not recipe.traits.projects or operands["seed"].count > 1:
            return False
        is_weighted = recipe.options.get("order_kind") == ORDERS.index("weighted")
        return not (is_weighted and "damp" in operands and operands["damp"].count > 1)

    @property
    def is_damped_solve(self) -> bool:
        return not self.least_squares and "damp" in self.batch.operands
