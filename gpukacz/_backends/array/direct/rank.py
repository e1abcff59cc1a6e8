"""The one rank decision in array code, as in kernels/direct/factorisation.h."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ...._arrays import Array
from ...._headers import constant
from ...._numbers import abs2, adjoint, exponent_of, normaliser, peak, power_of_two, precise_product
from .columns import ScaledColumns
from .extended import Extended, Number, on_parts, rounded, scaled, where
from .householder import Householder, LapackHouseholder
from .judge import is_null_vector_noise

EQUILIBRATIONS = int(constant("kEquilibrations"))
_EPS = float(np.finfo(float).eps)

Blocks = Iterable[tuple[slice, Number, Number]]  # some rows of a matrix, and of its b
Lift = Callable[[Array, int], Number]  # takes rows, from that one on, to the working precision


def stacked_qr(
    a: ScaledColumns, blocks: Blocks, weights: Array
) -> tuple[Householder, Number, Array]:
    """A table with the rows' information, b to match, and the dropped squares of b."""
    p, xp, n = a.p, a.p.xp, a.p.n
    table: Number = None
    lost: Array = 0.0
    for some, block, part in blocks:
        if table is None:
            table, c = block, part
            continue
        if table.shape[1] > 2 * n and some.start < a.fitted:
            qr = new_qr(a, table)
            qr.triangularise(weights)
            c = qr.apply(c)
            lost = lost + abs2(rounded(c[:, n:])).sum(axis=1, keepdims=True)
            table, c = qr.table[:, :n], c[:, :n]
            p.monitor.poll()
        table, c = (
            on_parts(lambda *parts: xp.concatenate(parts, axis=1), *pair)
            for pair in ((table, block), (c, part))
        )
    return new_qr(a, table), c, lost


def new_qr(a: ScaledColumns, table: Number) -> Householder:
    in_lapack = a.p.stage.recipe.name not in ("householder", "extended")
    return (LapackHouseholder if in_lapack else Householder)(a.p.xp, table)


def _median(xp: Any, sizes: Array) -> Array:
    """Of each member's entries other than 0."""
    middle = xp.minimum((sizes > 0).sum(axis=1) // 2, sizes.shape[1] - 1)
    return -xp.sort(-sizes, axis=1)[xp.arange(len(sizes)), middle][:, None]


class Basis:
    """The rank, the columns that span the others, and the means to give x the least norm.

    Attributes that describe a matrix have shape (N, 1, 1).
    """

    def __init__(self, a: ScaledColumns, lifted: Lift = lambda v, _: v) -> None:
        p, xp = a.p, a.p.xp
        self.a = a
        self.rows, self.columns = self._equilibrate()
        self.stiffness = xp.maximum(peak(1 / self.rows, 1) * peak(self.rows, 1), 1)
        qr = self._pivoted(lifted)
        self.rank, self.triangle = qr.steps[:, None, None], qr.triangle(qr.steps)
        self.complete, self.dual = self.rank >= 0, None
        self.condition = self.largest = 1.0  # of the basis; and the largest entry of a null vector
        self.determined = self.members = (
            self.triangle.by_column(xp.ones(self.triangle.used.shape), p.n) > 0
        )
        if not bool((self.rank < p.n).any()):
            return
        own = self.triangle.used & (self.triangle.order[:, :, None] == xp.arange(p.n))
        y = where(self.members.swapaxes(1, 2), own.astype(p.b.dtype), self.triangle.solve(qr.table))
        (self.condition,) = self.triangle.inverse_norms(self.norms)
        entries = peak(xp.where(own, 0, rounded(y)), 2)
        self.largest = xp.maximum(peak(entries, 1), 1)
        needed = ~is_null_vector_noise(p.stage.rcond, entries, self.condition)
        self.determined = self.members & (self.triangle.by_column(needed * 1.0, p.n) == 0)
        y = scaled(y, self.triangle.by_step(self.columns.swapaxes(1, 2)) / self.columns)
        self.dual = new_qr(a, scaled(on_parts(adjoint, y), 1 / a.units))
        self.dual.triangularise(xp.ones(1))
        self.complete = self.dual.steps[:, None, None] == self.rank

    def _equilibrate(self) -> tuple[Array, Array]:
        """Light rows get the median weight, large ones the median size, and columns a size of 1."""
        a, p, xp = self.a, self.a.p, self.a.p.xp
        rows, columns = xp.ones((len(a.norms), a.height, 1)), xp.ones((len(a.norms), 1, p.n))

        def for_columns() -> Array:
            peaks = [peak(block * rows[:, some], 1) for some, block in a.blocks()]
            return normaliser(peak(xp.concatenate(peaks, axis=1), 1))

        if p.row_scales is not None and a.fitted:
            scales = p.row_scales[:, : a.fitted, 0]
            lift = xp.clip(exponent_of(_median(xp, scales)) - exponent_of(scales), 0, 500)
            rows[:, : a.fitted, 0] *= power_of_two(lift * (scales > 0))
            columns = for_columns()
        for _ in range(EQUILIBRATIONS if p.m else 0):
            sizes = xp.concatenate([peak(block * columns, 2) for _, block in a.blocks()], axis=1)
            sizes = (sizes * rows)[:, : p.m, 0]
            median = _median(xp, sizes)
            excess = xp.where(sizes > median, exponent_of(sizes) - exponent_of(median), 0)
            if not bool(excess.any()):
                break
            rows[:, : p.m, 0] *= power_of_two(-excess)
            columns = for_columns()
        return rows, columns

    def _blocks(self, lifted: Lift, change: Callable[[Array], Array] = lambda v: v) -> Blocks:
        for some, block in self.a.blocks():
            block = lifted(change(block * self.rows[:, some] * self.columns), some.start)
            yield some, block, block[:, :, :0]

    def _pivoted(self, lifted: Lift) -> Householder:
        a, xp, n, rcond = self.a, self.a.p.xp, self.a.p.n, self.a.p.stage.rcond
        squares: Array = sum(
            abs2(rounded(block)).sum(axis=1) for _, block, _ in self._blocks(lifted)
        )
        self.norms, weights = squares[:, :, None] ** 0.5, xp.where(squares > 0, 1 / squares, 0)
        qr = stacked_qr(a, self._blocks(lifted), weights)[0]
        # No later stage looks at LAPACK's pivots again, and their rounding grows with the rows.
        is_last = isinstance(qr, LapackHouseholder)
        qr.triangularise(weights, max(rcond, is_last * _EPS * a.height) ** 2)
        if not is_last or isinstance(qr.table, Extended) or not bool((qr.steps < n).any()):
            return qr

        # So the other columns are judged by what a precise product leaves of them.
        triangle = qr.triangle(qr.steps)
        is_clear = triangle.by_column(xp.ones(triangle.used.shape), n).swapaxes(1, 2) > 0
        parts = xp.where(is_clear, 0, triangle.by_column(triangle.solve(qr.table), n))

        def remainders(block: Array) -> Array:
            first, second = precise_product(block, parts)
            return (block - first) - second

        qr = stacked_qr(a, self._blocks(lifted, remainders), weights)[0]
        qr.triangularise(weights * is_clear[:, 0])
        qr.triangularise(weights, rcond**2)
        qr.table = qr.table + qr.table @ parts
        return qr
