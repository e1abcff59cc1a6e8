"""Householder's QR with row and column pivoting, over a batch of tables (N, height, width)."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...._arrays import Array, module_of, to_numpy
from ...._numbers import abs2, adjoint, conj, normaliser, peak
from .extended import Number, inverse, kept, like, on_parts, root, rounded, scaled, where


def _real(v: Number) -> Number:
    return on_parts(lambda part: part.real, v)


def _swapped(c: Number, first: Array, second: Array) -> Number:
    """A copy, with two rows of each member swapped."""
    c, members = on_parts(lambda part: part.copy(), c), module_of(first).arange(len(first))
    c[members, first], c[members, second] = c[members, second], c[members, first]
    return c


class Reflector(NamedTuple):
    """Swaps the rows `row` and `pivot`, then multiplies by I - v vᴴ."""

    v: Number
    row: Array
    pivot: Array

    def reflect(self, c: Number) -> Number:
        return c - self.v * (on_parts(adjoint, self.v) @ c)

    def apply(self, c: Number) -> Number:
        return self.reflect(_swapped(c, self.row, self.pivot))

    def unapply(self, c: Number) -> Number:
        return _swapped(self.reflect(c), self.row, self.pivot)


class Householder:
    """Columns stay where they are: step k leaves zeros below row k of column order[k]."""

    def __init__(self, xp: Any, table: Number) -> None:
        self.xp, self.table = xp, table
        count, self.height, self.width = table.shape
        self.members, self.rows = xp.arange(count), xp.arange(self.height)[:, None]
        self.steps = xp.zeros(count, "int64")
        self.order = xp.zeros((count, min(self.height, self.width)), "int64")
        self.reflectors: list[Reflector] = []

    def below(self) -> Array:
        """Which rows no step has taken yet."""
        return self.rows >= self.steps[:, None, None]

    def remaining(self) -> Array:
        return self.xp.where(self.below(), abs2(rounded(self.table)), 0).sum(axis=1)

    def eliminate(self, column: Array, active: Array) -> Reflector:
        """The next step of the `active` members."""
        xp, members, live = self.xp, self.members, self.below() & active[:, None, None]
        row = xp.where(active, self.steps, 0)
        v = kept(live, self.table[members, :, column][:, :, None])
        pivot = xp.where(active, peak(rounded(v), 2)[:, :, 0].argmax(axis=1), 0)
        pivot, scale = xp.maximum(pivot, row), normaliser(peak(rounded(v), 1))
        v = scaled(_swapped(v, row, pivot), scale)
        head, at_head = v[members, row][:, None], self.rows == row[:, None, None]
        norm = root(_real(on_parts(adjoint, v) @ v))
        magnitude = root(_real(on_parts(conj, head) * head))
        diagonal = -(norm * inverse(magnitude) * head)
        v = where(at_head, head - diagonal, v) * inverse(root(norm * (norm + magnitude)))
        reflector = Reflector(kept(live, v), row, pivot)
        eliminated = live & (xp.arange(self.width) == column[:, None, None])
        exact = kept(at_head, scaled(diagonal, 1 / scale))
        self.table = where(eliminated, exact, reflector.apply(self.table))
        self.order[members[active], row[active]] = column[active]
        self.steps = self.steps + active
        return reflector

    def triangularise(self, weights: Array, least: float = 0) -> None:
        """Steps on the column of highest weight × remaining square, while that exceeds `least`."""
        while self.width:
            scores = weights * self.remaining()
            if not bool((active := scores.max(axis=1) > least).any()):
                break
            self.reflectors.append(self.eliminate(scores.argmax(axis=1), active))

    def apply(self, c: Number) -> Number:
        for reflector in self.reflectors:
            c = reflector.apply(c)
        return c

    def unapply(self, c: Number) -> Number:
        for reflector in reversed(self.reflectors):
            c = reflector.unapply(c)
        return c

    def triangle(self, count: Array) -> Triangle:
        xp, size = self.xp, int(count.max())
        order, k = self.order[:, :size], xp.arange(size)
        used = (k < count[:, None])[:, :, None]
        entries = self.table[self.members[:, None, None], k[:, None], order[:, None, :]]
        return Triangle(where(used & used.swapaxes(1, 2), entries, xp.eye(size)), order, used)


class LapackHouseholder(Householder):
    """The same through LAPACK's blocked code, for large tables in double. Its rows come sorted."""

    def triangularise(self, weights: Array, least: float = 0) -> None:
        from scipy import linalg

        tables, order, steps = (to_numpy(v).copy() for v in (self.table, self.order, self.steps))
        weights = np.broadcast_to(to_numpy(weights), (len(tables), self.width))
        self.reflectors.append(_Blocked([]))  # type: ignore[arg-type]
        for k, (table, first) in enumerate(zip(tables, steps.tolist(), strict=True)):
            rest = table[first:]
            chosen = np.flatnonzero((weights[k] > 0) & rest.any(axis=0) & np.isfinite(rest).all())
            if not len(chosen):
                self.reflectors[-1].v.append(None)
                continue
            part = rest[:, chosen] * weights[k, chosen] ** 0.5
            rows = np.argsort(-np.abs(part).max(axis=1), kind="stable")
            raw, r, pivots = linalg.qr(part[rows], mode="raw", pivoting=True, check_finite=False)
            taken = int(np.cumprod(abs2(r.diagonal()) > least).sum())
            self.reflectors[-1].v.append((first, rows, raw[0][:, :taken], raw[1][:taken]))
            others = np.setdiff1d(np.arange(self.width), columns := chosen[pivots[:taken]])
            table[:, others] = _multiplied(self.reflectors[-1].v[-1], table[:, others], False)
            rest[:, columns] = 0
            rest[:taken, columns] = r[:taken, :taken] / weights[k, columns] ** 0.5
            order[k, first : first + taken], steps[k] = columns, first + taken
        self.table, self.order, self.steps = map(self.xp.asarray, (tables, order, steps))


