"""A chunk's inputs, as arrays of the module `xp`."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._inputs.arrays import Array, converted, on_device
from ..._inputs.batch import Batch


def load_inputs(xp: Any, batch: Batch, start: int, stop: int) -> tuple[dict[str, Array], Array]:
    """Each input with one entry for each chain, except "a": the second result indexes that."""
    given, chains = {}, xp.arange(stop - start)
    for name, operand in batch.operands.items():
        if name == "penalty":  # it is read as a whole
            continue
        values, index = batch.take(name, start, stop)
        values = converted(values, operand.dtype)
        values = values.get() if xp is np and on_device(values) else xp.asarray(values)
        index = chains % len(values) if index is None else xp.asarray(index)
        given[name] = values if name == "a" else values[index]
        if name == "a":
            item = index
    return given, item
