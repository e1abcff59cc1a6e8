"""What the two compiled backends share: staging a chunk's inputs, and the loop of launches."""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np

from .._arrays import Array
from .._job import Job
from .._monitor import Monitor
from .._operand import Items
from .._sparse import adjoint_values
from .params import Params, needs_adjoint

LAUNCH_SECONDS = 0.1
MAX_CHUNK_CHAINS = 1 << 22


class Stager:
    """Brings each chunk's inputs to where the kernel runs. What all chunks share moves once.

    `move(array, dtype)` returns an array that the kernel can read.
    """

    def __init__(self, job: Job, move: Callable[[Array, np.dtype[np.generic]], Array]) -> None:
        self.job, self.move = job, move
        self.shared: dict[str, Items] = {}
        if (pattern := job.batch.pattern) is not None:
            patterns = {"a": pattern}
            if job.least_squares:
                patterns["adjoint"] = pattern.transposed[0]
            for name, part in patterns.items():
                self.shared[f"{name}.starts"] = Items(move(part.starts, part.starts.dtype))
                self.shared[f"{name}.columns"] = Items(move(part.columns, part.columns.dtype))

    def stage(self, start: int, stop: int) -> dict[str, Items]:
        batch = self.job.batch
        inputs = dict(self.shared)
        for name, operand in batch.operands.items():
            if name in inputs:
                continue
            values, index = operand.take(batch.shape, start, stop)
            if index is not None:
                index = self.move(index, index.dtype)
            fresh = {name: Items(self.move(values, operand.dtype), index)}
            if name == "a" and needs_adjoint(self.job):
                flipped = adjoint_values(values, batch.pattern)
                fresh["adjoint"] = Items(self.move(flipped, operand.dtype), index)
            inputs.update(fresh)
            if operand.count == 1:
                self.shared.update(fresh)
        return inputs


def staged_bytes(job: Job, copied: Callable[[str], bool]) -> int:
    """What staging allocates for each chain, given which operands have to be copied."""
    total = 0
    for name, operand in job.batch.operands.items():
        if operand.count > 1:
            copies = copied(name) + (name == "a" and needs_adjoint(job))
            total += copies * operand.item_bytes
    return total


def launch_until_done(
    params: Params, launch: Callable[[], tuple[int, int]], monitor: Monitor, budget: int
) -> None:
    """`launch` runs the kernel once, and returns the chunk's finished chains and steps so far.

    The budget of work adapts so that a launch takes about LAUNCH_SECONDS. With a callback it
    starts small, so that even a short solve can be watched and stopped.
    """
    fields = params.fields
    if monitor.callback is not None:
        budget = min(budget, 1 << 12)
    while True:
        fields["budget"], fields["stop"] = budget, monitor.stop
        started = time.perf_counter()
        finished, steps = launch()
        seconds = time.perf_counter() - started
        monitor.launched(finished, steps)
        if finished == fields["chains"]:
            return monitor.chunk_done(finished, steps)
        fields["resume"] = 1
        budget = next_budget(budget, seconds)


def next_budget(budget: int, seconds: float) -> int:
    return max(1, min(int(budget * min(4, LAUNCH_SECONDS / max(seconds, 1e-9))), 1 << 40))