def _multiplied(factor: Any, c: Array, reverse: bool) -> Array:
    """Qᴴc, or Qc, for one member's reflectors in LAPACK's form."""
    from scipy import linalg

    if factor is None or not c.size or not len(factor[3]):
        return c
    (first, rows, vectors, taus), c = factor, c.astype(factor[2].dtype)
    (multiply,) = linalg.get_lapack_funcs(("ormqr",), (vectors,))
    how, work = "N" if reverse else "C" if c.dtype.kind == "c" else "T", 64 * c.shape[1] + 4160
    product = multiply("L", how, vectors, taus, c[first:] if reverse else c[first:][rows], work)[0]
    c[first + rows if reverse else slice(first, None)] = product
    return c


class _Blocked(NamedTuple):
    """One call of LAPACK for each member, in the place of a Reflector."""

    v: list[Any]

    def apply(self, c: Array, reverse: bool = False) -> Array:
        pairs = zip(self.v, to_numpy(c), strict=True)
        return module_of(c).asarray(np.stack([_multiplied(f, own, reverse) for f, own in pairs]))

    def unapply(self, c: Array) -> Array:
        return self.apply(c, reverse=True)


class Triangle(NamedTuple):
    """R in the order of its steps. A member with fewer is filled up with the identity."""

    entries: Number
    order: Array
    used: Array  # (N, size, 1)

    def solve(self, c: Number, adjointed: bool = False) -> Number:
        """R⁻¹, or R⁻ᴴ, times the first rows of c."""
        size = self.order.shape[1]
        r, z = self.entries, kept(self.used, c[:, :size])
        if adjointed:
            r, z = on_parts(adjoint, r)[:, ::-1, ::-1], z[:, ::-1]
        for k in reversed(range(size)):
            row, rest = slice(k, k + 1), slice(k + 1, size)
            left = z[:, row] - r[:, row, rest] @ z[:, rest] if k + 1 < size else z[:, row]
            z[:, row] = left * inverse(r[:, row, row])
        return z[:, ::-1] if adjointed else z

    def by_column(self, z: Number, width: int) -> Number:
        """From one row for each step to one for each column, with 0 for the other columns."""
        xp = module_of(self.order)
        places = xp.where(self.used[:, :, 0], self.order, width)
        out = like(z, xp.zeros((len(places), width + 1, z.shape[2]), rounded(z).dtype))
        out[xp.arange(len(places))[:, None], places] = z
        return out[:, :width]

    def by_step(self, v: Number) -> Number:
        return v[module_of(self.order).arange(len(self.order))[:, None], self.order]

    def inverse(self) -> Number:
        xp, entries = module_of(self.order), rounded(self.entries)
        identity = xp.broadcast_to(xp.eye(entries.shape[1], dtype=entries.dtype), entries.shape)
        return self.solve(like(self.entries, identity))

    def inverse_norms(self, *row_scales: Array) -> list[Array]:
        """The Frobenius norm of R⁻¹ (N, 1, 1) under each scaling (N, width, 1) of its rows."""
        xp, plain = module_of(self.order), self._replace(entries=rounded(self.entries))
        rows = abs2(plain.inverse()).sum(axis=2, keepdims=True)
        squares = (xp.where(self.used, rows * self.by_step(s) ** 2, 0) for s in row_scales)
        return [square.sum(axis=1, keepdims=True) ** 0.5 for square in squares]
