"""Bounds, by the active set of Lawson and Hanson. Each chain has a table of its own, and K = 1."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._arrays import Array
from ...._headers import constant
from ...._numbers import HUGE, abs2, adjoint
from .extended import Number, inverse, kept, like, on_parts, rounded, where
from .factorisation import Factorisation
from .householder import Householder

RANK_ROUNDINGS, DEPENDENT_NOISE = constant("kRankRoundings"), constant("kDependentNoise")
CHANGES_PER_COLUMN, BELOW_WEAKEST = int(constant("kChangesPerColumn")), constant("kBelowWeakest")


class Sensitivity(NamedTuple):
    """What an error bound needs to know about a solution."""

    inverse_norm: Array
    condition: Array
    size: Array
    residual: Array
    undecided: Array
    is_unique: Array
    constraint_slope: Array


class ActiveSet:
    """The chains advance together. In each round one takes a step of its QR factorisation, if a
    free column still lacks it; or moves towards the minimiser; or frees a column."""

    def __init__(
        self,
        full: Factorisation,
        start: Array,
        bounds: tuple[Array, Array],
        b_norm: Array,
        noise: float,
    ) -> None:
        p, a, xp = full.p, full.a, full.xp
        self.p, self.xp, self.noise, self.full = p, xp, noise, full
        rows = min(full.qr.height, p.n)
        self.lo, self.hi, self.b_norm = map(self.apart, (*bounds, b_norm))
        self.norms, self.units, self.rank = map(self.apart, (a.norms, a.units, full.rank))
        self.unreachable = self.apart(full.norm_from(rows))
        self.rounding = xp.minimum(
            RANK_ROUNDINGS * p.n**0.5 * np.finfo(float).eps / self.apart(full.basis.stiffness),
            BELOW_WEAKEST / xp.maximum(self.apart(full.condition), 1),
        )
        self.dependent = xp.maximum(self.rounding, DEPENDENT_NOISE * noise)
        table = full.qr.table[:, :rows][xp.arange(p.chains) % len(a.norms)]
        self.qr, self.y = (
            Householder(xp, table),
            like(table, self.apart(start)),
        )
        self.c = self.apart(full.c[:, :rows]) - table @ self.y
        self.free, self.size = self.norms < 0, 0 * self.b_norm

    def apart(self, v: Number) -> Number:
        return on_parts(lambda part: self.p.by_chain(part)[:, :, None], v)

    def together(self, v: Number) -> Number:
        return on_parts(lambda part: self.p.by_matrix(part[:, :, 0]), v)

    def measure(self) -> None:
        xp, qr, y = self.xp, self.qr, rounded(self.y)
        gradient = rounded(on_parts(adjoint, qr.table) @ kept(qr.below(), self.c))
        up, down = xp.where(y < self.hi, gradient, -HUGE), xp.where(y > self.lo, -gradient, -HUGE)
        self.inward, self.remaining = xp.maximum(up, down), qr.remaining()[:, :, None]
        self.independent = self.remaining > (self.dependent * self.norms) ** 2
        reach = (self.norms * xp.abs(y)).sum(axis=1, keepdims=True)
        self.size = xp.maximum(self.size, self.b_norm + reach)
        squares = abs2(rounded(self.c)).sum(axis=1, keepdims=True)
        self.residual = (self.unreachable**2 + squares) ** 0.5

    def doubt(self, growth: Array) -> Array:
        """The rounding error in each column's gradient."""
        of_column = growth * self.norms * (self.residual + self.noise * self.size)
        return self.noise * (of_column + self.remaining**0.5 * self.size)

    def descend(self, active: Array) -> Array:
        """Moves towards the minimiser on the free columns. Returns who met a bound on the way."""
        xp, qr, n = self.xp, self.qr, self.p.n
        triangle = qr.triangle(xp.where(active, qr.steps, 0))
        step = triangle.by_column(triangle.solve(self.c), n)
        length = rounded(step)
        bound = xp.where(length > 0, self.hi, self.lo)
        room = -(self.y - xp.where(xp.isfinite(bound), bound, 0))
        fits = xp.where(xp.isfinite(bound), rounded(room), bound)
        blocked = xp.where(length > 0, length > fits, (length < 0) & (length < fits))
        scores = xp.where(blocked, xp.where(fits * length > 0, length / fits, HUGE), 0)[:, :, 0]
        column, stops = scores.argmax(axis=1), scores.max(axis=1) > 0
        share = kept(scores[:, :, None] < HUGE, room * inverse(step))[qr.members, column][:, None]
        share = where(stops[:, None, None], share, active[:, None, None] * 1.0)
        fixed = stops[:, None, None] & (xp.arange(n)[:, None] == column[:, None, None])
        self.y = where(fixed, bound, self.y + share * step)
        self.c = where(qr.below(), self.c, self.c - share * self.c)
        self.free &= ~fixed
        position = ((qr.order == column[:, None]) * 1).argmax(axis=1)
        qr.steps = xp.where(stops, position, qr.steps)
        return stops

    def minimise(self) -> tuple[Number, Sensitivity]:
        """The minimiser in scaled unknowns. Both results are arranged by matrix again."""
        xp, qr, n = self.xp, self.qr, self.p.n
        moving, changes = qr.steps < 0, 0 * qr.steps
        while True:
            self.measure()
            triangle = qr.triangle(qr.steps)
            lacking = self.free & ~(triangle.by_column(xp.ones(triangle.used.shape), n) > 0)
            enters = ~self.free & self.independent & (self.inward > self.doubt(1))
            enters &= (~moving & (changes <= CHANGES_PER_COLUMN * n))[:, None, None]
            scores = xp.where(enters, (self.inward / self.norms) ** 2, lacking * 1.0)[:, :, 0]
            if (
                not n
                or not qr.height
                or not bool(((active := scores.max(axis=1) > 0) | moving).any())
            ):
                break
            column = scores.argmax(axis=1)
            self.free[qr.members[active], column[active], 0] = True
            self.c = qr.eliminate(column, active).apply(self.c)
            changes, moving = changes + (active & ~moving), moving | active
            ready = moving & (qr.steps == self.free.sum(axis=(1, 2)))
            moving &= ~ready | self.descend(ready)
            self.p.monitor.poll()

        inverse_norm, condition = triangle.inverse_norms(self.units, self.norms)
        gain = xp.maximum(self.inward + self.doubt(1 + condition), 0)
        moves = gain / self.remaining * (self.units + inverse_norm * self.norms)
        # Heavy rows can make a column look dependent that is not.
        may_hide = (self.dependent > self.rounding) & (qr.steps[:, None, None] < self.rank)
        moves = xp.where(self.independent, moves, HUGE * may_hide)
        settled = self.free | (self.norms == 0) | (self.lo == self.hi)
        undecided = xp.where(settled, 0, moves).sum(axis=1, keepdims=True)
        undecided[changes > CHANGES_PER_COLUMN * n] = HUGE
        is_held = self.free | (self.lo == self.hi) | (self.inward + self.doubt(1 + condition) < 0)
        found = (
            inverse_norm,
            condition,
            self.size,
            self.residual,
            undecided,
            is_held.all(axis=1, keepdims=True),
            self.full.slope_of(triangle, self.apart(self.full.constraint_weights)),
        )
        return self.together(self.y), Sensitivity(*map(self.together, found))
