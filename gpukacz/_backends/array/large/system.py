"""B = [√W A; damp L] for some chains of one large matrix. Each chain is a column.

Vectors are arrays of the module `xp`, and the numbers for each chain are on the host.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...._arrays import Array, module_of, to_numpy
from ...._headers import constant
from ...._numbers import normaliser, peak, two_sum
from ...._stage import Stage
from ..direct.judge import is_null_vector_noise
from .precise import SplitMatrix
from .products import Products, column_dots, column_squares

NULL_MARGIN, NULL_IN_ROWS = constant("kNullMargin"), constant("kNullInRows")
NULL_ROUNDINGS, OPERATOR_ROUNDINGS = constant("kNullRoundings"), constant("kOperatorRoundings")
PROBES = 4  # random vectors, to compare two products or to size the rows
_EPS = float(np.finfo(float).eps)


class Measured(NamedTuple):
    r: Array
    g: Array  # Bᴴr
    r_norm: Array
    size: Array  # of the terms of r
    of_residual: Array  # a bound on the error of r
    of_gradient: Array  # and on that of g, for unit columns


def leak_of(null: Array, sizes: Array, common: Array) -> Array:
    """How far each entry of a step may lie along these null vectors, in the caller's units.

    The step has least norm once it is multiplied by `sizes`. That is the least norm itself if the
    null space moves only the unknowns whose size is `common`.
    """
    xp = module_of(null)
    return xp.abs(null) / peak(null, 0) * xp.abs(1 - (sizes / common) ** 2)


class System:
    """`weights` and `damp` are None, or have one column for all chains or one for each.

    With `scales`, it is B S instead, whose unknowns are x over those. A scale of 0 holds one fixed.
    """

    def __init__(self, a: Products, penalty: Products | None, weights: Array, damp: Array) -> None:
        self.xp, self.a, self.penalty, self.weights, self.damp = a.xp, a, penalty, weights, damp
        self.m, self.n = a.m, a.matrix.n
        self.roots: Array = None if weights is None else weights**0.5
        of_data = squares = a.column_squares(weights)
        if damp is not None:
            squares = squares + damp**2 * (penalty.column_squares(None) if penalty else 1)
        self.norms = squares**0.5  # of the columns of B
        self.data_share = 1.0  # the most of a column that is an operator's
        if not a.host and damp is not None and squares.size:
            self.data_share = float(self.xp.where(squares > 0, of_data / squares, 0).max()) ** 0.5
        self.scales: Array = None
        self.normal_product: Any = None  # with AᴴWA, if that has a kernel

    @property
    def height(self) -> int:
        return self.m + (self.damp is not None) * (self.penalty.m if self.penalty else self.n)

    @property
    def is_free(self) -> Array:
        """The unknowns that a step can move."""
        return self.norms > 0 if self.scales is None else self.norms * self.scales > 0

    def scaled(self, scales: Array) -> System:
        if scales is self.scales:
            return self
        other = copy.copy(self)
        other.scales = scales
        return other

    def only(self, kept: Array) -> System:
        other = copy.copy(self)
        for name in "weights", "roots", "damp", "norms", "scales":
            if (values := getattr(self, name)) is not None and values.shape[1] > 1:
                setattr(other, name, values.take(kept, 1))
        return other

    def lengths(self, v: Array) -> Array:
        squares = column_squares(v, self.xp)
        return np.sqrt(squares if self.xp is np else squares.get())

    def rescaled(self, v: Array) -> Array:
        return v if self.scales is None else self.scales * v

    def _penalised(self, v: Array, adjoint: bool) -> Array:
        return self.damp * (self.penalty.times(v, adjoint) if self.penalty else v)

    def times(self, v: Array, in_double: bool = False) -> Array:
        v = self.rescaled(v)
        top = self.a.times(v, False, in_double)
        top = top if self.roots is None else self.roots * top
        return top if self.damp is None else self.xp.concatenate([top, self._penalised(v, False)])

    def adjoint_times(self, u: Array, in_double: bool = False) -> Array:
        top = u[: self.m] if self.roots is None else self.roots * u[: self.m]
        v = self.a.times(top, True, in_double)
        return self.rescaled(v if self.damp is None else v + self._penalised(u[self.m :], True))

    def normal_times(self, v: Array) -> Array:
        out = self.normal_product(v := self.rescaled(v))
        if self.damp is not None:
            out += self._penalised(self._penalised(v, False), True)
        return self.rescaled(out)

    def residual(self, b: Array, x: Array, in_double: bool = False) -> Array:
        """For the caller's b, with 0 in its gaps, and the caller's x."""
        moved = bool(x.any())
        top = b - self.a.times(x, False, in_double) if moved else b.copy()
        top = top if self.roots is None else self.roots * top
        return top if self.damp is None else self.xp.concatenate([top, -self._penalised(x, False)])

    def adjoint_mismatch(self, in_double: bool = False) -> float:
        """How far an operator's two products are from adjoint, for unit columns."""

        def find() -> float:
            a, xp = self.a, self.xp
            u, norms = a.random(self.m, PROBES), a.column_squares(None) ** 0.5
            v = a.random(self.n, PROBES, 1) / xp.where(norms > 0, norms, peak(norms, 0) + 1e-300)
            if self.a.dtype.kind == "c":
                u, v = u + 1j * a.random(self.m, PROBES, 2), v * (0.6 + 0.8j)
            image, back = a.times(v, False, in_double), a.times(u, True, in_double)
            differences = column_dots(image, u, xp) - column_dots(v, back, xp)
            size = float(column_squares(image, xp).sum())
            return (float((differences**2).sum()) / size) ** 0.5 if size else 0.0

        return self.a.matrix.kept.get(("adjoint mismatch", in_double), find)

    def rounding(self, adjoint: bool, in_double: bool = False) -> float:
        """A bound on the error of a plain product for unit columns, over the vector's norm."""
        of_penalty = (
            self.penalty.host.rounding(adjoint) if self.penalty and self.penalty.host else 0
        )
        if self.a.host:
            return self.a.host.rounding(adjoint) + of_penalty + _EPS
        # What its two products lack in agreement shows how they round.
        seen = max(self.adjoint_mismatch(in_double), _EPS)
        return OPERATOR_ROUNDINGS * seen * self.data_share + of_penalty + _EPS

    def measure(self, b: Array, b_norm: Array, x: Array, is_precise: bool) -> Measured:
        """For the caller's x, and the gradient in the caller's units."""
        whole, terms = self.scaled(None), self.lengths(self.norms * x)
        if is_precise and self.a.host:
            r, g, forward, backward = whole._precisely(b, x)
        else:
            g = whole.adjoint_times(r := self.residual(b, x, is_precise), is_precise)
            forward, backward = (self.rounding(adjoint, is_precise) for adjoint in (False, True))
        r_norm, size = self.lengths(r), b_norm + terms
        return Measured(r, g, r_norm, size, _EPS * r_norm + forward * size, backward * r_norm)

    def _precisely(self, b: Array, x: Array) -> tuple[Array, Array, float, float]:
        """r, g, and the rounding of the two products. They are made on the host."""
        if self.norms.shape[1] > 1:
            chains = (self.xp.asarray([k]) for k in range(x.shape[1]))
            parts = [self.only(k)._precisely(b.take(k, 1), x.take(k, 1)) for k in chains]
            r, g = (self.xp.concatenate([part[k] for part in parts], axis=1) for k in (0, 1))
            return r, g, parts[0][2], parts[0][3]
        units = normaliser(to_numpy(self.norms))
        damp = 0.0 if self.damp is None else float(self.damp[0, 0])
        weights = np.ones((self.m, 1)) if self.weights is None else to_numpy(self.weights)
        blocks = [(self.a, weights, to_numpy(b))]
        if self.penalty:
            blocks.append((self.penalty, np.full((self.penalty.m, 1), damp**2), np.zeros(1)))
        y, rows, forward, backward = to_numpy(x) / units, [], 0.0, 0.0
        high, low = np.zeros(y.shape, y.dtype), 0.0
        for products, w, targets in blocks:
            # The power of two in √w scales a row exactly, and the rest of w goes with r.
            exact = np.where(w > 0, 1 / normaliser(w**0.5), 0)
            split, rest = self._split(products, exact, units), np.where(w > 0, w / exact / exact, 0)
            first, second = split.times(y, False)
            r = (exact * targets - first) - second
            first, second = split.times(rest * r, True)
            high, lost = two_sum(high, first)
            low = low + (lost + second)
            rows.append(rest**0.5 * r)
            forward, backward = forward + split.rounding(False), backward + split.rounding(True)
        if self.damp is not None and not self.penalty:
            rows.append(-damp * (y * units))
            high = high + units * damp * rows[-1]
        r, g = np.concatenate(rows), (high + low) / units
        return self.xp.asarray(r), self.xp.asarray(g), forward, backward

    @staticmethod
    def _split(products: Products, rows: Array, units: Array) -> SplitMatrix:
        host = products.host
        assert host is not None
        key = rows.tobytes(), units.tobytes()
        return host.kept.get("split", lambda: SplitMatrix(host, rows[:, 0], units[:, 0]), key)

    def null_strength(self, stage: Stage) -> float:
        """A direction that B sees no more than this, for unit columns, is in its null space."""
        margin = min(NULL_MARGIN, 2 * self.n**0.5)  # the data's own rounding must still pass
        rounding = self.rounding(False)
        if self.a.host:  # that worst case must not drop what the default rcond keeps
            rounding = min(rounding, _EPS * self.n**0.5)
        return max(NULL_ROUNDINGS * rounding, stage.rcond / margin)

    def is_null(self, stage: Stage, v: Array, image: Array) -> Array:
        """Whether B, which takes v to `image`, does not see it.

        Each row is looked at too, so that heavy rows cannot hide what the others see.
        """
        xp, unit = self.xp, self.norms * self.rescaled(v)
        is_weak = self.lengths(image) <= self.null_strength(stage) * self.lengths(unit)
        per_norm, is_clear = xp.where(self.is_free, 1 / self.norms, 0), is_weak & False
        sizes: Array = 0.0  # of the rows; one random vector may miss some by chance
        for seed in range(PROBES):
            if not (is_weak & ~is_clear).any():
                break
            sizes = sizes + xp.abs(
                self.scaled(None).times(self.a.random(self.n, 1, seed) * per_norm)
            )
            in_rows = peak(xp.where(sizes > 0, image / sizes, 0), 0) / peak(unit, 0)
            is_clear = to_numpy(in_rows)[0] <= NULL_IN_ROWS
        return is_weak & is_clear

    def determined(self, null: Array, strength: Array, condition: Array) -> Array:
        """The unknowns that these random null vectors do not move; `strength` is their image's."""
        entries = to_numpy(self.xp.abs(self.norms * null))
        exactness = float(np.max(strength, initial=NULL_ROUNDINGS * self.rounding(False)))
        shares = entries / entries.max(axis=0)
        return is_null_vector_noise(exactness, shares, condition)

    def kept(self, slot: str, make: Callable[[], Any], *more: Any) -> Any:
        """The matrix keeps the last of these, if all chains have the same B."""
        if self.norms.shape[1] > 1:
            return make()
        given = self.weights, self.damp, self.scales
        key = [None if v is None else to_numpy(v).tobytes() for v in given]
        key += [self.a.dtype, self.penalty and self.penalty.matrix.fingerprint(), *more]
        return self.a.matrix.kept.get(slot, make, key)
