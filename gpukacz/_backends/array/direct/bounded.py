"""The first stage for bounds, as in kernels/direct/bounded.h."""

from __future__ import annotations

import numpy as np

from ...._arrays import Array
from ...._headers import constant
from ...._numbers import SPLITTING_GAIN, length, normaliser, precise_product, row_squares
from .bounded_search import EQUALITY_SLACK, BoundedSearch, times
from .cholesky import inverse_factor
from .columns import ScaledColumns
from .inputs import Chunk
from .judge import Estimate, judge, relative_error
from .outcome import Outcome, Uncertainty, deviation
from .rank import Basis
from .refinement import CONTRACTION, Conditioning, refine, square_in_range

_EPS = float(np.finfo(float).eps)
BLOCK_COLUMNS, BORDERING_MARGIN = 64, constant("kBorderingMargin")


class BoundedSolver:
    def __init__(self, p: Chunk) -> None:
        xp, a = p.xp, ScaledColumns(p)
        self.p, self.xp, self.a = p, xp, a
        self.b, self.scales = (
            xp.where(a.finite, p.b * a.row_scales, np.nan),
            p.by_chain(a.units * normaliser(a.largest)),
        )
        self.b = xp.concatenate(
            [self.b, xp.zeros((len(self.b), a.height - p.m, self.b.shape[2]))], axis=1
        )
        gram, targets, c = 0.0, 0.0, xp.zeros((len(a.norms), 0, p.n))
        for some, block in a.blocks():
            weighted = (a.row_weights[:, some] * block).swapaxes(1, 2)
            gram, targets = gram + weighted @ block, targets + weighted @ self.b[:, some]
            c = block if a.fitted <= some.start < p.m else c
        bounds = [-np.inf, np.inf] if p.lo is None else [p.by_chain(p.lo), p.by_chain(p.hi)]
        lo, hi = (bound / self.scales for bound in bounds)
        wanted, capacity = p.by_chain(self.b[:, a.fitted : p.m]), min(p.n, a.height)
        self.search = BoundedSearch(xp, gram, c, p.by_chain(targets), wanted, (lo, hi), capacity)
        self.b_norm = p.by_chain(length(a.fitted_weights**0.5 * self.b[:, : p.m]))[:, 0]

        columns = (
            length(inverse_factor(xp, gram)).swapaxes(1, 2) if p.n <= a.height else np.nan * a.norms
        )
        self.whole = self.conditioning(
            row_squares(p.by_chain(columns) * self.scales) ** 0.5,
            p.by_chain(length(columns * a.norms))[:, 0],
        )
        self.is_full = self.whole.is_usable
        self.is_held = self.is_full & False  # some bound is active

    def conditioning(self, inverse_norm: Array, condition: Array) -> Conditioning:
        return Conditioning.of_gram(self.p.stage, inverse_norm, condition, _EPS, self.p.m)

    def measure(self, y: Array) -> tuple[Array, Array, Array, Array]:
        """The norms of the residual without and with the damping; d - C y; and the gradient."""
        p, a, own = self.p, self.a, self.p.by_matrix(y)
        fitted, whole, gradient, missed = 0.0, 0.0, 0.0, self.b[:, :0]
        for some, block in a.blocks():
            first, second = precise_product(block, own)
            r = (self.b[:, some] - first) - second
            if a.fitted <= some.start < p.m:
                missed, r = r, r + p.by_matrix(self.search.multipliers)
            squares = length(a.row_weights[:, some] ** 0.5 * r) ** 2
            fitted, whole = fitted + squares * (some.start < a.fitted), whole + squares
            gradient = gradient + sum(
                precise_product(block.swapaxes(1, 2), a.row_weights[:, some] * r)
            )
        return (
            p.by_chain(fitted)[:, 0] ** 0.5,
            p.by_chain(whole)[:, 0] ** 0.5,
            p.by_chain(missed),
            p.by_chain(gradient),
        )

    def correct(self, _: int, pending: Array) -> Estimate:
        """Takes a step on the free columns, and bounds the distance from the minimiser after it."""
        xp, search, factor = self.xp, self.search, self.search.factor
        _, pull, missed, gradient = self.measure(search.y)
        step, size = (
            search.newton_step(gradient, missed),
            self.b_norm + (search.norms * xp.abs(search.y)).sum(axis=1),
        )
        of_residual, of_gradient = _EPS * (pull + SPLITTING_GAIN * size), _EPS * pull
        slope = (2 * missed.shape[1] ** 0.5 * step.slope)[:, None]
        gradient = (
            gradient - times(search.gram, step.y) + times(search.c.swapaxes(1, 2), step.multipliers)
        )
        y = xp.clip(search.y + step.y, search.lo, search.hi)
        excess = ((search.norms + slope) * xp.abs(search.y + step.y - y)).sum(axis=1)
        search.y = xp.where(pending[:, None], y, search.y)
        search.multipliers = search.multipliers + step.multipliers

        free = self.conditioning(
            factor.inverse_norm(self.scales), factor.inverse_norm(search.norms)
        )
        magnified = BORDERING_MARGIN * (1 + step.slope**2) * step.fit_norm
        energy = free.error_in_fit(magnified, (1 + step.slope) * of_residual, of_gradient)
        energy += EQUALITY_SLACK * step.slope**2 * step.fit_norm + excess
        gain = (
            search.inward(gradient)
            + (search.norms + slope) * energy[:, None]
            + search.norms * of_gradient[:, None]
        )
        may_move = ~factor.is_free() & (search.lo < search.hi)
        undecided = may_move & ~(gain < 0)
        inward = row_squares(xp.where(undecided, gain / search.norms, 0)) ** 0.5
        # With no free column, a missed constraint would not show in the bound for those.
        needs_all = undecided.any(axis=1) | ((free.condition == 0) & bool(missed.shape[1]))
        of_all = energy + xp.where(self.is_full, self.whole.condition * inward, np.nan)
        in_fit = xp.where(free.is_usable, xp.where(needs_all, of_all, energy), np.nan)
        in_x = xp.where(needs_all, self.whole.inverse_norm, free.inverse_norm) * in_fit
        self.is_held = xp.where(pending, (may_move & (gain < 0)).any(axis=1), self.is_held)
        x_squares = row_squares(self.scales * search.y)
        holds = square_in_range(x_squares, self.p.stage.answer_eps) | (search.y == 0).all(axis=1)
        # A constraint that the free columns can hardly move yields to the slack, and stays missed.
        holds &= EQUALITY_SLACK * step.slope**2 < CONTRACTION
        return Estimate(in_x, x_squares**0.5, in_fit, pull, size, holds)

    def solve(self) -> Outcome:
        p, xp, search, stage = self.p, self.xp, self.search, self.p.stage
        if p.x0 is not None:
            search.begin(p.by_chain(p.x0) / self.scales)
        elif p.n > BLOCK_COLUMNS and bool(self.is_full.all()):
            search.begin(search.pivot_in_blocks())
        search.run(self.b_norm, p.monitor)
        search.factor.restart(search.factor.is_free())
        usable = square_in_range(self.b_norm**2, _EPS) | (p.by_chain(self.b) == 0).all(axis=1)
        usable &= p.by_chain(square_in_range(self.a.largest**2, _EPS))[:, 0]
        if p.x0 is not None:
            usable &= xp.isfinite(p.by_chain(p.x0)).all(axis=1)
        accepted, estimate, _ = refine(stage, self.correct, usable)

        def each(v: Array) -> Array:
            return p.by_matrix(v[:, None])

        x, rank = p.as_answer(self.scales * search.y), p.n + 0 * each(accepted)
        if bool((accepted & ~self.is_full).any()):
            rank = xp.where(each(self.is_full), p.n, Basis(self.a).rank)
        residual, uncertainty = self.measure(x / self.scales)[0], None
        if stage.uncertainty:  # with an active bound there are no error bars
            sigma, dof = deviation(p, each(self.measure(search.y)[0]), rank)
            accepted, nothing = accepted & self.is_held, xp.full((1, p.n, p.n), np.nan)
            uncertainty = Uncertainty(sigma, dof, nothing, nothing[:, :, :1])
        held_condition = xp.maximum(search.factor.inverse_norm(search.norms), 1)
        return Outcome(
            x=p.by_matrix(x),
            status=each(judge(stage, accepted, None)),
            residual=each(residual / xp.where(self.b_norm > 0, self.b_norm, 1)),
            sweeps=each(accepted + 2),
            rank=rank,
            condition=each(xp.where(self.is_full, self.whole.condition, held_condition)),
            error=each(relative_error(stage, estimate.in_x, estimate.x_norm)),
            uncertainty=uncertainty,
        )
