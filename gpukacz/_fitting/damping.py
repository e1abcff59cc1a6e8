"""Choosing each chain's damping: by generalised cross-validation, or by the size of its noise."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import _engine, _plan
from .._arrays import Array, to_numpy
from .._backends.array.direct.inputs import Chunk, in_chunks
from .._headers import by_precision
from .._monitor import Monitor
from .._numbers import abs2, adjoint, peak, wide
from .._problem.call import Settings
from .._problem.problem import Problem
from .._result import Status
from .._stage import Stage

LEVEL_ERROR = by_precision("kLevelError")
_LOG_RANGE = 45.0  # a damping this far from the data's scale is as good as 0 or infinite
_MOST_TRIALS, _GRID, _ZOOMS = 60, 49, 3


class Spectrum(NamedTuple):
    """With it, a trial damping costs O(n). Shapes are those of a Chunk."""

    values: Array  # singular values, or generalised ones: infinite where the penalty is blind
    energy: Array  # of b along each
    unreachable: Array  # the squared residual that no x removes
    rows: Array  # that have a weight

    def at(self, log_damp: Array) -> tuple[Array, Array]:
        """The squared residual, and the trace of I minus the hat matrix."""
        left = 1 / (1 + (self.values * np.exp(-log_damp)) ** 2)
        squares = self.unreachable + (left**2 * self.energy).sum(axis=1, keepdims=True)
        return squares, self.rows - left.shape[1] + left.sum(axis=1, keepdims=True)

    def log_range(self) -> tuple[Array, Array]:
        """Beyond it, damping changes next to nothing."""
        counts = np.isfinite(self.values) & (self.values > 0)
        logs = np.log(np.where(counts, self.values, 1))
        low = logs.min(axis=1, keepdims=True, where=counts, initial=np.inf)
        high = logs.max(axis=1, keepdims=True, where=counts, initial=-np.inf)
        return np.where(low <= high, low, 0) - 7, np.where(low <= high, high, 0) + 7


def _spectrum(p: Chunk) -> Spectrum:
    roots, r, c, lost = p.row_weights**0.5, None, None, 0.0
    for some, block in p.source().blocks(2 * p.n):
        block, part = wide(block) * roots[:, some], p.b[:, some] * roots[:, some]
        block, part = (
            np.where(np.isfinite(v), v, 0) for v in (block, part)
        )  # the solve reports those
        if r is not None:
            block, part = np.concatenate([r, block], axis=1), np.concatenate([c, part], axis=1)
        q, r = np.linalg.qr(block)
        c = adjoint(q) @ part
        lost = lost + abs2(part - q @ c).sum(axis=1, keepdims=True)
    assert r is not None
    noise = max(p.stage.rcond, 4 * np.finfo(float).eps)
    if p.problem.penalty is None:
        vectors, values, _ = np.linalg.svd(r, full_matrices=False)
        values = np.where(values > 4 * np.finfo(float).eps * values[:, :1], values, 0)
    else:
        # With a penalty, the cosines and sines of an orthonormal basis of [R; L] do the same.
        penalty = wide(p.problem.penalty.on_host(p.problem.dtype))
        balance = np.linalg.norm(r, axis=(1, 2), keepdims=True) / (np.linalg.norm(penalty) or 1)
        basis, sizes, _ = np.linalg.svd(
            np.concatenate([r, balance * penalty], axis=1), full_matrices=False
        )
        basis = basis * (sizes > noise * sizes[:, :1])[:, None]
        vectors, cosines, turn = np.linalg.svd(basis[:, : r.shape[1]], full_matrices=False)
        sines = np.linalg.norm(basis[:, r.shape[1] :] @ adjoint(turn), axis=1)
        values = np.where(
            cosines > 1e-14, balance[:, 0] * cosines / np.where(sines > 1e-14, sines, 0), 0
        )
    return Spectrum(values[:, :, None], abs2(adjoint(vectors) @ c), lost, p.rows_used)


def cross_validated(problem: Problem, stage: Stage) -> Array:
    """Each chain's damping of least ‖r‖² / trace(I − hat matrix)² (Golub, Heath and Wahba)."""

    def choose(p: Chunk, _chains: slice) -> Array:
        spectrum = _spectrum(p)
        low, high = (v + 0 * spectrum.unreachable for v in spectrum.log_range())
        for _ in range(_ZOOMS):
            spacing, best, least = (high - low) / (_GRID - 1), low, np.full(low.shape, np.inf)
            for k in range(_GRID):
                squares, freedom = spectrum.at(trial := low + k * spacing)
                score = squares / freedom**2
                best, least = np.where(score < least, trial, best), np.fmin(score, least)
            low, high = np.maximum(best - spacing, low), np.minimum(best + spacing, high)
        return np.exp(best)

    return in_chunks(np, problem, stage, choose)[:, 0]


