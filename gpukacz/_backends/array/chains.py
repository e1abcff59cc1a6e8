"""The unfinished chains of a chunk, which advance in lock-step. Scaled as in kernels/system.h."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._arrays import Array, on_device
from ..._job import Job
from ..._monitor import Monitor
from ..._outputs import DENSE_CURVE_POINTS, Outputs
from ..._result import Status
from .order import draw
from .rows import Row, Rows, abs2, norm, reciprocal, usable

HUGE = float(np.finfo(float).max)
MARGIN = 1 + 1e-6  # covers the rounding in a measured norm
_DRAWS_AT_ONCE = 1 << 16


class Chains:
    """Every array attribute has one entry for each chain, and shrinks as chains finish."""

    def __init__(self, xp: Any, job: Job, monitor: Monitor, start: int, stop: int) -> None:
        batch = job.batch
        self.xp, self.job, self.monitor = xp, job, monitor
        self.m, self.n, self.dtype = batch.m, batch.n, batch.dtype
        self.real, self.eps = np.finfo(self.dtype).dtype, float(np.finfo(self.dtype).eps)
        self.out = Outputs.empty(job, stop - start, xp)
        self.totals = [0, 0]  # finished chains and steps, shared with every subset
        self.id = xp.arange(stop - start)
        given = {}
        for name, operand in batch.operands.items():
            values, index = operand.take(batch.shape, start, stop)
            if not on_device(values):
                values = xp.asarray(values.astype(operand.dtype, copy=False))
            values = values.get() if xp is np and on_device(values) else values
            values = values.astype(operand.dtype, copy=False)
            index = self.id % len(values) if index is None else xp.asarray(index)
            given[name] = values if name == "a" else values[index]
            if name == "a":
                self.item = index
        self._scale(given)

    def _peak(self, v: Array) -> Array:
        if v.dtype.kind == "c":
            return self.xp.maximum(self._peak(v.real), self._peak(v.imag))
        axes = tuple(range(1, v.ndim))
        if not v.size:
            return self.xp.zeros(len(v))
        return self.xp.maximum(v.max(axis=axes), -v.min(axis=axes)).astype("float64")

    def _scale(self, given: dict[str, Array]) -> None:
        xp, job = self.xp, self.job
        safe, most = (28, 120) if self.real.itemsize == 4 else (300, 1000)
        a, a_peak, b_peak = given["a"], self._peak(given["a"]), self._peak(given["b"])
        ea, eb = (xp.clip(1 - xp.frexp(v)[1], -most, most) for v in (a_peak, b_peak))
        ea = xp.where(xp.abs(ea) <= safe, 0, ea)
        if bool(ea.any()):
            a = a * self._power(ea).reshape(-1, *[1] * (a.ndim - 1))
        ea = ea[self.item]
        eb = xp.where(b_peak == 0, ea, eb)
        self.rows = Rows(xp, a, job.batch.pattern)
        self.a_scale, self.b_scale, self.x_exponent = self._power(ea), self._power(eb), eb - ea
        self.b, self.seed = given["b"] * self.b_scale[:, None], given["seed"]
        self.b_norm = norm(self.b)
        self.tolerance = xp.maximum(job.rtol * self.b_norm, job.atol * self.b_scale.astype(float))
        self.damp = xp.nan_to_num((given.get("damp", 0) * self.a_scale).astype(self.real))
        self.bounded = "lo" in given
        if self.bounded:
            self.lo, self.hi = self._in_units(given["lo"], 1), self._in_units(given["hi"], 1)
        finite = xp.isfinite(a_peak)[self.item] & xp.isfinite(b_peak)
        self.x = self.zeros(self.n)
        if "x0" in given:
            finite &= xp.isfinite(self._peak(given["x0"]))
            used = (b_peak != 0) | job.fixed_length
            self.x = xp.where(used[:, None], self._in_units(given["x0"], 1), 0)
            self.abandon_unmeasurable()
        self.x = self.clip(self.x)
        self.best, self.best_residual = self.x.copy(), self.full(HUGE)
        self.steps, self.sweeps = self.full(0), self.full(0.0)
        self.next_point, self.last_point = self.full(0.0), self.full(-1.0)
        self.best[~finite], self.best_residual[~finite] = 0, np.nan
        self.finish(~finite, self.full(int(Status.NONFINITE_INPUT)))

    def _power(self, exponent: Array) -> Array:
        return self.xp.ldexp(self.xp.ones(len(exponent)), exponent).astype(self.real)

    def _in_units(self, v: Array, sign: int) -> Array:
        exponent = sign * self.x_exponent
        half = exponent // 2
        return v * self._power(half)[:, None] * self._power(exponent - half)[:, None]

    def __len__(self) -> int:
        return len(self.id)

    def __getattr__(self, name: str) -> Any:
        """Methods keep their own state here too, which tells a type checker so."""
        raise AttributeError(name)

    def __setattr__(self, name: str, value: Any) -> None:
        self.__dict__[name] = value

    def full(self, value: float) -> Array:
        return self.xp.full(len(self), value, type(value))

    def zeros(self, length: int) -> Array:
        return self.xp.zeros((len(self), length), self.dtype)

    def clip(self, v: Array) -> Array:
        return self.xp.clip(v, self.lo, self.hi) if self.bounded else v

    def subset(self, mask: Array) -> Chains:
        part = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, self.xp.ndarray):
                setattr(part, name, value[mask])
        return part

    def drop(self, mask: Array) -> None:
        if bool(mask.any()):
            vars(self).update(vars(self.subset(~mask)))

    def measure(self, mask: Array) -> Array:
        """b - A x for the chosen chains, with x as the caller would get it; zero for the rest."""
        self.x[mask] = self._in_units(self._in_units(self.x, -1), 1)[mask]
        out = self.xp.zeros(self.b.shape, np.promote_types(self.dtype, float))
        out[mask] = self.rows.residual(self.item[mask], self.x[mask], self.b[mask])
        return out

    def abandon_unmeasurable(self) -> None:
        """Where x is too large to measure, starts from the origin instead."""
        fits = self.xp.isfinite(norm(self.measure(self.full(True))) + norm(self.x))
        self.x = self.clip(self.xp.where(fits[:, None], self.x, 0))

    def visit(
        self, rows: Rows, kind: int, sweep: int, span: range, cumulative: Array = None
    ) -> Iterator[tuple[tuple[Array, Array], Row]]:
        """Each step's rows, with their place in an array that has an entry for every row."""
        chains, count = self.xp.arange(len(self)), max(1, _DRAWS_AT_ONCE // len(self))
        for first in range(0, len(span), count):
            some = span[first : first + count]
            for i in draw(self.xp, kind, rows.m, self.seed, sweep, some, cumulative):
                yield (chains, i), rows.row(self.item, i)
        self.steps += len(span)
        self.totals[1] += len(span) * len(self)
        self.monitor.launched(*self.totals)

    def step_length(self, row: Row, r: Array, shift: Any = 0) -> tuple[Array, Array]:
        """r / w, and w."""
        w = usable(self.xp, row.weight() + shift)
        return reciprocal(self.xp, w) * r, w

    def project(self, row: Row, v: Array, target: Any, relax: float = 1) -> tuple[Array, Array]:
        """One Kaczmarz step on v. Returns |r|² and |r|² / w."""
        length, w = self.step_length(row, relax * (target - row.dot(v)))
        row.add(v, row.along(length))
        return abs2(w * length), (length.conj() * (w * length)).real

    def _reported(self, residual: Array) -> Array:
        scale = self.xp.where(self.b_norm > 0, self.b_norm, self.b_scale)
        return self.xp.minimum(residual / scale, HUGE)

    def wants_point(self) -> Array:
        return (self.sweeps >= self.next_point) & self.job.history

    def record(self, mask: Array, residual: Array) -> None:
        if not self.job.history:
            return
        xp, curve, length = self.xp, self.out.arrays["curve"], self.out.arrays["curve_length"]
        ids, sweeps = self.id[mask], self.sweeps[mask]
        point = xp.minimum(length[ids] - (self.last_point[mask] == sweeps), len(curve) - 1)
        curve[..., 0][point, ids] = sweeps
        curve[..., 1][point, ids] = xp.fmin(self._reported(residual)[mask], HUGE)
        length[ids], self.last_point[mask] = point + 1, sweeps
        later = xp.floor(sweeps) + 1 + xp.floor(sweeps / DENSE_CURVE_POINTS)
        self.next_point[mask] = HUGE if self.job.check_every else later

    def finish(self, mask: Array, status: Array) -> None:
        """The chosen chains return their best iterate."""
        if not bool(mask.any()):
            return
        self.record(mask, self.best_residual)
        done = self.subset(mask)
        values = {
            "x": done._in_units(done.best, -1),
            "status": status[mask],
            "residual": done._reported(done.best_residual),
            "sweeps": done.sweeps,
            "steps": done.steps,
        }
        for name, value in values.items():
            self.out.arrays[name][done.id] = value
        self.totals[0] += len(done)
        self.drop(mask)

    def must_end(self) -> tuple[Array, Array]:
        """Which chains, and with what status."""
        spent = self.sweeps >= self.job.max_sweeps
        status = self.xp.where(spent, int(Status.MAX_SWEEPS), int(Status.STOPPED))
        return spent | self.monitor.stop, status

    def restart_watch(self, mask: Array, sweeps: Any) -> None:
        self.mark[mask] = HUGE
        self.marked_at: Array = self.xp.where(mask, sweeps, self.marked_at)

    def open_guards(self) -> None:
        self.mark, self.marked_at = self.full(HUGE), self.full(0.0)
        self.strike_mark, self.strikes = self.full(HUGE), self.full(0)

    def stalled(self, mask: Array, value: Array, sweeps: Any) -> Array:
        """As Watch in kernels/sweep.h."""
        fell = mask & (value < 0.99 * self.mark)
        self.mark[fell] = value[fell]
        self.marked_at = self.xp.where(fell, sweeps, self.marked_at)
        return mask & (2 * self.marked_at + self.job.patience < sweeps)

    def struck_out(self, mask: Array, value: Array, limit: int) -> Array:
        """As Strikes in kernels/sweep.h."""
        count = self.xp.where(value < 0.5 * self.strike_mark, 0, self.strikes + 1)
        self.strikes[mask] = (count % limit)[mask]
        self.strike_mark[mask] = self.xp.fmin(self.strike_mark, value)[mask]
        return mask & (count >= limit)


def segments(size: int, short: int, short_sweeps: int) -> Iterator[tuple[int, range]]:
    """Each segment's sweep and positions, as Cursor in kernels/sweep.h has them."""
    sweep = start = 0
    while True:
        length = short if sweep < short_sweeps else size
        end = size if size - start < length + length // 2 else start + length
        yield sweep, range(start, end)
        sweep, start = (sweep + 1, 0) if end == size else (sweep, end)


def forecast(xp: Any, estimate: Array, previous: Array) -> Array:
    return xp.where(estimate < previous, estimate * (estimate / previous) ** 0.5, estimate)
