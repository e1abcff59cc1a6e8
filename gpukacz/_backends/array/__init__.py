"""Every method over an array module `xp`, NumPy or CuPy, vectorised across the batch."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._checks import fits_in_memory
from ..._job import Job
from ..._monitor import Monitor
from ..._outputs import Outputs, bytes_per_chain
from ..launches import staged_bytes
from .chains import Chains
from .lstsq import lstsq
from .solve import solve

CHUNK_BYTES = 128 << 20


def run(xp: Any, job: Job, outputs: Outputs, monitor: Monitor) -> None:
    batch = job.batch
    state = (2 * job.depth + 16) * job.searched + 8 * batch.m
    per_chain = state * batch.dtype.itemsize + bytes_per_chain(job)
    fits_in_memory("one chain's state", per_chain, "use a method with less history")
    size = max(1, CHUNK_BYTES // (per_chain + staged_bytes(job, lambda _: True)))
    for start in range(0, batch.chains, size):
        # Overflow in one chain is that chain's status, not a warning.
        with np.errstate(all="ignore"):
            chains = Chains(xp, job, monitor, start, min(batch.chains, start + size))
            if len(chains):
                (lstsq if job.least_squares else solve)(chains)
        outputs.put(start, chains.out)
        monitor.launched(*chains.totals)
        monitor.chunk_done(*chains.totals)
