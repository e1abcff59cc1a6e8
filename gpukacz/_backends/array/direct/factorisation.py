"""The QR factorisation of a batch of matrices, with their ranks and the means to a least norm."""

from __future__ import annotations

import numpy as np

from ...._arrays import Array
from ...._headers import constant
from ...._numbers import SPLITTING_GAIN, abs2, adjoint, length, peak
from .columns import ScaledColumns
from .extended import Extended, Number, kept, like, root, rounded, scaled, where
from .householder import Triangle
from .rank import Basis, Blocks, stacked_qr

PERTURBATION, AGREEMENT = constant("kPerturbation"), constant("kAgreement")
BACKWARD_ERROR = constant("kBackwardError")
_EPS = float(np.finfo(float).eps)


class Factorisation:
    """It carries b (N, m, K) along, so that A can come a block of rows at a time.

    Attributes that describe a matrix have shape (N, 1, 1). A `perturbed` one, which checks another
    in extended precision, changes the data a little.
    """

    def __init__(self, a: ScaledColumns, b: Array, perturbed: bool = False) -> None:
        p, xp = a.p, a.p.xp
        self.a, self.p, self.xp, self.perturbed = a, p, xp, perturbed
        self.is_extended = p.stage.recipe.name == "extended"
        self.basis = Basis(a, self._lifted)
        self.rank = self.basis.rank

        # Pivoting in the caller's units keeps the error small in those, unless constraints are
        # eliminated by it. The basis goes first.
        priority = xp.maximum(
            a.units[:, :, 0] ** (-2 if a.fitted == p.m or self.is_extended else 0), 1e-150
        )
        b = xp.concatenate([b, xp.zeros((len(b), a.height - p.m, b.shape[2]), b.dtype)], axis=1)
        self.qr, c, self.lost = stacked_qr(a, self._blocks(b), priority)
        self.qr.triangularise(priority * self.basis.members[:, :, 0])
        self.complete = self.basis.complete & (self.qr.steps[:, None, None] == self.rank)
        self.triangle = self.qr.triangle(self.qr.steps)
        self.inverse_norm, self.condition = self.triangle.inverse_norms(a.units, a.norms)
        self.constraint_weights = a.row_weights[:, a.fitted : p.m]
        self.constraint_slope = self.slope_of(self.triangle, self.constraint_weights)
        if p.lo is not None:
            self.qr.triangularise(priority)
        self.c = self.qr.apply(c)

    @property
    def heavy(self) -> float:
        """The weight of a constraint. An active set could not see past a larger one.

        The perturbed weight differs, so that the comparison shows how far the constraints yield.
        """
        weight = _EPS ** -((1 + self.is_extended) * (1 + (self.p.lo is None)))
        return weight * (1 + 2 * AGREEMENT) if self.perturbed else weight

    def _blocks(self, b: Array) -> Blocks:
        a, p, xp = self.a, self.p, self.xp
        rows, w = xp.arange(a.height)[:, None], xp.where(a.row_weights > 0, a.row_weights, 1)
        w = xp.where((a.fitted <= rows) & (rows < p.m), self.heavy, w)
        factors = root(Extended(w) if self.is_extended else w)
        for some, block in a.blocks():
            block, part = self._lifted(block, some.start), self._lifted(b[:, some], some.start + 1)
            if p.row_scales is not None or a.fitted < p.m:
                block, part = factors[:, some] * block, factors[:, some] * part
            yield some, block, part

    def inverse_gram(self) -> Array:
        """In scaled unknowns, for error bars; NaN where x is not determined."""
        inverse = self.triangle.by_column(rounded(self.triangle.inverse()), self.p.n)
        both = self.basis.determined & self.basis.determined.swapaxes(1, 2)
        return self.xp.where(both, inverse @ adjoint(inverse), np.nan)

    def _lifted(self, v: Array, first_row: int) -> Number:
        if not self.perturbed:
            return Extended(v) if self.is_extended else v
        noise = np.random.default_rng([first_row, v.shape[2]]).uniform(-1, 1, v.shape[1:])
        return Extended(v, PERTURBATION * v * self.xp.asarray(noise))

    def slope_of(self, triangle: Triangle, weights: Array) -> Array:
        """By how much small pivots of C magnify an error. `weights` are those of C's rows."""
        xp, count = self.xp, (weights != 0).sum(axis=1, keepdims=True)
        steps = xp.arange(triangle.order.shape[1])
        pivots = xp.abs(rounded(triangle.entries)[:, steps, steps])[:, :, None]
        inverse_pivot = peak(xp.where(triangle.used & (steps[:, None] < count), 1 / pivots, 0), 1)
        # A constraint that found no pivot of its own is not enforced.
        has_pivots = triangle.used.sum(axis=1, keepdims=True) >= count
        return xp.where(has_pivots, 1 + count * inverse_pivot * self.heavy**0.5, np.inf)

    def drift(self, moved: Array) -> Array:
        """A bound on the part of x − x0 that lies in the null space, where no residual shows it.

        Each null vector is 1 in a column outside the basis, and its other entries were refined.
        """
        xp, basis, n = self.xp, self.basis, self.p.n
        units = self.a.units * basis.columns.swapaxes(1, 2)
        shortest = 1 / peak(xp.where(basis.members, 0, 1 / units), 1)
        blur = _EPS * (BACKWARD_ERROR * n + SPLITTING_GAIN * self.a.height**0.5 * basis.condition)
        return xp.where(self.rank < n, blur * basis.largest * length(units * moved) / shortest, 0)

    def norm_from(self, first: Array) -> Array:
        """The norm of Qᴴb from that row on."""
        squares = self.xp.where(self.qr.rows >= first, abs2(rounded(self.c)), 0)
        return (squares.sum(axis=1, keepdims=True) + self.lost) ** 0.5

    def solve(self, c: Number, x0: Array) -> Number:
        """The minimiser that is nearest to x0, from c = Qᴴb. Both are in common units."""
        dual = self.basis.dual
        z = self.triangle.by_column(self.triangle.solve(c), self.p.n)
        unique = scaled(z, self.a.units)
        if dual is None:
            return unique
        triangle = dual.triangle(dual.steps)
        fixed = triangle.solve(triangle.by_step(self.basis.triangle.by_step(z)), adjointed=True)
        x = kept(dual.below(), dual.apply(like(z, x0)))
        size = fixed.shape[1]
        x[:, :size] = x[:, :size] + fixed
        return where(self.rank < self.p.n, dual.unapply(x), unique)
