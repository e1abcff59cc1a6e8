"""The unfinished chains of a chunk, which advance in lock-step: scaled inputs and outputs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...._arrays import Array, converted
from ...._headers import by_precision, constant
from ...._monitor import Monitor
from ...._numbers import HUGE, norm, peak, power_of_two, times_power_of_two, wide
from ...._outputs import Outputs
from ...._problem.problem import Problem
from ...._result import Status
from ...._stage import Stage
from ..inputs import load_inputs
from ..order import draw
from .per_chain import PerChain
from .rows import Row, Rows

NORM_MARGIN, DENSE_CURVE_POINTS = constant("kNormMargin"), constant("kDenseCurvePoints")
SAFE_EXPONENT, LARGEST_SCALING = by_precision("kSafeExponent"), by_precision("kLargestScaling")
_DRAWS_AT_ONCE = 1 << 16

Place = tuple[Array, Array]  # of each chain's row, in an array with an entry for every row


@dataclass
class Totals:
    """Shared by all subsets of a chunk."""

    finished: int = 0
    steps: int = 0
    unconverged: int = 0


class Chains(PerChain):
    def __init__(
        self, xp: Any, problem: Problem, stage: Stage, monitor: Monitor, start: int, stop: int
    ) -> None:
        self.xp, self.stage, self.monitor = xp, stage, monitor
        self.m, self.n, self.dtype = problem.m, problem.n, problem.dtype
        self.real, self.eps = np.finfo(self.dtype).dtype, stage.answer_eps
        self.out, self.totals = Outputs.handed_on(stage, stop - start, xp), Totals()
        self.id: Array = xp.arange(stop - start)
        given, self.item = load_inputs(xp, problem, start, stop)
        self.seed, self.bounded, self.damped = given.seed, bool(problem.lo), bool(problem.damp)
        self.has_x0 = bool(problem.x0)

        a, b = given.a, wide(given.b)
        a_peak = xp.concatenate([_peaks(wide(part)) for part in _parts(a)])
        b_peak, most = _peaks(b), int(LARGEST_SCALING[stage.single])
        ea, eb = (xp.clip(1 - xp.frexp(v)[1], -most, most) for v in (a_peak, b_peak))
        ea = xp.where(xp.abs(ea) <= SAFE_EXPONENT[stage.single], 0, ea)
        if bool(ea.any()):
            a = converted(wide(a) * power_of_two(ea).reshape(-1, *[1] * (a.ndim - 1)), self.dtype)
        ea = ea[self.item]
        eb = xp.where(b_peak == 0, ea, eb)
        self.rows = Rows(xp, a, problem.a)
        self.a_scale, self.b_scale = power_of_two(ea), power_of_two(eb)
        self.x_exponent: Array = (eb - ea)[:, None]
        self.b = converted(b * self.b_scale[:, None], self.dtype)
        self.b_norm = norm(self.b)
        atol = given.atols if problem.atols else stage.atol
        self.tolerance: Array = xp.maximum(stage.rtol * self.b_norm, atol * self.b_scale)
        self.damp: Array = xp.nan_to_num((given.damp * self.a_scale).astype(self.real))
        self.lo, self.hi = (
            self.to_chain(v.real) if self.bounded else None for v in (given.lo, given.hi)
        )

        finite = xp.isfinite(a_peak)[self.item] & xp.isfinite(b_peak)
        self.x = self.zeros(self.n)
        if self.has_x0:
            finite &= xp.isfinite(_peaks(given.x0))
            used = (b_peak != 0) | stage.fixed_length
            self.x = xp.where(used[:, None], self.to_chain(given.x0), 0)
            self.abandon_unmeasurable()
        self.x = self.clip(self.x)
        self.best, self.best_residual = self.x.copy(), self.full(HUGE)
        self.steps, self.sweeps = self.full(0), self.full(0.0)
        self.next_point, self.last_point = self.full(0.0), self.full(-1.0)
        self.best[~finite], self.best_residual[~finite] = 0, np.nan
        self.report(~finite, self.full(int(Status.NONFINITE_INPUT)))
        self.keep(finite)

    def __len__(self) -> int:
        return len(self.id)

    def full(self, value: float) -> Array:
        return self.xp.full(len(self), value, type(value))

    def zeros(self, length: int) -> Array:
        return self.xp.zeros((len(self), length), self.dtype)

    def to_chain(self, v: Array) -> Array:
        return converted(times_power_of_two(wide(v), self.x_exponent), v.dtype)

    def to_caller(self, v: Array) -> Array:
        return converted(times_power_of_two(wide(v), -self.x_exponent), v.dtype)

    def clip(self, v: Array) -> Array:
        return self.xp.clip(v.real, self.lo, self.hi).astype(v.dtype) if self.bounded else v

    def meets_tolerance(self, size: Array) -> Array:
        return size * NORM_MARGIN <= self.tolerance

    def measure(self, mask: Array) -> Array:
        """b - A x for the chosen chains, with x as the caller would get it; zero for the rest."""
        self.x[mask] = self.to_chain(self.to_caller(self.x))[mask]
        out = self.xp.zeros(self.b.shape, np.promote_types(self.dtype, float))
        out[mask] = self.rows.residual(self.item[mask], self.x[mask], self.b[mask])
        return out

    def abandon_unmeasurable(self) -> None:
        """Where x is too large to measure, starts from the origin instead."""
        fits = self.xp.isfinite(norm(self.measure(self.full(True))) + norm(self.x))
        self.x = self.clip(self.xp.where(fits[:, None], self.x, 0))

    def visit(
        self, rows: Rows, kind: int, sweep: int, span: range, cumulative: Array = None
    ) -> Iterator[tuple[Place, Row]]:
        """The rows of each step."""
        chains, count = self.xp.arange(len(self)), max(1, _DRAWS_AT_ONCE // len(self))
        for first in range(0, len(span), count):
            some = span[first : first + count]
            for i in draw(self.xp, kind, rows.m, self.seed, sweep, some, cumulative):
                yield (chains, i), rows.row(self.item, i)
        self.count_steps(len(span))

    def count_steps(self, count: int) -> None:
        self.steps += count
        self.totals.steps += count * len(self)
        self.monitor.launched(self.totals.finished, self.totals.steps, self.totals.unconverged)

    def _reported(self, residual: Array) -> Array:
        scale = self.xp.where(self.b_norm > 0, self.b_norm, self.b_scale)
        return self.xp.minimum(residual / scale, HUGE)

    def wants_point(self) -> Array:
        return (self.sweeps >= self.next_point) & self.stage.history

    def record(self, mask: Array, residual: Array) -> None:
        """Adds a point to the residual curves."""
        if not self.stage.history:
            return
        xp, curve, length = self.xp, self.out.arrays["curve"], self.out.arrays["curve_length"]
        ids, sweeps = self.id[mask], self.sweeps[mask]
        point = xp.minimum(length[ids] - (self.last_point[mask] == sweeps), len(curve) - 1)
        curve[..., 0][point, ids] = sweeps
        curve[..., 1][point, ids] = xp.fmin(self._reported(residual)[mask], HUGE)
        length[ids], self.last_point[mask] = point + 1, sweeps
        later = xp.floor(sweeps) + 1 + xp.floor(sweeps / DENSE_CURVE_POINTS)
        self.next_point[mask] = HUGE if self.stage.check_every else later

    def report(self, mask: Array, status: Array) -> None:
        """The chosen chains return their best iterate. The caller then drops them."""
        if not bool(mask.any()):
            return
        self.record(mask, self.best_residual)
        values = {
            "x": self.to_caller(self.best),
            "status": status,
            "residual": self._reported(self.best_residual),
            "sweeps": self.sweeps,
            "steps": self.steps,
        }
        for name, value in values.items():
            self.out.arrays[name][self.id[mask]] = value[mask]
        self.totals.finished += int(mask.sum())
        self.totals.unconverged += int((status[mask] != 0).sum())


def _parts(a: Array) -> Iterator[Array]:
    """A few matrices at a time, which keeps their widened copies small."""
    count = max(1, (1 << 20) // max(1, a.size // len(a)))
    return (a[first : first + count] for first in range(0, len(a), count))


def _peaks(v: Array) -> Array:
    return peak(v.reshape(len(v), v.size // len(v)), 1)[:, 0]
