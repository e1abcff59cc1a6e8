"""A chunk's inputs, as arrays of the module `xp`."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._arrays import Array, converted, on_device
from ..._problem.call import Arrays
from ..._problem.problem import Problem


def moved(xp: Any, values: Array, dtype: np.dtype[Any], order: str = "C") -> Array:
    values = converted(values, dtype, order)
    return values.get() if xp is np and on_device(values) else xp.asarray(values)


def load_inputs(xp: Any, problem: Problem, start: int, stop: int) -> tuple[Arrays, Array]:
    """Each input with one entry for each chain, except `a`: the second result indexes that."""
    given, chains = {"damp": xp.zeros(stop - start)}, xp.arange(stop - start)
    place = "arrays", None if xp is np else xp.cuda.Device().id
    for name, operand in problem.operands().items():
        if name == "a" and operand.is_shared:
            values, index = problem.a.moved(place, lambda v, t: moved(xp, v, t)), None
        else:
            values, index = problem.take(operand, start, stop)
            values = moved(xp, values, operand.dtype)
        index = chains % len(values) if index is None else xp.asarray(index)
        given[name] = values if name == "a" else values[index]
        if name == "a":
            item = index
    return Arrays(**given), item
