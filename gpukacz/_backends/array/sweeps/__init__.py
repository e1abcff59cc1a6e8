"""The Kaczmarz methods in array code; the same files in kernels/sweeps explain them."""

from __future__ import annotations

from typing import Any

from ...._monitor import Monitor
from ...._outputs import Outputs
from ...._problem.problem import Problem
from ...._stage import Stage
from .lstsq import LstsqChains, lstsq
from .solve import Solve
from .system import Chains


def sweep(
    xp: Any, problem: Problem, stage: Stage, monitor: Monitor, start: int, stop: int
) -> Outputs:
    if stage.recipe.sweeps_columns:
        lstsq(fits := LstsqChains(xp, problem, stage, monitor, start, stop))
        return fits.out
    chains = Chains(xp, problem, stage, monitor, start, stop)
    Solve(chains).run()
    return chains.out
