"""Fits to one decomposed matrix, by products alone, as in kernels/cpu/products.h."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...._arrays import Array, converted, is_array
from ...._headers import by_precision, constant
from ...._matrices.decomposition import Decomposition, Spectrum
from ...._monitor import Monitor
from ...._numbers import abs2, peak, row_squares
from ...._operand import Operand
from ...._outputs import Outputs
from ...._problem.problem import Problem
from ...._stage import Stage
from ..inputs import moved
from .judge import Estimate, Misfit, has_full_rank, is_accurate, judge, needs_misfit, relative_error
from .refinement import square_in_range

DERIVED_RESIDUAL, ROUNDING_LEVEL = constant("kDerivedResidual"), constant("kRoundingLevel")
PLAIN_RESIDUAL = by_precision("kPlainResidual")
CHUNK_BYTES, FEWEST_CHAINS = 8 << 20, 256  # a chunk of b, in double; but enough for a fast product
_EPS = float(np.finfo(float).eps)


def on_device(xp: Any, problem: Problem, found: Decomposition) -> Decomposition:
    def move() -> Decomposition:
        return Decomposition(*(xp.asarray(v) if is_array(v) else v for v in found))  # type: ignore[arg-type]

    if xp is np:
        return found
    return problem.a.kept.get(
        ("decomposition", "on", xp.cuda.Device().id), lambda: (found, move()), id(found)
    )[1]


def chunks(problem: Problem) -> Iterator[tuple[int, int]]:
    size = max(min(FEWEST_CHAINS, problem.n), CHUNK_BYTES // (8 * max(problem.m, problem.n, 32)))
    return ((k, min(k + size, problem.chains)) for k in range(0, problem.chains, size))


class Projected:
    """A chunk of right-hand sides, in the basis of a Decomposition. Each row is a chain."""

    def __init__(
        self, xp: Any, problem: Problem, stage: Stage, known: Decomposition, start: int, stop: int
    ) -> None:
        self.xp, self.problem, self.stage, self.known = xp, problem, stage, known
        self.span, self.spectrum = (start, stop), Spectrum(*known.spectrum)
        b = self.read(problem.b)
        self.b = b if known.roots is None else xp.where(known.roots > 0, known.roots * b, 0)
        self.c, self.b_squares = self.b @ known.basis.swapaxes(0, 1), row_squares(self.b)

    def read(self, operand: Operand) -> Array:
        values, index = self.problem.take(operand, *self.span)
        values = moved(self.xp, values, np.promote_types(operand.dtype, float), order="K")
        if index is not None:
            return values[self.xp.asarray(index)]
        count = self.span[1] - self.span[0]
        return (
            values if len(values) == count else self.xp.broadcast_to(values, (count, *operand.core))
        )

    def solve(self, damp: Array | None) -> Outputs:
        xp, problem, stage, known, s = self.xp, self.problem, self.stage, self.known, self.spectrum
        count, b_squares, scale = len(self.c), self.b_squares, self.b_squares**0.5
        if damp is None:
            y, d2, sums = self.c, 0.0, known.spectrum.sum(axis=1)
            lost, shrunk = b_squares - row_squares(y), 0.0
        else:
            d2 = damp[:1] ** 2 if bool((damp == damp[:1]).all()) else damp**2
            per_size = 1 / (s.data + d2[:, None] * s.penalty)
            y, sums = self.c * per_size, known.spectrum @ per_size.swapaxes(0, 1)
            penalised = d2 * (abs2(y) @ s.penalty)
            lost, shrunk = b_squares - abs2(y) @ s.data - 2 * penalised, penalised**0.5
        if problem.d and known.pinned is not None:
            fixed = self.read(problem.d) @ known.pinned.swapaxes(0, 1)
            last = slice(known.rank - fixed.shape[1], None)
            lost, scale = lost + row_squares(y[:, last] - fixed), scale + row_squares(fixed) ** 0.5
            y, shrunk = (
                xp.concatenate([y[:, : last.start], fixed], axis=1),
                row_squares(y[:, last] - fixed) ** 0.5,
            )
        total = Spectrum(*sums)
        blur = (total.data_error + d2 * total.penalty_error) ** 0.5
        condition = (total.data_condition + d2 * total.penalty_condition) ** 0.5
        in_fit = 2 * blur * scale
        in_x = in_fit * total.length**0.5
        if known.rank < problem.n:
            in_x = in_x + (abs2(y) @ s.leak) ** 0.5

        out = Outputs.empty(stage, count, xp)
        x = out.arrays["x"] = converted(y @ known.directions.swapaxes(0, 1), problem.dtype)
        squares = abs2(converted(x, y.dtype))
        x_squares, size = squares.sum(axis=1), (squares @ known.squared_norms) ** 0.5
        holds = square_in_range(x_squares, stage.answer_eps) & square_in_range(b_squares, _EPS)
        if damp is not None:
            holds &= has_full_rank(stage, condition)
        if not bool(holds.all()):
            holds |= (peak(self.b, 1)[:, 0] == 0) & (scale == 0) & (x_squares == 0)

        rounding = stage.answer_eps * size
        uncertain = 2 * blur * scale**2 + rounding * (rounding + 2 * shrunk)
        r_squares, is_derived = lost, uncertain <= 2 * DERIVED_RESIDUAL * lost
        out.arrays["sweeps"][...] = 1
        if not bool((is_derived | ~holds).all()):
            measured = row_squares(self.b - converted(x, y.dtype) @ known.matrix.swapaxes(0, 1))
            r_squares, roundings = (
                xp.where(is_derived, lost, measured),
                measured**0.5 / (_EPS * (size + scale)),
            )
            holds &= is_derived | ~(
                (roundings > ROUNDING_LEVEL) & (roundings < PLAIN_RESIDUAL[stage.single])
            )
            out.arrays["sweeps"] += ~is_derived
        b_norm, r_norm = b_squares**0.5, r_squares**0.5
        b_norm, x_norm = xp.where(b_norm > 0, b_norm, 1), x_squares**0.5
        out.arrays["residual"][...] = r_norm / b_norm
        out.arrays["error"][...] = relative_error(stage, in_x, x_norm)
        out.arrays["rank"][...] = (
            known.rank if damp is None else xp.where(d2 > 0, problem.n, known.rank)
        )
        is_singular = known.rank < min(problem.m, problem.n)
        out.arrays["condition"][...] = np.inf if is_singular else condition
        if stage.uncertainty:
            holds &= self.add_error_bars(out, lost, 2 * blur * scale**2, r_squares, rounding)
        if stage.marks_undetermined:
            out.arrays["determined"][...] = known.variances == known.variances
        misfit = None
        if needs_misfit(stage):  # a later stage says whether a system is inconsistent
            atol = self.read(problem.atols) if problem.atols else stage.atol
            objective = r_norm + _EPS * size
            most = 0.0 if known.rank == problem.m else objective
            misfit = Misfit(objective, 0.0, 0.0, most, size + scale, b_norm, atol)
        estimate = Estimate(in_x, x_norm, in_fit, r_norm, size + scale, holds)
        out.arrays["status"][...] = judge(stage, is_accurate(stage, estimate), misfit)
        if problem.omits_nan and damp is None and not problem.d:
            self.answer_empty(out)
        return out

    def add_error_bars(
        self, out: Outputs, derived: Array, uncertain: Array, measured: Array, rounding: Array
    ) -> Array:
        """They are those of the exact minimiser. Returns where its residual is known."""
        xp, known, arrays = self.xp, self.known, out.arrays
        is_derived = uncertain <= 2 * DERIVED_RESIDUAL * derived
        dof = known.rows_used - known.rank + (0 if known.pinned is None else len(known.pinned))
        sigma = (
            (xp.where(is_derived, derived, measured) / dof) ** 0.5 if dof > 0 else np.nan * derived
        )
        arrays["sigma"][...], arrays["dof"][...] = sigma, dof
        arrays["stderr"][...] = sigma[:, None] * known.variances**0.5
        if known.covariance is not None:
            arrays["covariance"][...] = sigma[:, None, None] ** 2 * known.covariance
        return (
            is_derived | (rounding**2 <= 2 * DERIVED_RESIDUAL * measured) | (not self.stage.single)
        )

    def answer_empty(self, out: Outputs) -> None:
        """A series of nothing but gaps has the answer 0."""
        if not bool((self.b_squares != self.b_squares).any()):
            return
        is_gap = self.b != self.b
        empty = (is_gap if self.known.roots is None else is_gap | (self.known.roots == 0)).all(
            axis=1
        )
        answers = dict(
            x=0, status=0, residual=0, rank=0, condition=np.inf, error=0, dof=0, determined=False
        )
        for name in answers.keys() & out.arrays.keys():
            out.arrays[name][empty] = answers[name]


def solve_by_products(
    xp: Any, problem: Problem, stage: Stage, monitor: Monitor
) -> Iterator[tuple[int, Outputs]]:
    assert problem.decomposition is not None
    known = on_device(xp, problem, problem.decomposition)
    for start, stop in chunks(problem):
        if monitor.stop:
            yield start, Outputs.handed_on(stage, stop - start, xp)
            continue
        part = Projected(xp, problem, stage, known, start, stop)
        yield start, part.solve(part.read(problem.damp) if problem.damp else None)
