"""Every route over an array module `xp`, NumPy or CuPy, vectorised across the batch."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._checks import fits_in_memory
from ..._methods import LARGE, PRODUCTS
from ..._monitor import Monitor
from ..._outputs import Outputs, bytes_per_chain
from ..._problem.problem import Problem
from ..._stage import Stage
from .direct.bounded import BoundedSolver
from .direct.gram import solve_by_gram
from .direct.inputs import Chunk
from .direct.orthogonal import OrthogonalSolver
from .direct.products import solve_by_products
from .sweeps import sweep

CHUNK_BYTES = 128 << 20
DIRECT_CHUNK_BYTES = 32 << 20  # its many temporaries are faster in cache


def _state_entries(stage: Stage) -> int:
    """About what one chain's state and temporaries hold."""
    form = stage.form
    m, n, has_own_factor = (
        form.m,
        form.n,
        not form.shares_gram or form.damps > 1 or form.equalities > 1,
    )
    if not stage.recipe.is_direct:
        return (2 * stage.search.depth + 16) * stage.search.length + 8 * m
    if stage.recipe.name == "gram":
        own = has_own_factor * (min(m, n) ** 2 + bool(form.weights) * min(m, 64) * n)
    elif stage.recipe.name == "bounded":
        own = min(m + n * bool(form.damps), n) ** 2 + has_own_factor * (n + min(m, 4 * n)) * n
    else:
        has_table = has_own_factor or form.bounds or stage.recipe.name == "extended"
        own = bool(has_table) * min(m + n * bool(form.damps), 4 * n) * n
    return 12 * (m + n) + 8 * own


def _solve_chunk(
    xp: Any, problem: Problem, stage: Stage, monitor: Monitor, start: int, stop: int
) -> Outputs:
    if not stage.recipe.is_direct:
        return sweep(xp, problem, stage, monitor, start, stop)
    if monitor.stop:
        return Outputs.handed_on(stage, stop - start, xp)
    chunk = Chunk(xp, problem, stage, monitor, start, stop)
    if stage.recipe.name == "gram":
        return solve_by_gram(chunk).outputs(chunk)
    solver = BoundedSolver if stage.recipe.name == "bounded" else OrthogonalSolver
    return solver(chunk.with_constraint_rows()).solve().outputs(chunk)


def _solve_in_chunks(
    xp: Any, problem: Problem, stage: Stage, monitor: Monitor
) -> Iterator[tuple[int, Outputs]]:
    form = stage.form
    per_chain = _state_entries(stage) * form.dtype.itemsize + bytes_per_chain(stage)
    fits_in_memory("one system's state", per_chain, "use a method with a smaller depth")
    room = DIRECT_CHUNK_BYTES if stage.recipe.is_direct else CHUNK_BYTES
    if form.shares_matrix:  # every chunk factors it again, which must not dominate
        room = max(room, 16 * form.matrix_bytes)
    inputs = sum(v.item_bytes for v in problem.operands().values() if not v.is_shared)
    size = max(1, room // (per_chain + inputs * (1 + (problem.chosen is not None))))
    for start in range(0, problem.chains, size):
        yield (
            start,
            _solve_chunk(xp, problem, stage, monitor, start, min(problem.chains, start + size)),
        )


def run(xp: Any, problem: Problem, stage: Stage, outputs: Outputs, monitor: Monitor) -> None:
    solve: Any = solve_by_products if stage.recipe is PRODUCTS else _solve_in_chunks
    if stage.recipe in LARGE:
        from .large.stages import solve_large as solve
    parts = solve(xp, problem, stage, monitor)
    while True:
        # Overflow in one chain is that chain's status, not a warning.
        with np.errstate(all="ignore"):
            start, part = next(parts, (0, None))
        if part is None:
            return
        outputs.put(start, part)
        status = part.arrays["status"]
        totals = len(status), int(part.arrays["steps"].sum()), int((status != 0).sum())
        monitor.launched(*totals)
        monitor.chunk_done(*totals)
