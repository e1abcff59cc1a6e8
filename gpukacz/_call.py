"""A call's arguments, in two bundles: those that broadcast and those that do not."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from ._backends import NAMES
from ._batch import Batch
from ._checks import choice, number
from ._job import Job
from ._methods import Recipe
from ._monitor import Progress
from ._sparse import BatchedCSR


class Arrays(NamedTuple):
    """As the caller gave them."""

    a: Any
    b: Any
    x0: Any = None
    seed: Any = 0
    damp: Any = None
    lo: Any = None
    hi: Any = None

    @property
    def values(self) -> Any:
        """The array that holds A's entries."""
        return self.a.data if isinstance(self.a, BatchedCSR) else self.a


@dataclass(slots=True)
class Settings:
    recipe: Recipe
    rtol: float | None = None
    atol: float = 0.0
    max_sweeps: float | None = None
    check_every: float | None = None
    backend: str = "auto"
    threads: int | None = None
    history: bool = False
    progress: bool = False
    callback: Callable[[Progress], Any] | None = None
    on_failure: str = "warn"

    def __post_init__(self) -> None:
        self.atol = number("atol", self.atol)
        if self.rtol is not None:
            self.rtol = number("rtol", self.rtol)
        if self.max_sweeps is not None:
            self.max_sweeps = number("max_sweeps", self.max_sweeps)
        if self.check_every is not None:
            self.check_every = number("check_every", self.check_every, positive=True)
        if self.threads is not None:
            self.threads = int(number("threads", self.threads, positive=True, whole=True))
        choice("backend", self.backend, ("auto", *NAMES))
        choice("on_failure", self.on_failure, ("warn", "raise", "ignore"))
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function of one Progress, got {self.callback!r}")

    def job(self, batch: Batch) -> Job:
        rtol, max_sweeps = self.rtol, self.max_sweeps
        if rtol is None:
            single = batch.dtype.char in "fF"
            rtol = 1e-5 if single else 1e-10 if self.recipe.name == "lstsq" else 1e-7
        if max_sweeps is None:
            max_sweeps = max(10_000, 20 * min(batch.m, batch.n))
        check_every, history = self.check_every or 0.0, bool(self.history)
        return Job(
            batch, self.recipe, rtol, self.rtol is None, self.atol,
            max_sweeps, check_every, history, self.threads,
        )  # fmt: skip
