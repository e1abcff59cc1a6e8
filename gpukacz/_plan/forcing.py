"""The one way to overrule the plan, so that small tests can take the routes of large calls."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any, TypeVar

T = TypeVar("T")

# Each of these is decided by cost alone. Forcing one never gives a stage a call that it cannot do.
CHOICES = {
    "products": "one decomposition serves all chains",
    "sparsity": "the pattern is looked at, and its factors are taken whatever they cost",
    "banded": "the compiled band in double",
    "extended_banded": "and in pairs of doubles",
    "lu": "a square sparse matrix is factored as it is",
    "cholesky": "SciPy factors the Gram matrix",
    "augmented": "or the augmented system",
    "dense": "a dense factor is affordable",
    "gram": "the dense Gram matrix is tried",
    "compiled": "a dense factor runs in the backend's own code, and not in BLAS and LAPACK",
    "extended": "pairs of doubles follow LAPACK",
    "gram_searches_bounds": "a GPU's Gram kernel looks for the active bounds",
    "iteration_first": "sweeps or LSMR go before the first factor",
    "trial": "LSMR runs before a large pattern is analysed",
    "stored_copy": "an operator is stored and factored if its iteration fails",
    "sample": "a tall solve starts from some of its rows",
    "checked_start": "one kernel fits those, and checks all rows",
    "swept_step": "the distance between the rows of a sample that gk solves, or 0",
    "swept_sweeps": "the sweeps that it gets",
}
_forced: dict[str, Any] = {}


def chosen(name: str, by_cost: T) -> T:
    return _forced.get(name, by_cost)


def state() -> tuple[tuple[str, Any], ...]:
    """What a kept plan depends on, beside its call."""
    return tuple(_forced.items())


@contextlib.contextmanager
def forced(**choices: Any) -> Iterator[None]:
    """For all threads."""
    if unknown := choices.keys() - CHOICES.keys():
        raise ValueError(f"the plan makes no choice named {', '.join(sorted(unknown))}")
    before = _forced.copy()
    _forced.update(choices)
    try:
        yield
    finally:
        _forced.clear()
        _forced.update(before)
