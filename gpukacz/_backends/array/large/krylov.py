"""One run of LSMR, or of conjugate gradients, on some chains."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...._arrays import Array
from ...._monitor import Monitor
from .bidiagonal import Bidiagonal, lsmr
from .conjugate import conjugate_gradients
from .system import System

# From the chains' numbers, ‖r‖ and the gradient's norm, to which of them have not met their goal.
IsOpen = Callable[[Array, Array, Array], Array]


class Run(NamedTuple):
    step: Array  # in the system's unknowns
    r_norm: Array  # after it, by the recurrence; likewise the next
    gradient: Array


class Krylov:
    """Counts each chain's iterations, over all its runs."""

    def __init__(self, chains: int, most_sweeps: Array, monitor: Monitor) -> None:
        self.sweeps, self.monitor = np.zeros(chains), monitor
        self.most_sweeps = most_sweeps + np.zeros(chains)
        self.inverse_squares = np.zeros(chains)  # of the Bidiagonals of its runs
        self._least, self._unread = np.full(chains, np.inf), list[Bidiagonal]()
        self.watch: Callable[[Array, int, Array], None] | None = None

    def has_time(self) -> Array:
        return (self.sweeps + 1 <= self.most_sweeps) & (not self.monitor.stop)

    def forget_runs(self, chains: Array) -> None:
        self._least = np.where(chains, np.inf, self.least_ritz_values())
        self.inverse_squares = np.where(chains, 0, self.inverse_squares)

    def least_ritz_values(self) -> Array:
        """Over all runs so far. None is below the least singular value that is not 0."""
        while self._unread:
            self._least = np.minimum(self._least, self._unread.pop().least_values())
        return self._least

    def run(self, system: System, r: Array, g: Array, pending: Array, is_open: IsOpen) -> Run:
        """Towards the least ‖r − B y‖, given g = Bᴴr. It overwrites both."""
        last, bidiagonal = np.zeros((2, len(pending))), Bidiagonal(len(pending))

        def goes_on(chains: Array, iteration: int, r_norm: Array, gradient: Array) -> Array:
            self.sweeps[chains] += iteration > 0
            last[:, chains] = r_norm, gradient
            if self.watch:
                self.watch(chains, iteration, r_norm)
            self.monitor.poll()
            return (pending & self.has_time())[chains] & (
                is_open(chains, r_norm, gradient) | (not iteration)
            )

        if system.normal_product is None:
            step = lsmr(system, r, g, goes_on, bidiagonal)
        else:
            step = conjugate_gradients(
                system.normal_times, g, system.lengths(r), goes_on, bidiagonal
            )
        self._unread.append(bidiagonal)
        self.inverse_squares = self.inverse_squares + bidiagonal.inverse_squares
        return Run(step, last[0], last[1])
