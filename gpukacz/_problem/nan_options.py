"""A NaN in one chain's weights, bounds, damping or constraint fails that chain alone."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arrays import Array, to_numpy, unwrap_masked
from .._operand import Derived, Operand
from .call import INPUTS, Arrays
from .problem import Problem

# What stands in for a NaN, so that the other chains can be solved.
_HARMLESS = dict(weights=1, damp=1, lo=-np.inf, hi=np.inf, c=1, d=0, atols=0, noise=1)


def without_nan_options(given: Arrays, omits_nan: bool) -> tuple[Arrays, Array] | None:
    """The inputs with no such NaN, and which chains had one. None if none had."""
    cleaned, fails = {}, np.False_
    for name, harmless in _HARMLESS.items():
        if (value := getattr(given, name)) is None or hasattr(value, "toarray"):
            continue
        values, mask = unwrap_masked(name, value)
        values, core = to_numpy(values), len(INPUTS[name].axes)
        values = values if mask is None else np.where(mask, 0, values)
        core -= name == "d" and np.ndim(given.c) == 1 and values.shape[-1:] != (1,)
        if not (is_nan := values != values).any():
            continue
        if name == "weights" and omits_nan:
            cleaned[name] = np.where(is_nan, 0, values)
        elif values.ndim > core:  # what all chains share is still refused
            cleaned[name] = np.where(is_nan, harmless, values)
            fails = fails | is_nan.any(axis=tuple(range(-core, 0)))
    return (given._replace(**cleaned), np.asarray(fails)) if cleaned else None


def with_failures(problem: Problem, fails: Array) -> Problem:
    """An infinite b ends a chain as NONFINITE_INPUT in every stage."""

    def spoil(xp: Any, _: np.dtype[Any], b: Array, is_failed: Array) -> Array:
        return xp.where(is_failed[:, None], np.inf, b)

    if not fails.any():
        return problem
    marks = Operand(fails, 0, fails.dtype)
    return problem._replace(b=Derived(problem.b.core, problem.dtype, spoil, problem.b, marks))
