"""A call's arguments, in two bundles: those that broadcast and those that do not."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._backends import NAMES
from .._checks import choice, number
from .._headers import constant
from .._job import Job
from .._methods import DIRECT, Recipe, least_squares_recipe, recipe_for
from .._monitor import Progress
from .arrays import to_numpy
from .batch import Batch
from .sparse import BatchedCSR

NAN_POLICIES, UNCERTAINTIES = ("propagate", "omit", "raise"), ("stderr", "covariance")
_BACKENDS = ("auto", *NAMES)
_RANK_ROUNDINGS = constant("kRankRoundings")


@dataclass(frozen=True)
class Discrepancy:
    """As `damp`: each chain takes the damping at which its (weighted) ‖b − Ax‖ equals `norm`.

    `norm` is the expected size of the noise, a scalar or an array (...).
    """

    norm: Any


class Arrays(NamedTuple):
    """As the caller gave them."""

    a: Any
    b: Any
    x0: Any = None
    seed: Any = 0
    damp: Any = None
    lo: Any = None
    hi: Any = None
    weights: Any = None
    penalty: Any = None
    c: Any = None  # of the equality
    d: Any = None
    atols: Any = None  # unless atol is one number
    noise: Any = None  # the level for the discrepancy principle

    @property
    def values(self) -> Any:
        """The array that holds A's entries."""
        return self.a.data if isinstance(self.a, BatchedCSR) else self.a


# The last axes of each input, which are not the batch's.
CORE_AXES = Arrays("mn", "m", "n", "", "", "l", "h", "m", "qr", "pn", "p", "", "")


@dataclass(slots=True)
class Settings:
    recipe: Recipe | None  # None is "auto"
    least_squares: bool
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
    rcond: float | None = None
    nan_policy: str = "propagate"
    uncertainty: str | None = None
    chooses_damp: str | None = None  # "gcv" or "discrepancy"

    @classmethod
    def of(cls, arrays: Arrays, options: dict[str, Any]) -> Settings:
        """`options` has the fields below, but the caller's `method` in place of the recipe."""
        method = (rest := dict(options)).pop("method")
        if options["least_squares"]:
            return cls(least_squares_recipe(method), **rest)
        bounded = arrays.lo is not None or arrays.hi is not None
        return cls(recipe_for(method, bounded, arrays.damp is not None), **rest)

    def __post_init__(self) -> None:
        self.atol = number("atol", self.atol)
        if self.rtol is not None:
            self.rtol = number("rtol", self.rtol)
        if self.rcond is not None:
            self.rcond = number("rcond", self.rcond, below=1)
        if self.max_sweeps is not None:
            self.max_sweeps = number("max_sweeps", self.max_sweeps)
        if self.check_every is not None:
            self.check_every = number("check_every", self.check_every, positive=True)
        if self.threads is not None:
            self.threads = int(number("threads", self.threads, positive=True, whole=True))
        choice("backend", self.backend, _BACKENDS)
        choice("on_failure", self.on_failure, ("warn", "raise", "ignore"))
        choice("nan_policy", self.nan_policy, NAN_POLICIES)
        if self.uncertainty is not None:
            choice("uncertainty", self.uncertainty, UNCERTAINTIES)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function of one Progress, got {self.callback!r}")

    @property
    def wants_direct(self) -> bool:
        return self.recipe is not None and self.recipe.is_direct

    def check_combination(self, batch: Batch) -> None:
        """Refuses the options that cannot work together."""
        operands = batch.operands
        is_damped = "damp" in operands or self.chooses_damp
        if self.uncertainty and is_damped:
            raise ValueError(
                "uncertainty does not work with damp: "
                "damping biases x, and error bars would hide that"
            )
        if self.uncertainty and "c" in operands:
            c = to_numpy(operands["c"].array).astype(batch.dtype)
            if c.size and np.any(np.linalg.matrix_rank(c) < c.shape[-2]):
                raise ValueError("uncertainty needs the rows of equality's C to be independent")
        if "c" in operands and self.rtol:
            raise ValueError(
                "rtol does not work with equality: "
                "the gradient of a constrained fit does not vanish"
            )
        if "penalty" in operands and not is_damped:
            raise ValueError("penalty has no effect without damp; pass damp=1 to use it as it is")
        if self.chooses_damp == "gcv" and operands.keys() & {"lo", "c"}:
            raise ValueError(
                "damp='gcv' does not work with bounds or equality; "
                "use damp=gpukacz.Discrepancy(norm)"
            )

    def job(self, batch: Batch) -> Job:
        rtol, max_sweeps, rcond = self.rtol, self.max_sweeps, self.rcond
        single = batch.dtype.char in "fF"
        if rtol is None:
            rtol = 1e-5 if single else 1e-10 if self.least_squares else 1e-7
        if max_sweeps is None:
            max_sweeps = max(10_000, 20 * min(batch.m, batch.n))
        if rcond is None:
            rcond = _RANK_ROUNDINGS * batch.n**0.5 * (2.0**-23 if single else 2.0**-52)
        return Job(
            batch, self.recipe or DIRECT, self.least_squares, batch.dtype, rtol, self.rtol is None,
            self.atol, rcond, max_sweeps, self.check_every or 0.0, bool(self.history), self.threads,
            self.uncertainty,
        )  # fmt: skip
