"""The inputs and outputs of a chunk of chains, with a column for each chain."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...._arrays import Array
from ...._operand import Operand
from ...._problem.problem import Problem
from ..inputs import moved

CHUNK_BYTES, FEWEST_CHAINS = 32 << 20, 8  # of one vector of all its chains


def as_columns(xp: Any, problem: Problem, operand: Operand | None) -> Any:
    """In double. What all chains share is one column, and what was not given is None."""
    if operand is None:
        return None
    values, index = problem.take(operand, 0, problem.chains)
    values = moved(xp, values, operand.dtype, "K")
    values = values if index is None else values[xp.asarray(index)]
    flipped = values.reshape(len(values), -1).swapaxes(0, 1)
    return flipped.astype(np.promote_types(operand.dtype, float), order="C")


def parts_by_matrix(problem: Problem, one_by_one: bool = False) -> Iterator[tuple[Array, Problem]]:
    """Chunks of chains with one A, and where they are among the problem's: a start, or places."""
    size = 1 if one_by_one else max(FEWEST_CHAINS, CHUNK_BYTES // (8 * (problem.m + problem.n + 1)))
    if problem.a.values.is_shared and problem.chains <= size:
        yield 0, problem
        return
    for member, chosen in problem.by_matrix():
        chosen = np.arange(problem.chains) if chosen is None else chosen
        for start in range(0, len(chosen), size):
            yield chosen[start : start + size], member.select(chosen[start : start + size])
