"""Every route over an array module `xp`, NumPy or CuPy, vectorised across the batch."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._checks import fits_in_memory
from ..._job import Job
from ..._monitor import Monitor
from ..._outputs import Outputs, bytes_per_chain
from ..native.launches import staged_bytes
from .direct.gram import GramSolver
from .direct.inputs import Problem
from .direct.orthogonal import OrthogonalSolver
from .sweeps import sweep

CHUNK_BYTES = 128 << 20
DIRECT_CHUNK_BYTES = 32 << 20  # its many temporaries are faster in cache


def _state_entries(job: Job) -> int:
    """About what one chain's state and temporaries hold."""
    batch = job.batch
    m, n = batch.m, batch.n
    if not job.recipe.is_direct:
        return (2 * job.search.depth + 16) * job.search.length + 8 * m
    shared = all(
        batch.operands[k].count == 1 for k in ("a", "damp", "weights") if k in batch.operands
    )
    if job.recipe.name == "gram":
        return 12 * (m + n) + (not shared) * (
            8 * min(m, n) ** 2 + ("weights" in batch.operands) * 8 * min(m, 64) * n
        )
    tables = not shared or "lo" in batch.operands or job.recipe.name == "extended"
    return 12 * (m + n) + tables * 8 * min(m + n * ("damp" in batch.operands), 4 * n) * n


def _solve_chunk(xp: Any, job: Job, monitor: Monitor, start: int, stop: int) -> Outputs:
    if not job.recipe.is_direct:
        return sweep(xp, job, monitor, start, stop)
    if monitor.stop:
        return Outputs.handed_on(job, stop - start, xp)
    problem = Problem(xp, job, monitor, start, stop)
    solver = GramSolver if job.recipe.name == "gram" else OrthogonalSolver
    return solver(problem).solve().outputs(problem)


def run(xp: Any, job: Job, outputs: Outputs, monitor: Monitor) -> None:
    batch = job.batch
    per_chain = _state_entries(job) * batch.dtype.itemsize + bytes_per_chain(job)
    fits_in_memory("one chain's state", per_chain, "use a method with a smaller depth")
    room = DIRECT_CHUNK_BYTES if job.recipe.is_direct else CHUNK_BYTES
    if batch.operands["a"].count == 1:  # every chunk factors it again, which must not dominate
        room = max(room, 16 * batch.operands["a"].item_bytes)
    size = max(1, room // (per_chain + staged_bytes(job, lambda _: True)))
    for start in range(0, batch.chains, size):
        # Overflow in one chain is that chain's status, not a warning.
        with np.errstate(all="ignore"):
            part = _solve_chunk(xp, job, monitor, start, min(batch.chains, start + size))
        outputs.put(start, part)
        status = part.arrays["status"]
        totals = len(status), int(part.arrays["steps"].sum()), int((status != 0).sum())
        monitor.launched(*totals)
        monitor.chunk_done(*totals)
