"""The normal equations, with iterative refinement against a precise residual."""

from __future__ import annotations

import numpy as np

from ...._headers import by_precision, constant
from ...._inputs.arrays import Array
from ...._outputs import HANDED_ON
from ...._result import Status
from ..numbers import abs2, adjoint, norm, normaliser, peak, precise_product, two_sum, wide
from .cholesky import inverse_factor
from .inputs import Problem
from .outcome import Outcome, meets_tolerance, spare_rows_factor

AIMED_ERROR, ALLOWED_ERROR = by_precision("kAimedError"), by_precision("kAllowedError")
LARGEST_SQUARE, CONTRACTION = by_precision("kLargestSquare"), constant("kContraction")
LENIENT_ROUND, LAST_ROUND = constant("kLenientRound"), int(constant("kLastRound"))
ROWS_PER_ROUNDING, SQUARE_AIM = constant("kRowsPerRounding"), constant("kSquareAim")
RESIDUAL_ERROR, INVERSE_ERROR = constant("kResidualError"), by_precision("kInverseError")
START_ROUNDINGS = constant("kStartRoundings")
_SPLITTING_GAIN = 2.0**-16  # the least by which `precise_product` is better than double


def _length(v: Array) -> Array:
    return norm(v, 1, keepdims=True)


class GramSolver:
    """B is A, or Aᴴ if A is wide, and G = BᴴB + damp² I."""

    def __init__(self, p: Problem) -> None:
        xp, info = p.xp, np.finfo(p.values.dtype)
        self.p, self.xp, self.is_wide = p, xp, p.m < p.n
        self.source = p.source(adjoint=self.is_wide)
        self.eps, self.single = float(info.eps), info.bits == 32
        identity = xp.eye(self.source.side, dtype=info.dtype)
        gram = (p.damp**2).astype(info.dtype) * identity
        self.weights = None if p.row_scales is None else p.row_weights  # then A is tall
        for some, block in self.source.blocks():
            gram = gram + adjoint(block) @ self.weigh(block, some)
            p.monitor.poll()
        self.norms = wide((gram.real * identity).sum(axis=2, keepdims=True)) ** 0.5
        self.inverse = wide(inverse_factor(xp, gram))
        columns = _length(self.inverse).swapaxes(1, 2)
        self.inverse_norm, self.condition = _length(columns), _length(columns * self.norms)
        growth = 1 + self.source.height / ROWS_PER_ROUNDING
        self.contraction = self.condition**2 * self.eps * growth

    def weigh(self, v: Array, rows: slice = slice(None), power: float = 1) -> Array:
        return v if self.weights is None else self.weights[:, rows] ** power * v

    def in_range(self, value: Array) -> Array:
        most = LARGEST_SQUARE[self.single]
        return (value**2 > 1 / most) & (value**2 < most)

    def product(self, a: Array, v: Array) -> tuple[Array, Array]:
        return (a @ v, 0.0) if self.single else precise_product(a, v)

    def measure(self, targets: Array, v: Array) -> tuple[Array, Array, Array]:
        """t = targets - B v, and Bᴴt in two parts. For a wide A, t is x."""
        scales, out, hi, lo = (
            normaliser(self.norms),
            self.xp.empty(targets.shape, v.dtype),
            0.0,
            0.0,
        )
        for some, block in self.source.blocks():
            block = wide(block) * scales.swapaxes(1, 2)
            first, second = self.product(block, v / scales)
            t = (targets[:, some] - first) - second
            out[:, some] = t = self.p.as_answer(t) if self.is_wide else t
            first, second = self.product(adjoint(block), self.weigh(t, some))
            hi, error = two_sum(hi, first)
            lo = lo + (error + second)
        return out, hi / scales, lo / scales

    def solve(self) -> Outcome:
        p, xp, job, penalty = self.p, self.xp, self.p.job, self.p.damp**2
        b_norm, b_is_zero = _length(self.weigh(p.b, power=0.5)), peak(p.b, 1) == 0
        pending = (self.contraction < CONTRACTION) & (self.condition * job.rcond < 1)
        pending = pending & self.in_range(_length(self.norms)) & self.in_range(self.inverse_norm)
        pending = pending & (self.in_range(b_norm) | b_is_zero)
        if job.uncertainty:
            pending = pending & (self.contraction < INVERSE_ERROR[job.single])
        x = xp.zeros((len(p.damp), p.n, p.b.shape[2]), p.b.dtype)
        if p.x0 is not None:  # 0 * x0 still shows a NaN in it
            x = p.x0 * ((p.damp == 0) & ~b_is_zero & self.is_wide)
        rank = xp.where((p.damp == 0) & self.is_wide, p.m, p.n)
        status = xp.full(b_norm.shape, HANDED_ON)
        found = Outcome(x, status, 0 * b_norm, 0 * status + 1, rank, self.condition)
        if not bool(pending.any()):
            return found

        aim = AIMED_ERROR[job.single] * (SQUARE_AIM if max(p.m, p.n) < 2 * min(p.m, p.n) else 1)
        u, longest = 0 * p.b, 0 * b_norm
        if not self.is_wide:
            g = sum(
                adjoint(wide(block)) @ self.weigh(p.b[:, some], some)
                for some, block in self.source.blocks()
            )
        else:
            g = p.b if p.x0 is None else p.b - sum(self.measure(x, u)[1:])
        step = adjoint(self.inverse) @ (self.inverse @ g)
        if job.is_start:
            ends = pending & self.needs_no_refinement()
            status, pending = xp.where(ends, int(Status.CONVERGED), status), pending & ~ends
            found = found._replace(x=xp.where(ends, p.as_answer(step), x), status=status)
            if not bool(pending.any()):
                return found
        for turn in range(1, LAST_ROUND + 1):
            if self.is_wide:
                size, u = _length(x) + self.reach(step), u + step
                x, hi, lo = self.measure(x, -step)
                r = (p.b - hi) - lo
                g = r - penalty * u
            else:
                x = p.as_answer(x + step)
                size = b_norm + self.reach(x)
                r, hi, lo = self.measure(p.b, x)
                g = (hi - penalty * x) + lo
            half = self.inverse @ g
            step = adjoint(self.inverse) @ half
            x_norm, r_norm, half_norm = _length(x), _length(self.weigh(r, power=0.5)), _length(half)
            longest = xp.maximum(longest, x_norm)

            limit = aim if turn < LENIENT_ROUND else ALLOWED_ERROR[job.single]
            of_g = self.contraction * half_norm
            of_sums = (
                self.condition * self.eps * _SPLITTING_GAIN * (size if self.is_wide else r_norm)
            )
            of_r = self.inverse_norm * self.eps * r_norm
            doubt = self.inverse_norm * (of_g + of_sums) + of_r
            if self.is_wide:
                doubt = of_g + of_sums + of_r + job.answer_eps * longest
            length = half_norm if self.is_wide else _length(step)
            accurate = length + doubt <= limit * x_norm
            accurate &= (self.reach(step) <= limit * size) | self.is_wide
            if job.least_squares and job.default_rtol and not self.is_wide:
                # Where r.r - half.half is the residual of x + step, no pass need measure that.
                unknown = self.contraction * half_norm**2 + (job.answer_eps * size) ** 2
                steps = (unknown < RESIDUAL_ERROR * r_norm**2) & (2 * half_norm < r_norm)
                steps &= (doubt <= limit * x_norm) & (self.condition * of_g <= limit * size)
                steps &= p.damp == 0
                x, accurate = p.as_answer(x + steps * step), accurate | steps
                r_norm = xp.where(steps, (r_norm**2 - half_norm**2) ** 0.5, r_norm)
            accurate = ((accurate & self.in_range(x_norm)) | (b_is_zero & (x_norm == 0))) & pending

            objective = xp.hypot(r_norm, p.damp * x_norm)
            optimality = _length(g) + job.answer_eps * objective
            if not self.is_wide:
                optimality = (abs2(g / self.norms).sum(axis=1, keepdims=True) / p.n) ** 0.5
            met = meets_tolerance(p, objective, optimality, b_norm, p.atol)
            least = objective - 2 * half_norm
            inconsistent = ~meets_tolerance(p, least, least, b_norm, p.atol)
            ends = accurate & (met | (inconsistent & (not job.least_squares and not self.is_wide)))
            if p.lo is not None:
                outside = accurate & ((x < p.lo) | (x > p.hi)).any(axis=1, keepdims=True)
                ends, pending = ends & ~outside, pending & ~outside
            status = xp.where(met, int(Status.CONVERGED), int(Status.STALLED))
            found = found._replace(
                x=xp.where(ends, x, found.x),
                status=xp.where(ends, status, found.status),
                residual=xp.where(ends, r_norm / xp.where(b_is_zero, 1, b_norm), found.residual),
                sweeps=found.sweeps + (pending | ends),
            )
            pending = pending & ~ends
            if not bool(pending.any()):
                break
        if not job.uncertainty:
            return found
        s = found.residual * b_norm * spare_rows_factor(p, p.n) + xp.zeros((p.n, 1))
        return found._replace(uncertainty=(adjoint(self.inverse) @ self.inverse, s))

    def needs_no_refinement(self) -> Array:
        """Whether the first step leaves an allowed error in x, and a residual that should pass."""
        is_allowed = self.contraction < ALLOWED_ERROR[self.p.job.single]
        return is_allowed & (self.condition * START_ROUNDINGS * self.eps < self.p.job.rtol)

    def reach(self, v: Array) -> Array:
        return (self.norms * self.xp.abs(v)).sum(axis=1, keepdims=True)
