"""A call's arguments, in two bundles: those that broadcast and those that do not."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple, get_type_hints

import numpy as np

from .._checks import choice, number
from .._matrices import BatchedCSR
from .._matrices.prepared import Prepared
from .._methods import LSMR, Recipe, least_squares_recipe, recipe_for
from .._monitor import Progress

BACKENDS = ("cuda", "cpu", "numpy", "cupy")
UNDETERMINED, LOSSES = ("least-norm", "nan"), ("huber", "bisquare")
MOST_SWEEPS = 10_000  # by default; more for a large system, unless its error is to be bounded
NAN_POLICIES, UNCERTAINTIES = ("propagate", "omit", "raise"), ("stderr", "covariance")


@dataclass(frozen=True)
class Discrepancy:
    """As `damp`: each chain takes the damping at which its (weighted) ‖b − Ax‖ equals `norm`.

    `norm` is the expected size of the noise, a scalar or an array (...).
    """

    norm: Any


@dataclass(frozen=True)
class Huber:
    """As `loss`: beyond `t` robust standard deviations, a residual counts by its size alone."""

    t: float = 1.345


@dataclass(frozen=True)
class Bisquare:
    """As `loss`: Tukey's biweight. A residual beyond `c` robust standard deviations is ignored."""

    c: float = 4.685


def split_loss(loss: Any) -> tuple[str, Any]:
    """Its name and its threshold."""
    if isinstance(loss, Huber):
        return "huber", loss.t
    if isinstance(loss, Bisquare):
        return "bisquare", loss.c
    choice("loss, unless it is a Huber or a Bisquare,", loss, LOSSES)
    return split_loss(Huber() if loss == "huber" else Bisquare())


class Input(NamedTuple):
    shown: str  # in messages
    axes: str  # a letter for each last axis that is not the batch's
    has_gradient: bool = False
    dtype: np.dtype[Any] | None = None  # unless it is the problem's
    may_lack_axes: bool = False  # a scalar, or one constraint, may stand for all of them


_DOUBLE = np.dtype(np.float64)


class Arrays(NamedTuple):
    """As the caller gave them. Every adapter reads this one table."""

    a: Annotated[Any, Input("A", "mn", True)]
    b: Annotated[Any, Input("b", "m", True)]
    x0: Annotated[Any, Input("x0", "n", True)] = None
    seed: Annotated[Any, Input("seed", "", dtype=np.dtype(np.uint64))] = 0
    damp: Annotated[Any, Input("damp", "", True, _DOUBLE)] = None
    lo: Annotated[Any, Input("lo", "l", True, may_lack_axes=True)] = None
    hi: Annotated[Any, Input("hi", "h", True, may_lack_axes=True)] = None
    weights: Annotated[Any, Input("weights", "m", True)] = None
    penalty: Annotated[Any, Input("penalty", "qr", True)] = None
    c: Annotated[Any, Input("equality's C", "pn", True, may_lack_axes=True)] = None
    d: Annotated[Any, Input("equality's d", "p", True, may_lack_axes=True)] = None
    atols: Annotated[Any, Input("atol", "", dtype=_DOUBLE)] = None  # unless atol is one number
    noise: Annotated[Any, Input("the noise level", "", dtype=_DOUBLE)] = None  # of a Discrepancy

    @property
    def entries(self) -> tuple[Any, ...]:
        """With the array that holds A's entries in the place of a BatchedCSR."""
        return (self.a.data, *self[1:]) if isinstance(self.a, BatchedCSR) else self

    def unprepared(self, settings: Settings) -> Arrays:
        """With the arrays that a Prepared stands for."""
        if not isinstance(self.a, Prepared):
            return self
        a, penalty = self.a._arguments()
        takes_own = self.penalty is None and settings.takes_penalty(self.damp)
        return self._replace(a=a, penalty=penalty if takes_own else self.penalty)


INPUTS: dict[str, Input] = {
    name: hint.__metadata__[0] for name, hint in get_type_hints(Arrays, include_extras=True).items()
}


class Settings(NamedTuple):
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
    undetermined: str | None = None
    loss: str | None = None
    loss_threshold: float = 1.0
    prior: Callable[[Any], Any] | None = None

    @staticmethod
    def of(arrays: Arrays, options: dict[str, Any]) -> Settings:
        """`options` has the fields above, but the caller's `method` in place of the recipe."""
        bounded, damped = arrays.lo is not None or arrays.hi is not None, arrays.damp is not None
        is_plain = _HASHABLE.issuperset(map(type, options.values()))
        return (_remembered if is_plain else _checked)(bounded, damped, **options)

    @property
    def wants_direct(self) -> bool:
        return self.recipe is not None and self.recipe.is_direct

    @property
    def would_sweep_a_beam(self) -> bool:
        """Any other call takes a ParallelBeam as an operator."""
        return not self.least_squares and self.recipe is not LSMR

    @property
    def limits_sweeps(self) -> bool:
        """Whether the call has an option that means something only if it sweeps."""
        is_raised = self.bounds_error and (self.max_sweeps or 0) > MOST_SWEEPS
        is_limit = self.max_sweeps is not None and not is_raised
        return is_limit or bool(self.check_every) or self.history

    @property
    def bounds_error(self) -> bool:
        """Whether CONVERGED must mean that x is right, whatever route the fit takes."""
        names_test = self.rtol is not None or self.atol > 0
        return self.least_squares and not names_test and (self.recipe is None or self.wants_direct)

    @property
    def is_watched(self) -> bool:
        return self.history or self.progress or self.callback is not None

    def takes_penalty(self, damp: Any) -> bool:
        return self.least_squares and (damp is not None or self.chooses_damp is not None)


def _checked(bounded: bool, damped: bool, method: Any, **given: Any) -> Settings:
    is_fit = given["least_squares"]
    recipe = least_squares_recipe(method) if is_fit else recipe_for(method, bounded, damped)
    if given.get("prior") is not None and recipe is None:
        recipe = recipe_for("rk", bounded, damped)
    s = Settings(recipe, **given)

    def optional(name: str, **limits: Any) -> Any:
        return None if getattr(s, name) is None else number(name, getattr(s, name), **limits)

    threads = optional("threads", positive=True, whole=True)
    choice("backend", s.backend, ("auto", *BACKENDS))
    choice("on_failure", s.on_failure, ("warn", "raise", "ignore"))
    choice("nan_policy", s.nan_policy, NAN_POLICIES)
    if s.uncertainty is not None:
        choice("uncertainty", s.uncertainty, UNCERTAINTIES)
    if s.undetermined is not None:
        choice("undetermined", s.undetermined, UNDETERMINED)
    if s.callback is not None and not callable(s.callback):
        raise TypeError(f"callback must be a function of one Progress, got {s.callback!r}")
    if s.prior is not None and not callable(s.prior):
        raise TypeError(f"prior must be a TotalVariation or a function of x, got {s.prior!r}")
    return s._replace(
        atol=number("atol", s.atol),
        loss_threshold=number("the loss's threshold", s.loss_threshold, positive=True),
        rtol=optional("rtol"),
        rcond=optional("rcond", below=1),
        max_sweeps=optional("max_sweeps"),
        check_every=optional("check_every", positive=True),
        threads=threads and int(threads),
        history=bool(s.history),
        progress=bool(s.progress),
    )


_HASHABLE = frozenset((str, int, float, bool, type(None)))
_remembered = functools.lru_cache(64, typed=True)(_checked)
