"""Refinement of a tall and of a wide system, as in kernels/direct/tall.h and wide.h."""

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
from .certificate import (
    INVERSE_ERROR,
    Conditioning,
    error_limit,
    knows_next_residual,
    square_in_range,
)
from .cholesky import inverse_factor
from .inputs import Chunk


class Refinement:
    """B is A, or Aᴴ if A is wide, and G = BᴴB + damp² I. `inverse` is that of its factor."""

    is_tall: bool
    g: Array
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
        self.conditioning = Conditioning.of(
            p.stage,
            self.eps,
            length(columns),
            length(columns * self.norms),
            trace,
            self.source.height,
        )
        self.b_norm, self.b_is_zero = length(self.weigh(p.b, power=0.5)), peak(p.b, 1) == 0
        self.x = xp.zeros((len(p.damp), p.n, p.b.shape[2]), p.b.dtype)
        if p.x0 is not None:  # where it does not count, 0 * x0 still shows a NaN in it
            self.x = p.x0 * ((p.damp == 0) & ~self.b_is_zero & (not self.is_tall))

    def weigh(self, v: Array, rows: slice = slice(None), power: float = 1) -> Array:
        return v if self.p.row_scales is None else self.p.row_weights[:, rows] ** power * v

    def sum_bound(self, v: Array) -> Array:
        return (self.norms * self.xp.abs(v)).sum(axis=1, keepdims=True)

    def has_size(self) -> Array:
        return square_in_range(length(self.x) ** 2, self.eps)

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


class Tall(Refinement):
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

    def certify(self, turn: int) -> Array:
        p, stage, known, x_norm = self.p, self.p.stage, self.conditioning, length(self.x)
        fit_norm, r_norm, size = self.fit_norm, self.r_norm, self.size
        limit = error_limit(stage, turn, p.m, p.n, p.c is not None)
        of_residual = self.eps * r_norm + (self.sum_rounding + self.eps * self.slope) * size
        of_gradient = (
            self.sum_rounding * r_norm + self.eps * (1 + self.slope) * p.n**0.5 * self.pull
        )
        error = known.inverse_norm * known.error_in_fit(fit_norm, of_residual, of_gradient)
        self.least_squares = self.xp.maximum(r_norm**2 - self.gain(self.step), 0)
        accurate = (length(self.step) + error <= limit * x_norm) & (
            self.sum_bound(self.step) <= limit * size
        )
        if stage.least_squares and stage.default_rtol:
            steps = knows_next_residual(stage, known.contraction, fit_norm, r_norm, size)
            steps &= (error <= limit * x_norm) & (p.damp == 0)
            steps &= known.condition * known.contraction * fit_norm <= limit * size
            x, accurate = p.as_answer(self.x + steps * self.step), accurate | steps
            self.r_norm = self.xp.where(steps, (r_norm**2 - self.gain(x - self.x)) ** 0.5, r_norm)
            self.x = x
        if stage.uncertainty and stage.single:
            accurate &= known.contraction * fit_norm**2 <= INVERSE_ERROR[True] * self.least_squares
        return accurate & self.has_size()

    def optimality(self, objective: Array) -> Array:
        return (abs2(self.g / self.norms).sum(axis=1, keepdims=True) / self.p.n) ** 0.5


class Wide(Refinement):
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

    def certify(self, turn: int) -> Array:
        p, known = self.p, self.conditioning
        of_rounding = (
            known.inverse_norm * self.eps * self.r_norm + p.stage.answer_eps * self.longest_x
        )
        error = known.error_in_fit(self.fit_norm, of_rounding, self.sum_rounding * self.size)
        limit = error_limit(p.stage, turn, p.n, p.m)
        return (self.fit_norm + error <= limit * length(self.x)) & self.has_size()

    def optimality(self, objective: Array) -> Array:
        return length(self.g) + self.p.stage.answer_eps * objective
