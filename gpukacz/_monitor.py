"""What happens between launches: the progress bar and the callback."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Progress:
    """What a callback is given. If it returns a true value, unfinished chains end as STOPPED."""

    finished: int  # chains
    total: int
    steps: int  # over all chains
    seconds: float


class Monitor:
    def __init__(self, total: int, bar: bool, callback: Callable[[Progress], Any] | None) -> None:
        self.total, self.callback = total, callback
        self.stop = self.saw_failure = self.may_lose_rank = False
        self.adjoint_mismatch = 0.0  # of an operator whose rmatvec is wrong
        self.failures = 0  # of a chain in a stage
        self._finished = self._steps = 0  # before the current chunk
        self._shown = 0, 0
        self._is_last, self._is_sample = True, False
        self._started = time.perf_counter()
        self._bar = _open_bar(total) if bar else None

    def open_stage(self, chains: int, is_last: bool, is_sample: bool = False) -> None:
        """Before the last stage, a chain that does not converge is not finished yet.

        Nor is any chain that has only been solved on a sample of its rows.
        """
        self._finished, self._is_last, self._is_sample = self.total - chains, is_last, is_sample

    def _for_good(self, finished: int, unconverged: int) -> int:
        return 0 if self._is_sample else finished if self._is_last else finished - unconverged

    def launched(self, finished: int, steps: int, unconverged: int = 0) -> None:
        """Report what the current chunk has done so far."""
        finished = self._finished + self._for_good(finished, unconverged)
        self._shown = max(finished, self._shown[0]), self._steps + steps
        self.poll()

    def poll(self) -> None:
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], completed=self._shown[0], steps=self._shown[1])
        if self.callback is not None and not self.stop:
            (finished, steps), seconds = self._shown, time.perf_counter() - self._started
            self.stop = bool(self.callback(Progress(finished, self.total, steps, seconds)))

    def chunk_done(self, chains: int, steps: int, unconverged: int) -> None:
        self._finished += self._for_good(chains, unconverged)
        self._steps += steps
        self.saw_failure |= unconverged > 0
        self.failures += unconverged

    def learn_from(self, other: Monitor) -> None:
        """Of what happened in a solve that this one did not watch."""
        self.saw_failure |= other.saw_failure
        self.may_lose_rank |= other.may_lose_rank
        self.adjoint_mismatch = max(self.adjoint_mismatch, other.adjoint_mismatch)

    def finish(self) -> None:
        if self._shown[0] < self.total:
            self._shown = self.total, self._steps
            self.poll()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()


def _open_bar(total: int) -> Any:
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("solving"),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TextColumn("{task.fields[steps]:,} steps"),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
    )
    bar.add_task("", total=total, steps=0)
    bar.start()
    return bar
