"""The Kaczmarz methods in array code; the same files in kernels/sweeps explain them."""

from __future__ import annotations

from typing import Any

from ...._job import Job
from ...._monitor import Monitor
from ...._outputs import Outputs
from .lstsq import LstsqChains, lstsq
from .solve import Solve
from .system import Chains


def sweep(xp: Any, job: Job, monitor: Monitor, start: int, stop: int) -> Outputs:
    if job.recipe.sweeps_columns:
        lstsq(fits := LstsqChains(xp, job, monitor, start, stop))
        return fits.out
    chains = Chains(xp, job, monitor, start, stop)
    Solve(chains).run()
    return chains.out
