"""A batch together with how to solve it: all that a backend is given."""

from __future__ import annotations

from dataclasses import dataclass, field

from ._batch import Batch
from ._methods import Recipe

HISTORY_BYTES = 512 << 20  # for one chain's search directions
SHALLOW_DEPTH = 8


def padded(length: int) -> int:
    """The length rounded up to whole SIMD packs, as in kernels/numbers.h."""
    return (length + 15) & ~15


@dataclass(slots=True)
class Job:
    """The settings depend on one system's shape and never on the batch, so answers do not."""

    batch: Batch
    recipe: Recipe
    rtol: float
    default_rtol: bool
    atol: float
    max_sweeps: float
    check_every: float  # 0 lets the solver decide
    history: bool
    threads: int | None
    searched: int = field(init=False)  # entries in a search direction
    depth: int = field(init=False)
    segment: int = field(init=False)
    short_sweeps: int = field(init=False)
    patience: int = field(init=False)

    def __post_init__(self) -> None:
        batch, depth = self.batch, self.recipe.depth
        m, n = batch.m, batch.n
        damped = "damp" in batch.operands
        self.searched = padded(n) + (padded(m) + damped * padded(n) if self.least_squares else 0)
        # Complex vectors are searched as real ones of twice the length.
        rank = (n if damped else min(m, n)) * (2 if batch.dtype.kind == "c" else 1)
        if depth is None:
            depth = HISTORY_BYTES // max(1, self.searched * batch.dtype.itemsize)
            if depth < rank:
                # Short of full depth there is no finite end to aim for, so the search may not
                # cost more than a few sweeps.
                depth = min(depth, 4 * batch.stored // self.searched)
            depth = max(depth, SHALLOW_DEPTH)
        self.depth = min(depth, max(rank, 1))
        self.segment, self.short_sweeps = max(n, 32), 8
        if self.depth >= rank and batch.pattern is None and m:
            # A full history ends the search however short its segments are. They cost a sparse
            # matrix more in searching than they save in steps.
            self.short_sweeps = max(8, 3 * rank * self.segment // (2 * m))
        self.patience = 100 + self.recipe.patience * rank

    @property
    def least_squares(self) -> bool:
        return self.recipe.name == "lstsq"

    @property
    def fixed_length(self) -> bool:
        return self.rtol == 0 and self.atol == 0
