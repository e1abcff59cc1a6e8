"""Householder's QR in double or in extended precision, and the bound on which x is accepted."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._arrays import Array
from ...._headers import by_precision, constant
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
)
from ...._result import Status
from ...._stage import HANDED_ON
from .active_set import ActiveSet
from .certificate import CONTRACTION
from .columns import ScaledColumns
from .extended import rounded
from .factorisation import AGREEMENT, Factorisation
from .inputs import Chunk
from .outcome import Outcome, Uncertainty, deviation, meets_tolerance

ALLOWED_ERROR = by_precision("kAllowedError")
BACKWARD_ERROR, STRIP_ROWS = constant("kBackwardError"), constant("kStripRows")
CONSTRAINT_ROUNDINGS = constant("kConstraintRoundings")
LARGEST_STIFFNESS, LAST_ROUND = constant("kLargestStiffness"), int(constant("kLastRound"))
_EPS = float(np.finfo(float).eps)


class Attempt(NamedTuple):
    factor: Factorisation
    x: Array  # in common units
    rounding: Array  # a bound on its error
    undecided: Array  # how far it could move if a fixed column is wrongly fixed
    residual: Array  # of the exact minimiser
    residual_error: Array
    meets_a_bound: Array
    held_condition: Array  # of the free columns, if the bounds leave only one minimiser; or else 0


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

    def to_common(self, x: Array) -> Array:
        return times_power_of_two(x, self.exponent)

    def to_caller(self, x: Array) -> Array:
        return times_power_of_two(x, -self.exponent)

    def within_bounds(self, x: Array) -> Array:
        return x if self.p.lo is None else self.xp.clip(x, self.p.lo, self.p.hi)

    def distance(self, x: Array, other: Array) -> Array:
        return (self.p.n * (1 + (x.dtype.kind == "c"))) ** 0.5 * peak(x - other, 1)

    def allowed_error(self, x: Array) -> Array:
        size = peak(x, 1)
        least = self.p.stage.answer_eps * self.b_norm / (2 * max(self.entries, 1) ** 0.5)
        allowed = ALLOWED_ERROR[self.p.stage.single] * self.xp.maximum(size, least)
        return self.xp.where(self.xp.isfinite(size), allowed, 0)

    def minimise(self, earlier: Factorisation | None = None) -> Attempt:
        p, a, xp = self.p, self.a, self.xp
        factor = Factorisation(a, self.b, earlier)
        x0 = xp.zeros((len(self.b), p.n, self.b.shape[2]), self.b.dtype)
        if p.x0 is not None:
            x0 = xp.where((p.damp == 0) & (self.b_norm > 0), self.to_common(p.x0), 0)
        x = rounded(factor.solve(factor.c, x0))

        unit = _EPS**2 if p.stage.recipe.name == "extended" else _EPS
        noise = BACKWARD_ERROR * unit * (1 + a.height / STRIP_ROWS) ** 0.5
        residual = factor.norm_from(factor.rank)
        size = self.b_norm + (a.norms / a.units * xp.abs(x)).sum(axis=1, keepdims=True)
        of_null_space = length(x) + length(x0) + factor.inverse_norm * residual
        size += xp.where(factor.rank < p.n, 2 * self.entries**0.5 * of_null_space, 0)
        # A heavy row yields to the pull of the others by 1 / its weight, and the inverse hardly
        # shows its rounding.
        unseen = peak(a.units, 1) * (a.fitted < p.m)
        yielding = unseen * self.entries**0.5 / factor.heavy
        error = noise * (factor.inverse_norm * (size + factor.condition * residual) + unseen * size)
        undecided = HUGE * ~factor.complete + yielding * residual
        found = Attempt(
            factor, x, error, undecided, residual, noise * size, error < 0, 0 * residual
        )
        if p.lo is None:
            return found

        given = self.to_caller(x)
        excesses = xp.abs(self.to_common(given - self.within_bounds(given)))
        excess, moved = peak(excesses, 1), (excesses * a.norms / a.units).sum(axis=1, keepdims=True)
        # Holding a long column at its bound would move the other unknowns far.
        is_harmless = error + factor.inverse_norm * moved <= self.allowed_error(x)
        inside = (excess == 0) | ((excess <= error) & is_harmless)
        if bool(inside.all()):
            return found
        lo, hi = self.to_common(p.lo) / a.units, self.to_common(p.hi) / a.units
        # The answer of least norm may lie on the bounds, and then no other minimiser will do.
        stays_near = (excess <= xp.maximum(error, self.allowed_error(x))) & (factor.rank < p.n)
        start, of_start = xp.where(stays_near, x / a.units, 0), xp.where(stays_near, error, 0)
        y, s = ActiveSet(factor, xp.clip(start, lo, hi), (lo, hi), self.b_norm, noise).minimise()
        error = noise * (s.inverse_norm * (s.size + s.condition * s.residual) + unseen * s.size)
        error, undecided = error + of_start, s.undecided + yielding * s.residual
        held = xp.maximum(s.condition, 1) * s.is_unique
        bounded = rounded(y) * a.units, error, undecided, s.residual, noise * s.size, ~inside, held
        pairs = zip(found[1:], bounded, strict=True)
        return Attempt(factor, *(xp.where(inside, *pair) for pair in pairs))

    def measure(self, out: Array) -> Measured:
        """Of x in the caller's units."""
        p, a, xp = self.p, self.a, self.xp
        y, squares = self.to_common(out) / a.units, 0 * self.b_norm
        feasible = squares == 0
        downhill = -(a.damping**2) * y
        for some, block in a.blocks():
            if some.start < p.m:
                first, second = precise_product(block, y)
                r = (self.b[:, some] - first) - second
                squares = squares + length(a.fitted_weights[:, some] ** 0.5 * r) ** 2
                downhill = downhill + sum(
                    precise_product(adjoint(block), p.row_weights[:, some] * r)
                )
                if some.stop > a.fitted:
                    last = slice(max(a.fitted - some.start, 0), None)
                    size = xp.abs(self.b[:, some][:, last]) + xp.abs(block[:, last]) @ xp.abs(y)
                    overall = xp.maximum(xp.abs(y).sum(axis=1, keepdims=True), self.b_norm)
                    allowed = CONSTRAINT_ROUNDINGS * (p.stage.answer_eps * size + _EPS * overall)
                    if p.lo is not None and p.stage.recipe.name == "lapack":  # where rows yield
                        allowed = allowed + ALLOWED_ERROR[False] * overall
                    feasible = feasible & ~(xp.abs(r[:, last]) > allowed).any(axis=1, keepdims=True)
        counts = a.norms > 0
        if p.lo is not None:
            counts = counts & (out != xp.where(downhill > 0, p.hi, p.lo))
        optimality = length(xp.where(counts, downhill / a.norms, 0)) / max(p.n, 1) ** 0.5
        objective = (squares + length(a.damping * y) ** 2) ** 0.5
        return Measured(squares**0.5, objective, optimality, feasible, downhill)

    def refined(self, found: Attempt) -> Attempt:
        """By the seminormal equations, where there is no bound, constraint or far heavier row."""
        xp, factor, x = self.xp, found.factor, found.x
        suits = ~found.meets_a_bound & (factor.basis.stiffness < LARGEST_STIFFNESS)
        suits = suits & (factor.condition * _EPS < CONTRACTION)  # or the steps need not converge
        if self.a.fitted < self.p.m or not bool(suits.any()):
            return found
        floor = None
        for _ in range(LAST_ROUND):
            downhill = factor.triangle.by_step(self.measure(self.to_caller(x)).downhill)
            step = factor.solve(factor.triangle.solve(downhill, adjointed=True), 0 * x)
            x = x + step
            if floor is None:  # the first step is the true error, which the bound may far exceed
                floor = xp.minimum(SPLITTING_GAIN * found.rounding, CONTRACTION * length(step))
            settled = length(step) <= xp.maximum(self.allowed_error(x) / 2, floor)
            if bool((settled | ~suits).all()):
                break
        # What is left is far below the error of any QR in double, which is all that is promised.
        settled &= suits & (self.to_caller(x) == self.within_bounds(self.to_caller(x))).all(
            axis=1, keepdims=True
        )
        return found._replace(
            x=xp.where(settled, x, found.x), rounding=xp.where(settled, 0, found.rounding)
        )

    def certified(self) -> tuple[Attempt, Array]:
        """The minimiser, and whether it is accurate."""
        found, name = self.minimise(), self.p.stage.recipe.name

        def within(rounding: Array) -> Array:
            return rounding + found.undecided <= self.allowed_error(found.x)

        if self.a.fitted < self.p.m:  # the bound does not cover heavy rows
            found = found._replace(rounding=found.rounding + np.inf)
        if name == "lapack" and not bool(within(found.rounding).all()):
            found = self.refined(found)
        accurate = within(found.rounding)
        if name != "householder" and not bool(accurate.all()):
            change = self.distance(found.x, self.minimise(found.factor).x)
            accurate |= within(change / AGREEMENT if name == "extended" else change)
        return found, accurate

    def solve(self) -> Outcome:
        p, xp, stage, precision = self.p, self.xp, self.p.stage, self.p.stage.recipe.name
        found, accurate = self.certified()
        allowed = self.allowed_error(found.x)
        out = self.within_bounds(p.as_answer(self.to_caller(found.x)))
        representable = self.distance(found.x, self.to_common(out)) <= allowed
        residual, objective, optimality, feasible, _ = self.measure(out)
        b_norm = length(self.a.fitted_weights**0.5 * self.b)
        atol, least = p.atol * self.scale, found.residual - found.residual_error
        met = meets_tolerance(p.xp, p.stage, objective, optimality, b_norm, atol)
        converged = met & (accurate & representable) if stage.least_squares else met
        status = xp.where(converged, int(Status.CONVERGED), int(Status.STALLED))
        status[~feasible] = int(Status.INFEASIBLE)
        diverged = ~xp.isfinite(objective)  # x is out of the type's range
        if bool(diverged.any()):
            out = xp.where(diverged, self.within_bounds(xp.zeros(out.shape, out.dtype)), out)
            status[diverged], residual = int(Status.DIVERGED), self.measure(out)[0]
        if precision == "householder" or stage.has_fallback:
            hopeful = (
                meets_tolerance(p.xp, p.stage, least, least, self.b_norm, atol)
                | stage.least_squares
            )
            status[~accurate | ~feasible | (~met & hopeful & (not stage.single))] = HANDED_ON

        factor, finite = found.factor, self.finite
        uncertainty = None
        if stage.uncertainty:
            sigma, dof = deviation(p, found.residual, factor.rank)
            spread = self.to_caller(xp.where(found.meets_a_bound, np.nan, sigma) * self.a.units)
            uncertainty = Uncertainty(sigma / self.scale, dof, factor.inverse_gram(), spread)
        residual = xp.fmin(residual / xp.where(b_norm > 0, b_norm, self.scale), HUGE)
        singular = factor.rank < min(self.a.height, p.n)
        condition = xp.where(found.held_condition > 0, found.held_condition, np.inf)
        if stage.marks_undetermined:
            out = xp.where(factor.basis.determined | (found.held_condition > 0), out, np.nan)
        return Outcome(
            x=xp.where(finite, out, 0),
            status=xp.where(finite, status, int(Status.NONFINITE_INPUT)),
            residual=xp.where(finite, residual, np.nan),
            sweeps=1 + (finite & (status != HANDED_ON)),
            rank=xp.where(finite, factor.rank, -1),
            condition=xp.where(finite, xp.where(singular, condition, factor.condition), np.nan),
            uncertainty=uncertainty,
        )
