"""A tall and a wide system on the Gram route, as in kernels/direct/tall.h and wide.h."""

from __future__ import annotations

import numpy as np

from ...._arrays import Array
from ...._numbers import (
    SPLITTING_GAIN,
    abs2,
    adjoint,
    conj,
    length,
    normaliser,
    peak,
    precise_product,
    two_sum,
    wide,
)
from .cholesky import inverse_factor
from .inputs import Chunk
from .judge import Estimate, needs_misfit
from .refinement import (
    INVERSE_ERROR,
    Conditioning,
    aimed_error,
    knows_next_residual,
    square_in_range,
)


class GramSystem:
    """B is A, or Aᴴ if A is wide, and G = BᴴB + damp² I. `inverse` is that of its factor."""

    is_tall: bool
    g: Array
    step: Array
    r_norm: Array
    size: Array

    def __init__(self, p: Chunk) -> None:
        xp, info = p.xp, np.finfo(p.values.dtype)
        self.p, self.xp, self.source = p, xp, p.source(adjoint=not self.is_tall)
        self.eps, self.single = float(info.eps), info.bits == 32
        self.sum_rounding = self.eps * SPLITTING_GAIN
        identity = xp.eye(self.source.side, dtype=info.dtype)
        gram = (p.damp**2).astype(info.dtype) * identity
        for some, block in self.source.blocks():
            gram = gram + adjoint(block) @ self.weigh(block, some)
            p.monitor.poll()
        self.norms = wide((gram.real * identity).sum(axis=2, keepdims=True)) ** 0.5
        self.inverse = wide(inverse_factor(xp, gram))
        columns, trace = length(self.inverse).swapaxes(1, 2), length(self.norms) ** 2
        inverse_norm, condition = length(columns), length(columns * self.norms)
        known = Conditioning.of_gram(p.stage, inverse_norm, condition, self.eps, self.source.height)
        is_usable = known.is_usable & square_in_range(trace, self.eps)
        is_usable &= square_in_range(inverse_norm**2, self.eps)
        if p.stage.uncertainty:
            is_usable &= known.gives_error_bars(p.stage)
        self.conditioning = known._replace(is_usable=is_usable)
        self.b_norm, self.b_is_zero = length(self.weigh(p.b, power=0.5)), peak(p.b, 1) == 0
        self.x = xp.zeros((len(p.damp), p.n, p.b.shape[2]), p.b.dtype)
        if p.x0 is not None:  # where it does not count, 0 * x0 still shows a NaN in it
            self.x = p.x0 * ((p.damp == 0) & (not self.is_tall))

    def weigh(self, v: Array, rows: slice = slice(None), power: float = 1) -> Array:
        return v if self.p.row_scales is None else self.p.row_weights[:, rows] ** power * v

    def sum_bound(self, v: Array) -> Array:
        return (self.norms * self.xp.abs(v)).sum(axis=1, keepdims=True)

    def is_exact(self) -> Array:
        return self.b_is_zero & (length(self.x) + self.fit_norm == 0)

    def has_size(self) -> Array:
        return square_in_range(length(self.x) ** 2, self.eps) | self.is_exact()

    def step_and_measure(self) -> None:
        raise NotImplementedError

    def estimate(self, turn: int, pending: Array) -> Estimate:
        raise NotImplementedError

    def correct(self, turn: int, pending: Array) -> Estimate:
        self.step = self.xp.where(pending, self.step, 0)
        self.step_and_measure()
        self.solve_for_step()
        estimate = self.estimate(turn, pending)
        return estimate._replace(in_x=self.xp.where(self.is_exact(), 0, estimate.in_x))

    def solve_for_step(self) -> None:
        fit = self.inverse @ self.g
        self.step, self.fit_norm = adjoint(self.inverse) @ fit, length(fit)

    def product(self, a: Array, v: Array) -> tuple[Array, Array]:
        return (a @ v, 0.0) if self.single else precise_product(a, v)

    def one_pass(self, targets: Array, v: Array) -> tuple[Array, Array, Array]:
        """t = targets - B v, and Bᴴt in two parts. For a wide A, t is x."""
        scales, out = normaliser(self.norms), self.xp.empty(targets.shape, v.dtype)
        hi = lo = 0.0
        for some, block in self.source.blocks():
            block = wide(block) * scales.swapaxes(1, 2)
            first, second = self.product(block, v / scales)
            t = (targets[:, some] - first) - second
            out[:, some] = t = t if self.is_tall else self.p.as_answer(t)
            first, second = self.product(adjoint(block), self.weigh(t, some))
            hi, error = two_sum(hi, first)
            lo = lo + (error + second)
        return out, hi / scales, lo / scales


