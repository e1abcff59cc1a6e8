"""What the two compiled backends share: staging a chunk's inputs, and the loop of launches."""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np

from ..._inputs.arrays import Array
from ..._inputs.operand import Items
from ..._inputs.sparse import adjoint_values
from ..._job import Job
from ..._monitor import Monitor
from .layout import needs_adjoint
from .params import Params

LAUNCH_SECONDS = 0.1
MAX_CHUNK_CHAINS = 1 << 22


class Stager:
    """Brings each chunk's inputs to where the kernel runs. What all chunks share moves once.

    `move(array, dtype)` returns what the kernel can read, and `copied(name)` says whether that
    makes a copy of an input.
    """

    def __init__(
        self,
        job: Job,
        move: Callable[[Array, np.dtype[np.generic]], Array],
        copied: Callable[[str], bool],
    ) -> None:
        self.job, self.move, self.copied = job, move, copied
        self.shared: dict[str, Items] = {}
        if (pattern := job.batch.pattern) is not None:
            patterns = {"a": pattern}
            if job.recipe.sweeps_columns:
                patterns["adjoint"] = pattern.transposed[0]
            for name, part in patterns.items():
                self.shared[f"{name}.starts"] = Items(move(part.starts, part.starts.dtype))
                self.shared[f"{name}.columns"] = Items(move(part.columns, part.columns.dtype))

    def stage(self, start: int, stop: int) -> dict[str, Items]:
        job, batch, move = self.job, self.job.batch, self.move
        inputs, flips = self.shared.copy(), needs_adjoint(job)
        for name, operand in batch.operands.items():
            if name in inputs or (name == "seed" and job.recipe.is_direct):
                continue
            kept = self.shared if operand.count == 1 else inputs
            in_place = batch.chosen is not None and not (flips or self.copied(name))
            values, index = batch.take(name, start, stop, in_place)
            index = None if index is None else move(index, index.dtype)
            inputs[name] = kept[name] = Items(move(values, operand.dtype), index)
            if flips and name == "a":
                flipped = move(adjoint_values(values, batch.pattern), operand.dtype)
                inputs["adjoint"] = kept["adjoint"] = Items(flipped, index)
        return inputs


def staged_bytes(job: Job, copied: Callable[[str], bool]) -> int:
    """What staging allocates for each chain, given which operands have to be copied."""
    total = 0
    for name, operand in job.batch.operands.items():
        if operand.count > 1:
            copies = copied(name) * (1 + (job.batch.chosen is not None))
            copies += name == "a" and needs_adjoint(job)
            total += copies * operand.item_bytes
    return total


def launch_until_done(
    params: Params, launch: Callable[[], list[int]], monitor: Monitor, budget: int
) -> None:
    """`launch` runs the kernel once, and returns the words of the chunk's Queue.

    The budget of work adapts so that a launch takes about LAUNCH_SECONDS. With a callback it
    starts small, so that even a short solve can be watched and stopped.
    """
    fields = params.fields
    if monitor.callback is not None:
        budget = min(budget, 1 << 12)
    while True:
        fields["budget"], fields["stop"] = budget, monitor.stop
        started = time.perf_counter()
        _, finished, steps, unconverged, *_ = launch()
        seconds = time.perf_counter() - started
        monitor.launched(finished, steps, unconverged)
        if finished == fields["chains"]:
            return monitor.chunk_done(finished, steps, unconverged)
        fields["resume"] = 1
        budget = next_budget(budget, seconds)


def next_budget(budget: int, seconds: float) -> int:
    return max(1, min(int(budget * min(4, LAUNCH_SECONDS / max(seconds, 1e-9))), 1 << 40))
