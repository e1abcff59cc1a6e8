"""The QR factorisation of a batch of matrices, with their ranks and the means to a least norm."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ...._arrays import Array
from ...._headers import constant
from ...._numbers import abs2, adjoint, exponent_of, normaliser, peak, power_of_two
from .columns import ScaledColumns
from .extended import Extended, Number, kept, like, on_parts, root, rounded, scaled, where
from .householder import Householder, LapackHouseholder

EQUILIBRATIONS, PERTURBATION = int(constant("kEquilibrations")), constant("kPerturbation")
LEAST_RCOND = constant("kLeastRcond")


class Factorisation:
    """It carries b (N, m, K) along, so that A can come a block of rows at a time.

    Attributes that describe a matrix have shape (N, 1, 1).
    """

    def __init__(self, a: ScaledColumns, b: Array, perturbed: bool) -> None:
        p, xp = a.p, a.p.xp
        self.a, self.p, self.xp, self.perturbed = a, p, xp, perturbed
        self.new_qr = LapackHouseholder if p.stage.recipe.name == "lapack" else Householder
        in_basis = self._find_basis()

        # Pivoting in the caller's units keeps the error small in those. The basis goes first.
        priority = xp.maximum(a.units[:, :, 0] ** -2, 1e-150)
        b = xp.concatenate([b, xp.zeros((len(b), a.height - p.m, b.shape[2]), b.dtype)], axis=1)
        blocks = ((some, block, b[:, some]) for some, block in a.blocks())
        self.qr, c, self.lost = self._stack(blocks, priority, self._row_factors())
        self.qr.triangularise(priority * in_basis)
        self.complete &= self.qr.steps[:, None, None] == self.rank
        self.triangle = self.qr.triangle(self.qr.steps)
        self.inverse_norm, self.condition = self.triangle.inverse_norms(a.units, a.norms)
        if p.lo is not None:
            self.qr.triangularise(priority)
        self.c = self.qr.apply(c)

    def _row_factors(self) -> Number:
        a, p, xp = self.a, self.p, self.xp
        if p.row_scales is None and a.fitted == p.m:
            return None
        rows, is_extended = xp.arange(a.height)[:, None], p.stage.recipe.name == "extended"
        heavy = np.finfo(float).eps ** -(1 + is_extended)
        w = xp.where(
            (a.fitted <= rows) & (rows < p.m), heavy, xp.where(a.row_weights > 0, a.row_weights, 1)
        )
        return root(Extended(w) if is_extended else w)

    def inverse_gram(self) -> Array:
        """In scaled unknowns, for error bars; NaN where x is not determined."""
        inverse = self.triangle.by_column(rounded(self.triangle.inverse()), self.p.n)
        both = self.determined & self.determined.swapaxes(1, 2)
        return self.xp.where(both, inverse @ adjoint(inverse), np.nan)

    def _lifted(self, v: Array, first_row: int) -> Number:
        if self.p.stage.recipe.name != "extended":
            return v
        if not self.perturbed:
            return Extended(v)
        noise = np.random.default_rng([first_row, v.shape[2]]).uniform(-1, 1, v.shape[1:])
        return Extended(v, v * self.xp.asarray(PERTURBATION * noise))

    def _stack(
        self, blocks: Iterable[tuple[slice, Array, Array]], weights: Array, factors: Number = None
    ) -> tuple[Householder, Number, Array]:
        """A table with the rows' information, b to match, and the dropped squares of b."""
        xp, n = self.xp, self.p.n
        table: Number = None
        lost: Array = 0.0
        for some, block, part in blocks:
            block, part = self._lifted(block, some.start), self._lifted(part, some.start + 1)
            if factors is not None:
                block, part = factors[:, some] * block, factors[:, some] * part
            if table is None:
                table, c = block, part
                continue
            if table.shape[1] > 2 * n and some.start < self.p.m:
                qr = self.new_qr(xp, table)
                qr.triangularise(weights)
                c = qr.apply(c)
                lost = lost + abs2(rounded(c[:, n:])).sum(axis=1, keepdims=True)
                table, c = qr.table[:, :n], c[:, :n]
                self.p.monitor.poll()
            table, c = (
                on_parts(lambda *parts: xp.concatenate(parts, axis=1), *pair)
                for pair in ((table, block), (c, part))
            )
        return self.new_qr(xp, table), c, lost

    def _equilibrate(self) -> tuple[Array, Array]:
        """Rows above the median are scaled down to it, and columns to a largest entry near 1."""
        a, p, xp = self.a, self.p, self.xp
        count = len(a.norms)
        rows, columns = xp.ones((count, a.height, 1)), xp.ones((count, 1, p.n))
        for _ in range(EQUILIBRATIONS if p.m else 0):
            sizes = xp.concatenate([peak(block * columns, 2) for _, block in a.blocks()], axis=1)
            sizes = (sizes * rows)[:, : p.m, 0]
            middle = xp.minimum((sizes > 0).sum(axis=1) // 2, p.m - 1)
            median = -xp.sort(-sizes, axis=1)[xp.arange(count), middle][:, None]
            excess = xp.where(sizes > median, exponent_of(sizes) - exponent_of(median), 0)
            rows[:, : p.m, 0] *= power_of_two(-excess)
            peaks = [peak(block * rows[:, some], 1) for some, block in a.blocks()]
            columns = normaliser(peak(xp.concatenate(peaks, axis=1), 1))
        return rows, columns

    def _find_basis(self) -> Array:
        a, p, xp = self.a, self.p, self.xp
        rows, columns = self._equilibrate()
        self.stiffness = xp.maximum(peak(1 / rows, 1), 1)

        def blocks() -> Iterable[tuple[slice, Array, Array]]:
            return ((s, block * rows[:, s] * columns, block[:, :, :0]) for s, block in a.blocks())

        squares = sum(abs2(block).sum(axis=1) for _, block, _ in blocks())
        weights = xp.where(squares > 0, 1 / squares, 0)
        qr = self._stack(blocks(), weights)[0]
        qr.triangularise(weights, p.stage.rcond**2)
        self.rank, self.basis = qr.steps[:, None, None], qr.triangle(qr.steps)
        self.complete, self.dual = self.rank >= 0, None
        in_basis = self.basis.by_column(xp.ones(self.basis.used.shape), p.n) > 0
        self.determined = in_basis
        if bool((self.rank < p.n).any()):
            own = self.basis.used & (self.basis.order[:, :, None] == xp.arange(p.n))
            y = where(in_basis.swapaxes(1, 2), own.astype(p.b.dtype), self.basis.solve(qr.table))
            needed = peak(xp.where(own, 0, rounded(y)), 2) > max(p.stage.rcond, LEAST_RCOND) ** 0.5
            self.determined = in_basis & (self.basis.by_column(needed * 1.0, p.n) == 0)
            y = scaled(y, self.basis.by_step(columns.swapaxes(1, 2)) / columns)
            self.dual = self.new_qr(xp, scaled(on_parts(adjoint, y), 1 / a.units))
            self.dual.triangularise(xp.ones(1))
            self.complete = self.dual.steps[:, None, None] == self.rank
        return in_basis[:, :, 0]

    def norm_from(self, first: Array) -> Array:
        """The norm of Qᴴb from that row on."""
        squares = self.xp.where(self.qr.rows >= first, abs2(rounded(self.c)), 0)
        return (squares.sum(axis=1, keepdims=True) + self.lost) ** 0.5

    def solve(self, x0: Array) -> Number:
        """The minimiser that is nearest to x0. Both are in common units."""
        z = self.triangle.by_column(self.triangle.solve(self.c), self.p.n)
        unique = scaled(z, self.a.units)
        if self.dual is None:
            return unique
        triangle = self.dual.triangle(self.dual.steps)
        fixed = triangle.solve(triangle.by_step(self.basis.by_step(z)), adjointed=True)
        x = kept(self.dual.below(), self.dual.apply(like(z, x0)))
        size = fixed.shape[1]
        x[:, :size] = x[:, :size] + fixed
        return where(self.rank < self.p.n, self.dual.unapply(x), unique)