class Tall(GramSystem):
    is_tall = True
    turn: Array
    images: Array

    def solve_for_step(self) -> None:
        p = self.p
        if p.c is None:
            return super().solve_for_step()
        fit = self.inverse @ self.g
        change = self.turn @ (p.d - p.c @ self.x) - self.images @ fit
        fit, self.pull = fit + adjoint(self.images) @ change, length(change)
        self.step, self.fit_norm = adjoint(self.inverse) @ fit, length(fit)

    def covariance(self) -> Array:
        w = (
            self.inverse
            if self.p.c is None
            else self.inverse - adjoint(self.images) @ (self.images @ self.inverse)
        )
        return adjoint(w) @ w

    def gain(self, step: Array) -> Array:
        """By how much the step lowers the squared residual."""
        if self.p.c is None:
            return self.fit_norm**2
        return 2 * (conj(self.g) * step).real.sum(axis=1, keepdims=True) - self.fit_norm**2

    def begin(self) -> None:
        xp, c, self.slope, self.pull = self.xp, self.p.c, 0.0, 0.0
        if c is not None:  # the rows of C Wᴴ, made orthonormal as in kernels/direct/equality.h
            self.turn, self.images = xp.eye(c.shape[1]), c @ adjoint(self.inverse)
            for _ in range(2):
                turn = inverse_factor(xp, self.images @ adjoint(self.images))
                self.turn, self.images = turn @ self.turn, turn @ self.images
            sizes = length(adjoint(c) / self.norms).swapaxes(1, 2)
            self.slope = (xp.abs(self.turn) @ sizes).sum(axis=1, keepdims=True)
        blocks, b = self.source.blocks(), self.p.b
        self.g = sum(adjoint(wide(block)) @ self.weigh(b[:, some], some) for some, block in blocks)

    def step_and_measure(self) -> None:
        p = self.p
        self.x = p.as_answer(self.x + self.step)
        self.size = self.b_norm + self.sum_bound(self.x)
        r, hi, lo = self.one_pass(p.b, self.x)
        self.g, self.r_norm = (hi - p.damp**2 * self.x) + lo, length(self.weigh(r, power=0.5))

    def estimate(self, turn: int, pending: Array) -> Estimate:
        """x takes the step first, where its next residual is known without a further pass."""
        p, xp, stage, known = self.p, self.xp, self.p.stage, self.conditioning
        fit_norm, r_norm, size, step = self.fit_norm, self.r_norm, self.size, self.step
        aim = aimed_error(stage, turn, p.m, p.n, p.c is not None)
        of_residual = self.eps * r_norm + (self.sum_rounding + self.eps * self.slope) * size
        of_gradient = (
            self.sum_rounding * r_norm + self.eps * (1 + self.slope) * p.n**0.5 * self.pull
        )
        in_fit = known.error_in_fit(fit_norm, of_residual, of_gradient)
        self.least_squares = xp.maximum(r_norm**2 - self.gain(step), 0)
        moves = pending & (p.damp == 0) & (not needs_misfit(stage))
        moves &= knows_next_residual(stage, known.contraction, fit_norm, r_norm, size)
        moves &= known.condition * known.contraction * fit_norm <= aim * size
        holds = self.has_size() & (moves | (self.sum_bound(step) <= aim * size))
        if stage.uncertainty and stage.single:
            holds &= known.contraction * fit_norm**2 <= INVERSE_ERROR[True] * self.least_squares
        unmoved = in_fit + known.before_rounding(stage, turn, fit_norm, size)
        in_x = known.inverse_norm * in_fit + xp.where(moves, 0, length(step))
        in_fit = xp.where(moves, in_fit, unmoved)

        x = p.as_answer(xp.where(moves, self.x + step, self.x))
        self.r_norm = xp.where(moves, (r_norm**2 - self.gain(x - self.x)) ** 0.5, r_norm)
        self.x, self.step = x, xp.where(moves, 0, step)
        return Estimate(in_x, length(x), in_fit, r_norm, size, holds, aim)

    def optimality(self, objective: Array) -> Array:
        return (abs2(self.g / self.norms).sum(axis=1, keepdims=True) / self.p.n) ** 0.5


class Wide(GramSystem):
    is_tall = False

    def begin(self) -> None:
        p = self.p
        self.u, self.longest_x = 0 * p.b, 0 * self.b_norm
        self.g = p.b if p.x0 is None else p.b - sum(self.one_pass(self.x, self.u)[1:])

    def step_and_measure(self) -> None:
        self.size, self.u = length(self.x) + self.sum_bound(self.step), self.u + self.step
        self.x, hi, lo = self.one_pass(self.x, -self.step)
        r = (self.p.b - hi) - lo
        self.g, self.r_norm = r - self.p.damp**2 * self.u, length(r)
        self.longest_x = self.xp.maximum(self.longest_x, length(self.x))

    def estimate(self, turn: int, pending: Array) -> Estimate:
        """The next step would move x by ‖fit‖. There is no noise to compare an error with."""
        p, known = self.p, self.conditioning
        of_rounding = (
            known.inverse_norm * self.eps * self.r_norm + p.stage.answer_eps * self.longest_x
        )
        error = known.error_in_fit(self.fit_norm, of_rounding, self.sum_rounding * self.size)
        aim = aimed_error(p.stage, turn, p.n, p.m)
        return Estimate(
            self.fit_norm + error, length(self.x), 0.0, self.r_norm, self.size, self.has_size(), aim
        )

    def optimality(self, objective: Array) -> Array:
        return length(self.g) + self.p.stage.answer_eps * objective
