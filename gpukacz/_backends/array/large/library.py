"""The Gram route with a factor from SciPy: the same refinement, with an estimated condition."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...._arrays import Array, converted
from ...._headers import constant
from ...._monitor import Monitor
from ...._numbers import abs2
from ...._outputs import Outputs
from ...._problem.problem import Problem
from ...._result import Status
from ...._stage import HANDED_ON, Stage
from ..direct.certificate import ALLOWED_ERROR, square_in_range
from ..direct.outcome import meets_tolerance
from ..direct.products import PLAIN_RESIDUAL, ROUNDING_LEVEL
from .columns import as_columns, parts_by_matrix
from .factors import GramFactor
from .products import HostMatrix, Threads, column_squares

MOST_ROUNDS = int(constant("kNullRounds"))
_EPS, _LONG_EPS = (float(np.finfo(kind).eps) for kind in (float, np.longdouble))


class _Fit:
    """The right-hand sides of one factor, each a column."""

    def __init__(
        self, problem: Problem, stage: Stage, factor: GramFactor, threads: Threads
    ) -> None:
        self.problem, self.stage, self.factor, self.w = problem, stage, factor, factor.weights
        self.threads = threads
        b = as_columns(np, problem, problem.b)
        b = b if b.shape[1] == problem.chains else b.repeat(problem.chains, axis=1)
        self.b = b if self.w is None else np.where(self.w > 0, b, 0)

    def squares(self, r: Array, rows: int | None = None) -> Array:
        return column_squares(r[:rows]) if self.w is None else self.w[:rows, 0] @ abs2(r[:rows])

    def residual(self, x: Array, is_precise: bool) -> Array:
        """SciPy multiplies sparse matrices in long double too."""
        x = x.astype(np.promote_types(x.dtype, np.longdouble)) if is_precise else x
        return self.b - self.factor.a.product(x, False, self.threads)

    def gradient(self, r: Array, x: Array) -> Array:
        g = self.factor.a.product(r if self.w is None else self.w * r, True, self.threads)
        g = g - self.factor.ridge * x.astype(g.dtype) if self.factor.ridge else g
        return g.astype(x.dtype, copy=False)

    def refined(self, x: Array, pending: Array) -> tuple[Array, Array, int]:
        """x, the chains whose error is small enough, and the rounds."""
        f, accepted, is_precise = self.factor, np.zeros(len(pending), bool), False
        allowed = ALLOWED_ERROR[self.stage.single] ** 2
        for rounds in range(1, MOST_ROUNDS + 1):
            r = self.residual(x, is_precise) if x.any() else self.b
            step = f.solve(self.gradient(r, x))
            pull = (self.squares(r).astype(float) + f.ridge * column_squares(x)) ** 0.5
            size = column_squares(f.norms * x) ** 0.5
            of_sums = f.size**0.5 * (2 * size + f.condition * f.roundings * pull)
            floor = f.inverse_norm * ((_LONG_EPS if is_precise else _EPS) * of_sums + _EPS * pull)
            error = (
                floor
                + f.inverse_norm
                * f.condition
                * f.backward_error
                * column_squares(f.norms * step) ** 0.5
            )
            x = np.where(pending, x + step, x)
            limit = allowed * column_squares(x)
            accepted |= pending & (error**2 <= limit)
            pending = pending & ~accepted & np.isfinite(error)
            needs_more = (4 * floor**2 > limit) & (rounds > 1)
            if is_precise or not f.a.is_sparse:
                pending &= ~needs_more
            if not pending.any():
                break
            is_precise |= bool(needs_more[pending].any())
        return x, accepted, rounds

    def solve(self) -> Outputs:
        problem, stage, f = self.problem, self.stage, self.factor
        b_squares, x = self.squares(self.b), np.zeros((problem.n, problem.chains), self.b.dtype)
        usable = square_in_range(b_squares, _EPS)
        is_empty = usable & False if usable.all() else ~self.b.any(axis=0)
        if problem.x0:
            x0 = as_columns(np, problem, problem.x0)
            usable, is_empty = (v & np.isfinite(x0).all(axis=0) for v in (usable, is_empty))
            x = np.where(usable & (f.rank < problem.n), x0, x)
        x, accepted, rounds = self.refined(x, usable)
        x = converted(x, stage.answer_dtype).astype(x.dtype, copy=False)
        accepted = is_empty | (accepted & square_in_range(column_squares(x), stage.answer_eps))

        r_squares = self.squares(r := self.residual(x, False), stage.data_rows)
        roundings = (r_squares / (b_squares + f.size * column_squares(f.norms * x))) ** 0.5 / _EPS
        if (is_blurred := (roundings > ROUNDING_LEVEL) & (roundings < PLAIN_RESIDUAL[False])).any():
            accepted &= ~is_blurred | f.a.is_sparse
            r = self.residual(x, f.a.is_sparse).astype(x.dtype)
            r_squares = self.squares(r, stage.data_rows)
        status, b_norm = np.where(accepted, 0, HANDED_ON), b_squares**0.5
        if not (stage.least_squares and stage.default_rtol):
            objective = (self.squares(r) + f.ridge * column_squares(x)) ** 0.5
            optimality = (column_squares(self.gradient(r, x) / f.norms) / problem.n) ** 0.5
            atol = as_columns(np, problem, problem.atols)[0] if problem.atols else stage.atol
            meets = meets_tolerance(np, stage, objective, optimality, b_norm, atol)
            status[accepted & ~meets] = Status.STALLED
        if stage.marks_undetermined:
            x[~f.is_determined] = np.nan
        found = dict(
            x=x.T,
            status=status,
            residual=r_squares**0.5 / (b_norm + is_empty),
            sweeps=rounds + 1,
            rank=f.rank,
            condition=f.condition if f.rank >= min(problem.m, problem.n) else np.inf,
        )
        out = Outputs.empty(stage, problem.chains, np)
        for name, values in found.items():
            out.arrays[name][...] = values
        if not accepted.all():
            out.clear(np.flatnonzero(~accepted))
        return out


def _factor_for(problem: Problem, stage: Stage) -> GramFactor | None:
    """The matrix keeps the last one."""
    a = HostMatrix.of(problem.a, problem.dtype)
    weights: Array = problem.weights and as_columns(np, problem, problem.weights)[:, :1].real
    ridge = float(as_columns(np, problem, problem.damp)[0, 0]) ** 2 if problem.damp else 0.0
    if a.bad_rows is not None and (weights is None or weights[a.bad_rows].any()):
        return None
    order = None if problem.places is None else (stage.band, problem.places)
    key = problem.dtype, ridge, stage.rcond, None if weights is None else weights.tobytes()
    factor = problem.a.kept.get(
        "factor", lambda: GramFactor(a, weights, ridge, stage.rcond, order), key
    )
    return factor if factor.is_usable else None


def solve_by_library(
    _: Any, problem: Problem, stage: Stage, monitor: Monitor
) -> Iterator[tuple[Array, Outputs]]:
    with Threads(stage.threads) as threads:
        for places, part in parts_by_matrix(
            problem, stage.form.weights > 1 or stage.form.damps > 1
        ):
            if factor := not monitor.stop and _factor_for(part, stage):
                yield places, _Fit(part, stage, factor, threads).solve()
            else:
                yield places, Outputs.handed_on(stage, part.chains, np)
