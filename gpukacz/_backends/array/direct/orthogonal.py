"""Householder's QR in double or in extended precision, and the bound on which x is accepted."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._arrays import Array
from ...._headers import constant
from ...._numbers import (
    HUGE,
    SPLITTING_GAIN,
    adjoint,
    exponent_of,
    length,
    normaliser,
    peak,
    precise_product,
    times_power_of_two,
    two_sum,
)
from ...._result import Status
from ...._stage import HANDED_ON
from .active_set import ActiveSet
from .columns import ScaledColumns
from .extended import rounded
from .factorisation import AGREEMENT, BACKWARD_ERROR, Factorisation
from .inputs import Chunk
from .judge import ALLOWED_ERROR, Estimate, Misfit, is_accurate, judge, relative_error
from .outcome import Outcome, Uncertainty, deviation
from .refinement import CONTRACTION, Conditioning, refine

STRIP_ROWS, CONSTRAINT_ROUNDINGS = constant("kStripRows"), constant("kConstraintRoundings")
_EPS = float(np.finfo(float).eps)


class Attempt(NamedTuple):
    factor: Factorisation
    x: Array  # in common units
    rounding: Array  # a bound on its error
    undecided: Array  # how far it could move if a fixed column is wrongly fixed
    residual: Array  # of the exact minimiser
    residual_error: Array
    size: Array  # of the terms of that residual
    meets_a_bound: Array
    held_condition: Array  # of the free columns, if the bounds leave only one minimiser; or else 0
    of_lapack: Array = 0.0  # as in an Estimate


class Measured(NamedTuple):
    residual: Array
    objective: Array
    optimality: Array
    feasible: Array
    downhill: Array  # the gradient, in scaled unknowns


class OrthogonalSolver:
    def __init__(self, p: Chunk) -> None:
        xp = p.xp
        self.p, self.xp, self.a = p, xp, ScaledColumns(p)
        b_peak = peak(b := p.b * self.a.row_scales, 1)
        self.finite = self.a.finite & xp.isfinite(b_peak)
        if p.x0 is not None:
            self.finite &= xp.isfinite(peak(p.x0, 1))
        self.scale = normaliser(xp.where(b_peak > 0, b_peak, self.a.largest))
        self.exponent = exponent_of(self.scale) - exponent_of(normaliser(self.a.largest))
        self.b = xp.where(self.finite, b * self.scale, 0)
        self.b_norm = length(p.row_weights**0.5 * self.b)
        self.entries = self.a.height * p.n
        # A sum of pairs of doubles adds up its low parts plainly (extended.py).
        unit = _EPS**2 * self.a.height if p.stage.recipe.name == "extended" else _EPS
        self.noise = BACKWARD_ERROR * unit * (1 + self.a.height / STRIP_ROWS) ** 0.5
        # A penalty is on x, whatever x0 is.
        self.x0 = xp.zeros((len(self.b), p.n, self.b.shape[2]), self.b.dtype)
        if p.x0 is not None:
            self.x0 = xp.where((p.damp == 0) & self.finite, self.to_common(p.x0), 0)

    def to_common(self, x: Array) -> Array:
        return times_power_of_two(x, self.exponent)

    def to_caller(self, x: Array) -> Array:
        return times_power_of_two(x, -self.exponent)

    def within_bounds(self, x: Array) -> Array:
        return x if self.p.lo is None else self.xp.clip(x, self.p.lo, self.p.hi)

    def distance(self, x: Array, other: Array) -> Array:
        return (self.p.n * (1 + (x.dtype.kind == "c"))) ** 0.5 * peak(x - other, 1)

    def scale_of(self, x: Array, rank: Array) -> Array:
        """If b is nearly orthogonal to A, or x0 to its null space, x vanishes. What rounding those
        would do to it is then the scale."""
        size, of_b = peak(x, 1), self.b_norm / (2 * max(self.entries, 1) ** 0.5)
        least = self.p.stage.answer_eps * (of_b + (rank < self.p.n) * peak(self.x0, 1))
        return self.xp.where(self.xp.isfinite(size), self.xp.maximum(size, least), 0)

    def estimate(self, found: Attempt, moved: Array = 0.0) -> Estimate:
        """`moved` is how far delivering x has moved it."""
        in_x, scale = (
            found.rounding + found.undecided + moved,
            self.scale_of(found.x, found.factor.rank),
        )
        return Estimate(
            in_x, scale, found.residual_error, found.residual, found.size, of_lapack=found.of_lapack
        )

    def with_constraints(
        self, factor: Factorisation, error: Array, residual: Array, size: Array, slope: Array
    ) -> Array:
        """A heavy row yields to the pull of the others by 1 / its weight. Small pivots of C magnify
        that, and the rounding of their elimination, which the inverse hardly shows."""
        if self.a.fitted == self.p.m:
            return error
        unit = peak(self.a.units, 1)
        yielding = slope**2 / factor.heavy * unit * self.entries**0.5 * residual
        return slope * (error + unit * self.noise * size) + yielding

    def minimise(self, perturbed: bool = False) -> Attempt:
        p, a, xp, noise = self.p, self.a, self.xp, self.noise
        factor = Factorisation(a, self.b, perturbed)
        x = rounded(factor.solve(factor.c, self.x0))

        residual = factor.norm_from(factor.rank)
        size = self.b_norm + (a.norms / a.units * xp.abs(x)).sum(axis=1, keepdims=True)
        # The null space is known only as well as the longest column allows.
        of_null_space = length(x) + length(self.x0) + factor.inverse_norm * residual
        of_null_space = xp.where(factor.rank < p.n, 2 * self.entries**0.5 * of_null_space, 0)
        error = noise * factor.inverse_norm * (size + of_null_space + factor.condition * residual)
        error = self.with_constraints(factor, error, residual, size, factor.constraint_slope)
        undecided = HUGE * ~factor.complete
        found = Attempt(
            factor, x, error, undecided, residual, noise * size, size, error < 0, 0 * residual
        )
        if p.lo is None:
            return found

        allowed = ALLOWED_ERROR[p.stage.single] * self.scale_of(x, factor.rank)
        given = self.to_caller(x)
        excesses = xp.abs(self.to_common(given - self.within_bounds(given)))
        excess, moved = peak(excesses, 1), (excesses * a.norms / a.units).sum(axis=1, keepdims=True)
        # Holding a long column at its bound would move the other unknowns far.
        is_harmless = error + factor.inverse_norm * moved <= allowed
        inside = (excess == 0) | ((excess <= error) & is_harmless)
        if bool(inside.all()):
            return found
        lo, hi = self.to_common(p.lo) / a.units, self.to_common(p.hi) / a.units
        # The answer of least norm may lie on the bounds, and then no other minimiser will do.
        stays_near = (excess <= xp.maximum(error, allowed)) & (factor.rank < p.n)
        start, of_start = xp.where(stays_near, x / a.units, 0), xp.where(stays_near, error, 0)
        search = ActiveSet(factor, xp.clip(start, lo, hi), (lo, hi), self.b_norm, noise)
        y, s = search.minimise()
        error = noise * s.inverse_norm * (s.size + s.condition * s.residual)
        error = self.with_constraints(factor, error, s.residual, s.size, s.constraint_slope)
        held = xp.maximum(s.condition, 1) * s.is_unique
        bounded = Attempt(
            factor, rounded(y) * a.units, error + of_start, s.undecided, s.residual, noise * s.size,
            s.size, ~inside, held,
        )  # fmt: skip
        pairs = zip(found[1:], bounded[1:], strict=True)
        return Attempt(factor, *(xp.where(inside, *pair) for pair in pairs))

    def measure(self, out: Array) -> Measured:
        """Of x in the caller's units."""
        p, a, xp = self.p, self.a, self.xp
        y, squares = self.to_common(out) / a.units, 0 * self.b_norm
        feasible = squares == 0
        downhill, low_part = -(a.damping**2) * y, 0.0
        for some, block in a.blocks():
            if some.start < p.m:
                first, second = precise_product(block, y)
                r = (self.b[:, some] - first) - second
                squares = squares + length(a.fitted_weights[:, some] ** 0.5 * r) ** 2
                first, second = precise_product(adjoint(block), p.row_weights[:, some] * r)
                downhill, lost = two_sum(downhill, first)
                low_part = low_part + (lost + second)
                if some.stop > a.fitted:
                    last = slice(max(a.fitted - some.start, 0), None)
                    size = xp.abs(self.b[:, some][:, last]) + xp.abs(block[:, last]) @ xp.abs(y)
                    overall = xp.maximum(xp.abs(y).sum(axis=1, keepdims=True), self.b_norm)
                    allowed = CONSTRAINT_ROUNDINGS * (p.stage.answer_eps * size + _EPS * overall)
                    feasible = feasible & ~(xp.abs(r[:, last]) > allowed).any(axis=1, keepdims=True)
        downhill, counts = downhill + low_part, a.norms > 0
        if p.lo is not None:
            counts = counts & (out != xp.where(downhill > 0, p.hi, p.lo))
        optimality = length(xp.where(counts, downhill / a.norms, 0)) / max(p.n, 1) ** 0.5
        objective = (squares + length(a.damping * y) ** 2) ** 0.5
        return Measured(squares**0.5, objective, optimality, feasible, downhill)

    def refined(self, found: Attempt, pending: Array) -> Attempt:
        """By the seminormal equations, where there is no bound or constraint. The first step shows
        the error of the QR itself, which is all that is promised."""
        xp, factor, x = self.xp, found.factor, found.x
        contraction = 2 * self.noise * factor.condition
        known = Conditioning(factor.inverse_norm, factor.condition, contraction, True)
        pending = pending & ~found.meets_a_bound & (contraction < CONTRACTION)
        last = found

        def correct(turn: int, pending: Array) -> Estimate:
            nonlocal last
            measured = self.measure(self.to_caller(last.x))
            fit = factor.triangle.solve(factor.triangle.by_step(measured.downhill), adjointed=True)
            step, of_sums = factor.solve(fit, 0 * x), SPLITTING_GAIN * self.noise
            in_fit = known.error_in_fit(
                length(fit),
                _EPS * measured.objective + of_sums * found.size,
                of_sums * measured.objective,
            )
            own = dict(x=last.x + step, residual_error=in_fit)
            own["rounding"] = known.inverse_norm * in_fit + factor.drift(own["x"] - self.x0)
            if turn == 1:
                own["of_lapack"] = length(step)
            last = last._replace(
                **{k: xp.where(pending, v, getattr(last, k)) for k, v in own.items()}
            )
            return self.estimate(last)

        accurate = refine(self.p.stage, correct, pending).accurate
        given = self.to_caller(last.x)
        accurate &= (given == self.within_bounds(given)).all(axis=1, keepdims=True)
        pairs = zip(last[1:], found[1:], strict=True)
        return Attempt(factor, *(xp.where(accurate, *pair) for pair in pairs))

    def best_attempt(self) -> Attempt:
        found, name = self.minimise(), self.p.stage.recipe.name
        pending = ~is_accurate(self.p.stage, self.estimate(found))
        if not bool(pending.any()):
            return found
        if name == "lapack" and self.a.fitted == self.p.m:
            return self.refined(found, pending)
        if name != "extended":
            return found
        change = self.distance(found.x, self.minimise(perturbed=True).x) / AGREEMENT
        return found._replace(rounding=self.xp.where(pending, change, found.rounding))

    def solve(self) -> Outcome:
        p, xp, stage, found = self.p, self.xp, self.p.stage, self.best_attempt()
        out = self.within_bounds(p.as_answer(self.to_caller(found.x)))
        # x may be too small or too large for the caller's type.
        estimate = self.estimate(found, self.distance(found.x, self.to_common(out)))
        accurate = is_accurate(stage, estimate)
        residual, objective, optimality, feasible, _ = self.measure(out)
        b_norm = length(self.a.fitted_weights**0.5 * self.b)
        b_norm = xp.where(b_norm > 0, b_norm, self.scale)
        least, most = (found.residual + sign * found.residual_error for sign in (-1, 1))
        misfit = Misfit(objective, optimality, least, most, found.size, b_norm, p.atol * self.scale)
        # More digits cannot help an x that single precision rounds.
        status = judge(stage, accurate, misfit, is_final=stage.single or not stage.has_fallback)
        # Constraints that a doubtful x misses may still be feasible.
        status[~feasible & (accurate | (stage.recipe.name == "extended"))] = int(Status.INFEASIBLE)
        error = relative_error(stage, estimate.in_x, peak(found.x, 1))
        diverged = ~xp.isfinite(objective)  # x is out of the type's range
        if bool(diverged.any()):
            out = xp.where(diverged, self.within_bounds(xp.zeros(out.shape, out.dtype)), out)
            status[diverged], residual = int(Status.DIVERGED), self.measure(out)[0]
            error[diverged] = np.inf
        if stage.has_fallback:
            status[~accurate | ~feasible] = HANDED_ON

        factor, finite = found.factor, self.finite
        uncertainty = None
        if stage.uncertainty:
            sigma, dof = deviation(p, found.residual, factor.rank)
            spread = self.to_caller(xp.where(found.meets_a_bound, np.nan, sigma) * self.a.units)
            uncertainty = Uncertainty(sigma / self.scale, dof, factor.inverse_gram(), spread)
        residual = xp.fmin(residual / b_norm, HUGE)
        singular = factor.rank < min(self.a.height, p.n)
        condition = xp.where(found.held_condition > 0, found.held_condition, np.inf)
        return Outcome(
            x=xp.where(finite, out, 0),
            status=xp.where(finite, status, int(Status.NONFINITE_INPUT)),
            residual=xp.where(finite, residual, np.nan),
            sweeps=1 + (finite & (status != HANDED_ON)),
            rank=xp.where(finite, factor.rank, -1),
            condition=xp.where(finite, xp.where(singular, condition, factor.condition), np.nan),
            error=xp.where(finite, error, np.nan),
            uncertainty=uncertainty,
            determined=factor.basis.determined | (found.held_condition > 0),
        )