def _find_root(
    excess: Callable[[Array, Array], Array], guess: Array, tolerance: float
) -> tuple[Array, Array]:
    """Where a rising function is 0, by the Illinois method once that is bracketed.

    `excess(x, pending)` need be right only for the pending entries. Also returns which were found.
    """
    x, pending, stride = guess.copy(), np.ones(guess.shape, bool), np.full(guess.shape, 0.5)
    ends, values = np.full((2, *x.shape), np.nan), np.zeros((2, *x.shape))
    found, last_side = ~pending, np.full(guess.shape, -1)
    for _ in range(_MOST_TRIALS):
        value = excess(x, pending)
        found = found | (pending & (np.abs(value) <= tolerance))
        pending &= ~found & np.isfinite(value) & (np.abs(x - guess) < _LOG_RANGE)
        if not pending.any():
            break
        side = (value > 0).astype(int)
        for k in (0, 1):
            values[k] = np.where(side == k, value, values[k] / np.where(side == last_side, 2, 1))
            ends[k] = np.where(side == k, x, ends[k])
        between = (ends[0] * values[1] - ends[1] * values[0]) / (values[1] - values[0])
        outward = x - np.sign(value) * stride
        x = np.where(pending, np.where(np.isnan(between), outward, between), x)
        stride, last_side = 2 * stride, side
    return x, found


def for_discrepancy(
    problem: Problem,
    stage: Stage,
    levels: Array,
    residuals: Callable[[Array, Array], Array],
    has_spectrum: bool,
) -> tuple[Array, Array]:
    """Each chain's damping at which ‖r‖ is its level (Morozov), and whether there is one.

    `residuals(damp, chosen)` solves the chosen chains and gives their ‖r‖. The spectrum knows
    nothing of bounds and constraints, so it only gives the first trial.
    """
    tolerance = LEVEL_ERROR[stage.single]

    def first_trial(p: Chunk, chains: slice) -> Array:
        if not has_spectrum:
            return np.log(np.fmax(peak(p.values.reshape(len(p.values), -1, 1), 1), 1e-300))
        spectrum, level = _spectrum(p), p.by_matrix(levels[chains, None])
        low, high = spectrum.log_range()
        middle = (low + high) / 2 + 0 * level
        x, found = _find_root(
            lambda x, _: spectrum.at(x)[0] ** 0.5 / level - 1, middle, tolerance / 10
        )
        return np.where(found, x, middle)

    with np.errstate(all="ignore"):
        least = residuals(np.zeros(len(levels)), np.arange(len(levels)))
        searches = least < levels * (1 - tolerance)

        def excess(x: Array, pending: Array) -> Array:
            value, chosen = np.full(len(x), np.nan), np.flatnonzero(pending & searches)
            if len(chosen):
                value[chosen] = residuals(np.exp(x), chosen) / levels[chosen] - 1
            return value

        x, found = _find_root(excess, in_chunks(np, problem, stage, first_trial)[:, 0], tolerance)
    return np.where(searches, np.exp(x), 0), np.where(
        searches, found, least <= levels * (1 + tolerance)
    )


def _damped(problem: Problem, damp: Array) -> Problem:
    return problem._replace(noise=None, damp=problem.per_chain(damp, damp.dtype))


def _choose(problem: Problem, settings: Settings, xp: Any) -> tuple[Array, Array]:
    """Each chain's damping, and whether it does what was asked."""
    stage, can_factor = _plan.plain_sweeps(problem.form, settings), _plan.can_factor(problem.form)
    if problem.noise is None and not can_factor:
        raise ValueError(
            "damp='gcv' needs a factorisation, and A is too large; "
            "use damp=gpukacz.Discrepancy(norm)"
        )
    if not (problem.chains and problem.m and problem.n):
        return np.zeros(problem.chains), np.ones(problem.chains, bool)
    if problem.noise is None:
        return cross_validated(problem, stage), np.ones(problem.chains, bool)
    b_norms = _engine.norms(problem, stage, np.zeros((problem.chains, problem.n), problem.dtype))[1]

    def residuals(damp: Array, chosen: Array) -> Array:
        trial = _damped(problem, damp).select(chosen)
        out = _engine.solve(
            trial, settings._replace(history=False), xp, Monitor(0, False, None)
        ).out
        return to_numpy(out.arrays["residual"]) * (b_norms + (b_norms == 0))[chosen]

    levels = np.broadcast_to(to_numpy(problem.noise.array), problem.shape).astype(float)
    return for_discrepancy(problem, stage, levels.ravel(), residuals, can_factor)


def solve(problem: Problem, settings: Settings, xp: Any, monitor: Monitor) -> _engine.Solved:
    damp, reached = _choose(problem, settings, xp)
    solved = _engine.solve(_damped(problem, damp), settings, xp, monitor)
    solved.out.arrays["damp"], status = xp.asarray(damp), solved.out.arrays["status"]
    status[(status == 0) & ~xp.asarray(reached)] = int(Status.INFEASIBLE)
    monitor.saw_failure |= not reached.all()
    return solved
