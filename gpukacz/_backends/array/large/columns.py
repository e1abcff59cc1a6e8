"""The inputs of a chunk of chains, with a column for each chain."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...._arrays import Array, converted, to_numpy
from ...._matrices.operator import Operator
from ...._numbers import normaliser, peak
from ...._operand import Operand
from ...._problem.problem import Problem
from ...._stage import SINGLE_RTOL, Stage
from ..direct.refinement import square_in_range
from ..inputs import moved
from .system import System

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


class Chains:
    """b and the vectors like x, times a `unit` for each chain that keeps their squares in range.

    A chain that is not finite gets zeros. A residual is reported over `b_scale`.
    """

    def __init__(self, problem: Problem, stage: Stage, system: System) -> None:
        xp, count, roots, host = system.xp, problem.chains, system.roots, system.a.host
        self.stage, self.answer_dtype = stage, stage.answer_dtype
        if isinstance(problem.a, Operator) and problem.a.is_single and not problem.a.geometry:
            # x can be no better than A.
            rtol = max(stage.rtol, SINGLE_RTOL) if stage.default_rtol else stage.rtol
            self.stage = stage._replace(answer_dtype=np.dtype("f"), rtol=rtol)
        b = as_columns(xp, problem, problem.b)
        b = b if b.shape[1] == count else b + xp.zeros(count)
        b = b if roots is None else xp.where(roots > 0, b, 0)
        x0 = xp.zeros((problem.n, count), b.dtype)
        if problem.x0:
            x0 = x0 + as_columns(xp, problem, problem.x0)
            # A penalty is on x, whatever x0 is. An iteration may still start from there.
            if system.damp is not None and stage.recipe.is_direct:
                x0 = x0 * (system.damp == 0)
        self.b, self.x0, self.unit = b, x0, xp.ones((1, count))
        self.b_norm = system.lengths(b if roots is None else roots * b)
        self.is_finite = np.isfinite(to_numpy(system.norms.sum(axis=0))) & (self.b_norm >= 0)
        if problem.x0:
            self.is_finite &= np.isfinite(to_numpy(peak(x0, 0))[0])
        if host and host.bad_rows is not None:
            self.is_finite &= roots is not None and ~to_numpy(roots)[host.bad_rows].any(axis=0)
        self.is_scaled = not (self.is_finite & square_in_range(self.b_norm**2, 1)).all()
        atol = to_numpy(as_columns(xp, problem, problem.atols))[0] if problem.atols else stage.atol
        self.atol, self.b_scale = atol + 0 * self.is_finite, self.b_norm
        if self.is_scaled:
            self._bring_into_range(system)

        def like_x(operand: Operand | None) -> Any:
            return operand and as_columns(xp, problem, operand).real * self.unit

        self.lo, self.hi, self.guess = like_x(problem.lo), like_x(problem.hi), like_x(problem.guess)

    def _bring_into_range(self, system: System) -> None:
        xp, roots = system.xp, system.roots
        b_peak = peak(self.b if roots is None else roots * self.b, 0)
        self.is_finite &= np.isfinite(to_numpy(b_peak)[0])
        b, x0, b_peak = (
            xp.where(xp.asarray(self.is_finite), v, 0) for v in (self.b, self.x0, b_peak)
        )
        self.unit = normaliser(b_peak + (b_peak == 0))
        self.b, self.x0 = b * self.unit, x0 * self.unit
        self.b_norm = system.lengths(self.b if roots is None else roots * self.b)
        self.atol = self.atol * to_numpy(self.unit)[0]
        self.b_scale = np.where(self.b_norm > 0, self.b_norm, 1)

    def only(self, chain: int) -> Chains:
        other, one = copy.copy(self), slice(chain, chain + 1)
        for name in "b", "x0", "unit", "lo", "hi", "guess":
            if (values := getattr(self, name)) is not None:
                setattr(other, name, values[:, one])
        other.is_finite, other.b_norm = self.is_finite[one], self.b_norm[one]
        other.atol, other.b_scale = self.atol[one], self.b_scale[one]
        return other

    def rounded(self, x: Array) -> Array:
        """As the caller will get it."""
        if not self.is_scaled and x.dtype == self.answer_dtype:
            return x
        return converted(x / self.unit, self.answer_dtype) * self.unit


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
