"""The method "lsmr": scaling, restarts from a measured residual, and the least norm."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...._arrays import Array, converted, to_numpy
from ...._checks import default_threads
from ...._headers import constant
from ...._monitor import Monitor
from ...._numbers import conj, normaliser, peak
from ...._outputs import DENSE_CURVE_POINTS, Outputs
from ...._problem.problem import Problem
from ...._result import Status
from ...._stage import Stage
from ...native.cpu_products import normal_product
from .bidiagonal import lsmr
from .columns import as_columns, parts_by_matrix
from .conjugate import conjugate_gradients
from .products import Products, Threads, column_squares

NORM_MARGIN, EVEN_COLUMNS = constant("kNormMargin"), constant("kEvenColumns")
NULL_TOLERANCE, NULL_SHARE = constant("kNullTolerance"), constant("kNullShare")
NULL_DIRECTIONS, RESTART_GAIN = int(constant("kNullDirections")), constant("kRestartGain")
_EPS = float(np.finfo(float).eps)


class _Stacked:
    """B = [√W A; damp L] S, where S scales the columns. Each factor is None or has columns."""

    def __init__(self, a: Products, penalty: Products | None, roots: Array, damp: Array) -> None:
        self.xp, self.a, self.penalty, self.roots, self.damp = a.xp, a, penalty, roots, damp
        self.scales: Array = None
        self.normal_product: Any = None  # with AᴴWA, if that has a kernel

    def scaled(self, scales: Array) -> _Stacked:
        other = copy.copy(self)
        other.scales = scales
        return other

    def only(self, kept: Array) -> _Stacked:
        other = copy.copy(self)
        other.roots, other.damp, other.scales = (
            v if v is None or v.shape[1] == 1 else v.take(kept, 1)
            for v in (self.roots, self.damp, self.scales)
        )
        return other

    def times(self, v: Array) -> Array:
        v = v if self.scales is None else self.scales * v
        top = self.a.times(v, False)
        top = top if self.roots is None else self.roots * top
        if self.damp is None:
            return top
        return self.xp.concatenate(
            [top, self.damp * (self.penalty.times(v, False) if self.penalty else v)]
        )

    def adjoint_times(self, u: Array) -> Array:
        top, rest = u[: self.a.m], u[self.a.m :]
        v = self.a.times(top if self.roots is None else self.roots * top, True)
        if self.damp is not None:
            v += self.damp * (self.penalty.times(rest, True) if self.penalty else rest)
        return v if self.scales is None else self.scales * v

    def normal_times(self, v: Array) -> Array:
        v = v if self.scales is None else self.scales * v
        out = self.normal_product(v)
        if self.damp is not None:
            seen = self.penalty.times(self.penalty.times(v, False), True) if self.penalty else v
            out += self.damp**2 * seen
        return out if self.scales is None else self.scales * out


class _Chains:
    """Some chains of one matrix. Numbers for each chain are on the host."""

    def __init__(
        self,
        problem: Problem,
        stage: Stage,
        a: Products,
        penalty: Products | None,
        monitor: Monitor,
    ) -> None:
        xp, count, self.stage, self.monitor = a.xp, problem.chains, stage, monitor
        weights, damp, x0 = (
            as_columns(xp, problem, v) for v in (problem.weights, problem.damp, problem.x0)
        )
        weights = None if weights is None else weights.real
        self.xp, self.map = (
            xp,
            _Stacked(a, penalty, None if weights is None else weights**0.5, damp),
        )
        b = as_columns(xp, problem, problem.b) + xp.zeros(count)
        b = b if weights is None else xp.where(weights > 0, self.map.roots * b, 0)
        x0 = xp.zeros((problem.n, count), b.dtype) + (0 if x0 is None else x0)

        squares = a.column_squares(weights)
        self.is_finite = to_numpy(xp.isfinite(peak(b, 0) + peak(x0, 0) + peak(squares, 0)))[0]
        if a.host and a.host.bad_rows is not None:
            self.is_finite &= weights is not None and ~to_numpy(weights)[a.host.bad_rows].any(
                axis=0
            )
        b, x0 = (xp.where(xp.asarray(self.is_finite), v, 0) for v in (b, x0))
        self.unit = normaliser(peak(b, 0) + (peak(b, 0) == 0))
        self.x0 = x0 * self.unit * (peak(b, 0) > 0)
        self.b_norm = self.norms(b := b * self.unit)
        if damp is not None:
            squares = squares + damp**2 * (penalty.column_squares(None) if penalty else 1)
            b = xp.concatenate([b, xp.zeros((penalty.m if penalty else problem.n, count))])
        self.b, self.per_norm = b, xp.where(squares > 0, squares**-0.5, 0)
        atol = to_numpy(as_columns(xp, problem, problem.atols))[0] if problem.atols else stage.atol
        self.enough = (
            np.maximum(stage.rtol * self.b_norm, atol * to_numpy(self.unit)[0]) / NORM_MARGIN
        )
        self.flatness = stage.least_squares * stage.rtol * problem.n**0.5 / NORM_MARGIN

        # Scaling the columns changes which norm is least, and that takes further solves to undo.
        self.is_unique = np.zeros(count, bool) | (
            damp is not None and not penalty and to_numpy(damp)[0] > 0
        )
        largest, weakest = (
            to_numpy(peak(v, 0))[0] + np.zeros(count) for v in (squares, self.per_norm)
        )
        scales = (largest**0.5 * weakest > EVEN_COLUMNS) & (not stage.fixed_length)
        self.is_scaled = scales & (self.is_unique | (len(b) >= problem.n))
        self.scales = (
            xp.where(xp.asarray(self.is_scaled), self.per_norm, 1) if self.is_scaled.any() else None
        )
        self.least_norm = np.where(self.is_scaled, 1, 1 / weakest)  # of the columns of B
        self.largest_norm = np.where(self.is_scaled, 1, largest**0.5)
        self.out = Outputs.empty(
            stage._replace(form=stage.form._replace(dtype=problem.dtype)), count, np
        )
        self.sweeps = np.zeros(count)
        if stage.kernel == "normal_product" and a.host:
            threads = stage.threads or default_threads()
            self.map.normal_product = normal_product(a.host.plain, weights, threads)

    def norms(self, v: Array) -> Array:
        return to_numpy(column_squares(v, self.xp)) ** 0.5

    def record(self, chains: Array, r_norm: Array) -> None:
        b_norm = np.where(self.b_norm > 0, self.b_norm, 1)[chains]
        self.out.add_points(chains, self.sweeps[chains], r_norm / b_norm)

    def iterate(self, r: Array, g: Array, pending: Array, enough: Array, is_main: bool) -> Array:
        """The change in x that fits r, whose gradient g may be known already.

        Only the main iteration may stop on a small gradient.
        """
        scales = self.scales
        stage, flatness = self.stage, self.flatness * self.least_norm * is_main
        flatness = np.maximum(flatness, _EPS * self.largest_norm * (not stage.fixed_length))

        def goes_on(chains: Array, iteration: int, r_norm: Array, gradient: Array) -> Array:
            self.sweeps[chains] += iteration > 0
            spacing = max(1, int(stage.check_every) or 2 * iteration // DENSE_CURVE_POINTS)
            if is_main and stage.history and iteration % spacing == 0:
                self.record(chains, r_norm)
            self.monitor.poll()
            is_open = (r_norm > enough[chains]) & (gradient > flatness[chains] * r_norm)
            has_time = (self.sweeps[chains] + 1 <= stage.max_sweeps) & (not self.monitor.stop)
            return pending[chains] & (is_open | (iteration == 0)) & has_time

        b_map = self.map.scaled(scales)
        g = self.map.adjoint_times(r) if g is None else g
        g = g if scales is None else scales * g
        if b_map.normal_product is None:
            step = lsmr(b_map, r, g, goes_on)
        else:
            step = conjugate_gradients(b_map.normal_times, g, self.norms(r), goes_on)
        return step if scales is None else scales * step

    def converge(self, x: Array, pending: Array) -> tuple[Array, Array]:
        """Restarts until the measured residual passes. Returns x and each chain's status."""
        status, before = np.zeros(len(pending), "int32"), np.full(len(pending), np.inf)
        while True:
            answer = x if self.stage.least_squares else self.rounded(x)
            r = self.b - self.map.times(answer) if bool(x.any()) else self.b.copy()
            r_norm, g = self.norms(r), None
            excess = np.where(r_norm == 0, 0, r_norm / self.enough)
            if self.stage.least_squares:
                gradient = self.norms(self.per_norm * (g := self.map.adjoint_times(r)))
                excess = np.fmin(excess, np.where(gradient, gradient / (self.flatness * r_norm), 0))
            ends = [
                (excess <= 1, Status.CONVERGED),
                (~np.isfinite(r_norm), Status.DIVERGED),
                (self.monitor.stop, Status.STOPPED),
                (self.sweeps + 1 > self.stage.max_sweeps, Status.MAX_SWEEPS),
                (~(excess < RESTART_GAIN * before) & (before < np.inf), Status.STALLED),
            ]
            for has_ended, code in ends:
                status[pending & has_ended], pending = code, pending & np.logical_not(has_ended)
            if not pending.any():
                return x, status
            counted, before = self.sweeps.copy(), excess
            x = answer + self.iterate(r, g, pending, self.enough / 2, True)
            before[self.sweeps == counted] = 0  # the gradient is exactly 0

    def rounded(self, x: Array) -> Array:
        return converted(x / self.unit, self.stage.answer_dtype) * self.unit

    def null_part(self, v: Array, pending: Array) -> Array:
        image = self.map.times(v)
        return v - self.iterate(image, None, pending, NULL_TOLERANCE * self.norms(image), False)

    def nearest_to_start(self, x: Array, pending: Array) -> Array:
        """Takes x − x0 out of the null space, by one direction for each further solve."""
        xp, basis = self.xp, list[Array]()
        sizes = xp.where(self.per_norm > 0, 1 / self.per_norm, 0)
        for _ in range(NULL_DIRECTIONS):
            pull = (x - self.x0) * self.per_norm**2
            found = self.null_part(pull, pending)
            pending = pending & (self.norms(sizes * found) > NULL_SHARE * self.norms(sizes * pull))
            if pending.any() and (unclear := pending & ~self.is_null(found, sizes)).any():
                found = xp.where(xp.asarray(unclear), self.null_part(found, unclear), found)
                pending &= self.is_null(found, sizes)
            if not pending.any():
                return x
            for earlier in basis:
                found = found - earlier * (conj(earlier) * found).sum(axis=0)
            basis.append(xp.where(xp.asarray(pending), found / xp.asarray(self.norms(found)), 0))
            x = x - basis[-1] * (conj(basis[-1]) * (x - self.x0)).sum(axis=0)
        # With so many directions, unscaled columns are the shorter way.
        self.least_norm = np.where(
            pending, 1 / to_numpy(peak(self.per_norm, 0))[0], self.least_norm
        )
        self.scales = xp.where(xp.asarray(pending), 1, self.scales)
        return xp.where(xp.asarray(pending), self.x0, x)

    def is_null(self, v: Array, sizes: Array) -> Array:
        return self.norms(self.map.times(v)) < 10 * NULL_SHARE * self.norms(sizes * v)

    def solve(self) -> Outputs:
        x, status = self.converge(self.x0, self.is_finite)
        if (pending := (status == 0) & self.is_scaled & ~self.is_unique & (self.sweeps > 0)).any():
            x = self.nearest_to_start(x, pending)
            unfinished = self.sweeps + 1 > self.stage.max_sweeps
            x, again = self.converge(x, pending)
            again[unfinished] = Status.MAX_SWEEPS
            status[pending] = Status.STOPPED if self.monitor.stop else again[pending]
        overflows = ~np.isfinite(self.norms(self.rounded(x)))
        status[overflows], status[~self.is_finite] = Status.DIVERGED, Status.NONFINITE_INPUT
        x = self.xp.where(self.xp.asarray(overflows), 0, self.rounded(x))
        r_norm, arrays = self.norms((self.b - self.map.times(x))[: self.map.a.m]), self.out.arrays
        if self.stage.history:
            self.record(np.arange(len(status)), r_norm)
        arrays["x"][...], arrays["status"] = to_numpy(x / self.unit).T, status
        arrays["residual"] = np.where(
            self.is_finite, r_norm / (self.b_norm + (self.b_norm == 0)), np.nan
        )
        arrays["sweeps"], arrays["rank"][...], arrays["condition"][...] = self.sweeps, -1, np.nan
        return self.out


def solve_by_lsmr(
    xp: Any, problem: Problem, stage: Stage, monitor: Monitor
) -> Iterator[tuple[Array, Outputs]]:
    dtype = np.promote_types(problem.dtype, float)
    with Threads(stage.threads) as threads:
        penalty = None if problem.penalty is None else Products(xp, problem.penalty, dtype, threads)
        for places, part in parts_by_matrix(problem):
            a = Products(xp, part.a, dtype, threads, stage.layout)
            yield places, _Chains(part, stage, a, penalty, monitor).solve()
