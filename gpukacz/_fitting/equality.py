"""Judges C by itself, in the data's precision, and gives the engine independent constraints."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Array, to_numpy
from .._engine import Solved
from .._headers import constant
from .._monitor import Monitor
from .._numbers import abs2, adjoint, normaliser, peak, precise_product, wide
from .._operand import Operand
from .._problem.call import Settings
from .._problem.problem import Problem
from .._result import Status

RANK_ROUNDINGS, CONSTRAINT_ROUNDINGS = constant("kRankRoundings"), constant("kConstraintRoundings")
CLEAR_CONSTRAINTS = constant("kClearConstraints")

Solve = Callable[[Problem, Settings, Any, Monitor], Solved]


def with_independent_rows(solve: Solve) -> Solve:
    def reduced(problem: Problem, settings: Settings, xp: Any, monitor: Monitor) -> Solved:
        assert problem.c and problem.d
        count = problem.c.core[0]
        if not (count and problem.n and problem.chains) or (
            count == 1 and not settings.uncertainty
        ):
            return solve(problem, settings, xp, monitor)
        c, eps = wide(to_numpy(problem.c.array)), float(np.finfo(problem.dtype).eps)
        rows = normaliser(peak(c, -1))
        columns = normaliser(peak(rows * c, -2))
        rows = rows * normaliser(peak(rows * c * columns, -1))
        balanced = rows * c * columns
        left, values, right = np.linalg.svd(balanced, full_matrices=False)
        counts = values > RANK_ROUNDINGS * problem.n**0.5 * eps * values[..., :1]
        is_clear = values > CLEAR_CONSTRAINTS * values[..., :1]
        if count > problem.n or not is_clear.all():
            # Leaving out redundant rows changes no digit of the others. Rows that are nearly
            # parallel are made orthonormal instead, by precise products.
            kept = max(1, int(counts.sum(axis=-1).max()))
            turn = counts[..., :kept, None] * np.where(
                (is_clear == counts).all(axis=-1)[..., None, None],
                _spanning_rows(balanced, kept),
                (adjoint(left) / np.where(counts, values, 1)[..., None])[..., :kept, :],
            )
            d = wide(to_numpy(problem.d.array))[..., None]
            new_c, new_d = (np.add(*precise_product(turn, v)) for v in (balanced, rows * d))
            new_c, new_d = (
                Operand(new_c / columns, 2, problem.dtype),
                Operand(new_d[..., 0], 1, problem.dtype),
            )
            solved = solve(problem._replace(c=new_c, d=new_d), settings, xp, monitor)
            c_range = left * counts[..., None, :]
            _mark_infeasible(solved, problem, rows * c, rows * d, c_range, xp, monitor)
        else:
            solved = solve(problem, settings, xp, monitor)
        if settings.uncertainty:
            span = adjoint(right) @ (right * counts[..., None])
            condition = values[..., :1] / np.where(counts, values, np.inf).min(
                axis=-1, keepdims=True
            )
            is_fixed = (
                abs2(np.eye(problem.n) - span).sum(axis=-1) ** 0.5
                < 16 * problem.n * 2.0**-52 * condition
            )
            _zero_error_bars(solved, problem, is_fixed, xp)
        return solved

    return reduced


def _spanning_rows(c: Array, count: int) -> Array:
    """So many rows of the identity. Each picks the row of c that is farthest from those before."""
    picks = []
    for _ in range(count):
        squares = abs2(c).sum(axis=-1)[..., None, :]
        picks.append(np.arange(c.shape[-2]) == squares.argmax(axis=-1, keepdims=True))
        row, square = picks[-1] @ c, squares.max(axis=-1, keepdims=True)
        c = c - (c @ adjoint(row)) * row / np.where(square > 0, square, 1)
    return np.concatenate(picks, axis=-2)


def _by_chain(problem: Problem, values: Array, core: int) -> Array:
    shape = values.shape[values.ndim - core :]
    return np.broadcast_to(values, problem.shape + shape).reshape(-1, *shape)


def _mark_infeasible(
    solved: Solved, problem: Problem, c: Array, d: Array, c_range: Array, xp: Any, monitor: Monitor
) -> None:
    """The rows that were dropped must hold too. `c_range` is an orthonormal basis of C's range."""
    x = wide(to_numpy(solved.out.arrays["x"])).reshape(*problem.shape, problem.n, 1)
    # Within that range, what is missed is only the error of x.
    beyond = np.eye(d.shape[-2]) - c_range @ adjoint(c_range)
    size, eps = np.abs(c) @ np.abs(x) + np.abs(d), float(np.finfo(problem.dtype).eps)
    rounding = eps * np.abs(beyond) @ size + 2.0**-52 * peak(size, -2)
    allowed = CONSTRAINT_ROUNDINGS * problem.n**0.5 * rounding
    missed = (np.abs(beyond @ (c @ x - d)) > allowed).any(axis=(-2, -1))
    status = solved.out.arrays["status"]
    status[(status == 0) & xp.asarray(missed.reshape(-1))] = int(Status.INFEASIBLE)
    monitor.saw_failure |= bool(missed.any())


def _zero_error_bars(solved: Solved, problem: Problem, is_fixed: Array, xp: Any) -> None:
    """A coefficient that C alone fixes has no error."""
    if not is_fixed.any():
        return
    arrays, varies = solved.out.arrays, xp.asarray(~_by_chain(problem, is_fixed, 1))
    arrays["stderr"] *= varies
    if "covariance" in arrays:
        arrays["covariance"] *= varies[:, :, None] & varies[:, None, :]
