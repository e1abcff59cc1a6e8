"""A problem's inputs and its product A x, with a row for each chain, for the loops."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arrays import Array
from .._backends.array.inputs import moved
from .._operand import Operand
from .._problem.problem import Problem

BLOCK_ENTRIES = 1 << 18


def rows_of(xp: Any, problem: Problem, operand: Operand) -> Array:
    values, index = problem.take(operand, 0, problem.chains)
    values = moved(xp, values, operand.dtype)
    return (
        xp.broadcast_to(values, (problem.chains, *operand.core))
        if index is None
        else values[xp.asarray(index)]
    )


def times(xp: Any, problem: Problem, x: Array) -> Array:
    """In double, whatever the types of A and x."""
    a, dtype = problem.a, np.promote_types(np.promote_types(problem.dtype, x.dtype), float)
    size = max(1, len(x) if a.values.is_shared else BLOCK_ENTRIES // max(a.stored, 1))
    parts = [xp.zeros((0, a.m), dtype)] * (not len(x))
    for start in range(0, len(x), size):
        values, index = problem.take(a.values, start, min(start + size, len(x)))
        values = moved(xp, values, dtype)
        values = values if index is None else values[xp.asarray(index)]
        parts.append(a.times(values, x[start : start + size].astype(dtype)))
    return parts[0] if len(parts) == 1 else xp.concatenate(parts)
