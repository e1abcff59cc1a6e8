"""One step of a plan: a method, its tolerances and its kernel. A backend runs it on a Problem."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ._methods import Recipe
from ._problem.problem import Form

HANDED_ON = -1  # a status that never reaches the caller: a later stage takes the chain
SINGLE_RTOL = 1e-5  # the default in single precision


def padded(length: int) -> int:
    """The length rounded up to whole SIMD packs, as in kernels/base/numbers.h."""
    return (length + 15) & ~15


class Machine(NamedTuple):
    """What a plan needs to know of a backend."""

    backend: str
    pack_bytes: int = 0  # of a CPU's SIMD register
    multiprocessors: int = 0  # of a GPU
    shared_bytes: int = 48 << 10  # the most that one of its blocks may ask for


class Search(NamedTuple):
    """How a chain sweeps."""

    length: int = 0  # entries in a search direction
    depth: int = 0  # directions kept
    segment: int = 0  # steps between searches, at first
    short_sweeps: int = 0  # for how many sweeps; later a segment is a whole sweep
    patience: int = 0  # sweeps without progress that are always tolerated


class Start(NamedTuple):
    """Sweeps on a tall dense A may begin from a fit to every `step`-th row."""

    step: int
    fit: Stage


class Stage(NamedTuple):
    recipe: Recipe
    form: Form  # of the problem as this stage gets it
    least_squares: bool  # the call is lstsq, not solve
    answer_dtype: np.dtype[Any]  # the caller's, even in a stage that runs in double
    rtol: float
    default_rtol: bool
    atol: float
    fixed_length: bool  # there is no tolerance, so exactly max_sweeps are run
    rcond: float
    default_rcond: bool
    max_sweeps: float
    check_every: float  # 0 lets the solver decide
    history: bool
    threads: int | None
    uncertainty: str | None
    marks_undetermined: bool

    takes: tuple[int, ...] = (HANDED_ON,)  # the statuses of its chains; the first stage has all
    in_double: bool = False
    in_arrays: bool = False  # runs as array code, whatever the backend
    has_fallback: bool = False  # a later stage takes the chains that this one cannot finish
    bounds_error: bool = False  # an iteration converges on a bound for its error, not its own test
    ends_early: bool = False  # and gives that up before max_sweeps
    takes_guess: bool = False  # it starts from the bounds that are active in the x found so far
    starts: tuple[Start, ...] = ()  # the first of these to succeed gives a chain its x0
    is_start: bool = False  # this is the fit of a Start, which need only give x
    sample_step: int = 0  # if set, that fit takes the sample itself, and checks x on all rows

    reads: str = "stacked"  # the problem with its penalty as rows; or "sparse" too; or as "given"
    data_rows: int = 0  # this and the next two are for those that read the sparse one
    band: int = 0
    longest_column: int = 0

    kernel: str = ""  # this and the next are set for compiled code; _plan/kernels.py lists them
    layout: str = ""
    slots: int = 1  # chains that a worker runs side by side
    setups: int = 1  # what it knows of A is kept once, or for each of those
    widens: bool = False  # the kernel has room to convert each A to double itself
    search: Search = Search()

    @property
    def method(self) -> str:
        """The name of what runs first."""
        return (self.starts[0].fit if self.starts else self).recipe.public_name

    @property
    def single(self) -> bool:
        return self.answer_dtype.char in "fF"

    @property
    def answer_eps(self) -> float:
        return 2.0**-23 if self.single else 2.0**-52
