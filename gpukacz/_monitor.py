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
        self.stop = False
        self._finished = self._steps = 0
        self._started = time.perf_counter()
        self._bar = _open_bar(total) if bar else None

    def launched(self, finished: int, steps: int) -> None:
        """Report what the current chunk has done so far."""
        finished, steps = self._finished + finished, self._steps + steps
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], completed=finished, steps=steps)
        if self.callback is not None and not self.stop:
            seconds = time.perf_counter() - self._started
            self.stop = bool(self.callback(Progress(finished, self.total, steps, seconds)))

    def chunk_done(self, chains: int, steps: int) -> None:
        self._finished += chains
        self._steps += steps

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
