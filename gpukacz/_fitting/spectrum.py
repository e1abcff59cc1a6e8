"""What the residual of each chain would be at any damping, for a fit without bounds."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._arrays import Array, module_of, to_numpy
from .._backends.array.direct.inputs import Chunk
from .._backends.array.direct.products import Projected
from .._headers import by_precision, constant
from .._matrices.decomposition import Decomposition
from .._matrices.decomposition import Spectrum as Directions
from .._matrices.standard_form import Penalty, standard_form
from .._numbers import HUGE, abs2, adjoint, length, normaliser, peak, wide

SCAN_SPACING, SCAN_ABOVE = constant("kScanSpacing"), constant("kScanAbove")
SCAN_BELOW, LEAST_FREEDOM = by_precision("kScanBelow"), constant("kLeastFreedom")
CLEAR_OF_ERROR = constant("kClearOfError")
_BLOCK_ENTRIES = 1 << 20
# From five equally spaced values to the coefficients of the quartic through them.
_QUARTIC = np.linalg.inv(np.vander(np.arange(-2.0, 3), increasing=True)).T


def shows_every_direction(known: Decomposition, rcond: float) -> bool:
    """Whether those that are lost in its error are also below the threshold for rank."""
    s = Directions(*known.spectrum)
    is_lost = ~(s.data > CLEAR_OF_ERROR * s.data_error)
    return not (is_lost & (s.data > CLEAR_OF_ERROR * rcond**2 * s.data_condition)).any()


def _triangular(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """For a = QR: R, Qᴴb, and the rest of b."""
    xp, (m, n) = module_of(a), a.shape[1:]
    if m <= n:
        return a, b, b[:, :0]
    if xp is np:
        q, r = np.linalg.qr(a)
        return r, (c := adjoint(q) @ b), b - q @ c
    # Modified Gram–Schmidt, which needs no cuSOLVER. With b as further columns it is as stable as
    # Householder's QR (Björck and Paige, "Loss and recapture of orthogonality in the modified
    # Gram–Schmidt algorithm").
    table = xp.concatenate([xp.broadcast_to(a, (len(b), m, n)), b], axis=2)
    top = xp.zeros((len(b), n, table.shape[2]), table.dtype)
    for j in range(n):
        q = table[:, :, j : j + 1] * normaliser(peak(table[:, :, j : j + 1], 1))
        q = q / xp.maximum(length(q), 1e-300)
        top[:, j : j + 1, j:] = row = adjoint(q) @ table[:, :, j:]
        table[:, :, j:] -= q * row
    return top[:, :, :n], top[:, :, n:], table[:, :, n:]


class Spectrum(NamedTuple):
    """Each array has a row for each chain, but `values` may have one for all."""

    values: Array  # singular values, or generalised ones: infinite where the penalty is blind
    energy: Array  # of b along each
    unreachable: Array  # the squared residual that no x removes
    spare_rows: Array  # those that have a weight, less the values above 0

    @classmethod
    def of_products(cls, part: Projected, rcond: float) -> Spectrum:
        xp, s = part.xp, part.spectrum
        counts = (s.data > CLEAR_OF_ERROR * s.data_error) & (s.data > rcond**2 * s.data_condition)
        is_seen = s.penalty > CLEAR_OF_ERROR * s.penalty_error
        values = xp.where(counts, xp.where(is_seen, s.data / s.penalty, np.inf), 0) ** 0.5
        energy = abs2(part.c) * xp.where(counts, 1 / s.data, 0)
        spare = part.known.rows_used - counts.sum() + 0 * part.b_squares
        return cls(
            values[None],
            energy,
            xp.maximum(part.b_squares - energy.sum(axis=1), 0) * (spare > 0),
            spare,
        )

    @classmethod
    def of_rows(cls, p: Chunk, penalty: Penalty | None) -> tuple[Spectrum, Array]:
        """Also returns the factor by which each b was scaled. Only R goes to the host."""
        xp, roots, r, c, lost = p.xp, p.row_weights**0.5, None, None, 0.0
        b = xp.where(xp.isfinite(p.b), p.b, 0)  # the solve reports the others
        scale = normaliser(peak(b, 1))
        for some, block in p.source().blocks(2 * p.n):
            block, part = wide(block) * roots[:, some], b[:, some] * roots[:, some] * scale
            block = xp.where(xp.isfinite(block), block, 0)
            if r is not None:
                block, part = xp.concatenate([r, block], axis=1), xp.concatenate([c, part], axis=1)
            r, c, rest = _triangular(block, part)
            lost = lost + abs2(rest).sum(axis=1, keepdims=True)
        unit = normaliser(peak(peak(r := to_numpy(r), 1), 2))
        images, values, _ = standard_form(r * unit, penalty, p.stage.rcond)
        images, values = xp.asarray(images), xp.asarray(values[:, :, None] / unit)
        along, spare = adjoint(images) @ c, p.rows_used - (values > 0).sum(axis=1, keepdims=True)
        lost = (lost + abs2(c - images @ along).sum(axis=1, keepdims=True)) * (spare > 0)
        found = cls(
            values[:, :, 0],
            p.by_chain(abs2(along)),
            p.by_chain(lost)[:, 0],
            p.by_chain(spare)[:, 0],
        )
        return found, p.by_chain(scale)[:, 0]

    def _left(self, log_damp: Array) -> Array:
        """The share of each direction that stays in the residual; 0 for a value of 0."""
        xp = module_of(self.values)
        return (self.values > 0) / (1 + (self.values * xp.exp(-log_damp)) ** 2)

    def log_range(self, single: bool) -> tuple[Array, Array]:
        """Beyond it, damping changes nothing that the precision shows."""
        xp, counts = module_of(self.values), (self.values > 0) & (self.values < np.inf)
        logs = xp.log(xp.where(counts, self.values, 1))
        low, high = (
            xp.where(counts, logs, HUGE).min(axis=1),
            xp.where(counts, logs, -HUGE).max(axis=1),
        )
        return xp.where(low <= high, low, 0) - SCAN_BELOW[single], xp.where(
            low <= high, high, 0
        ) + SCAN_ABOVE

    def _scores(self, grid: Array) -> Array:
        """log(‖r‖² / trace(I − hat matrix)²) at the log dampings of a row for each of `values`."""
        xp, size = module_of(grid), max(1, _BLOCK_ENTRIES // self.values.size)
        parts = []
        for first in range(0, grid.shape[1], size):
            left = self._left(grid[:, first : first + size].swapaxes(0, 1)[:, :, None])
            if len(self.values) == 1:
                squares = self.energy @ (left[:, 0] ** 2).swapaxes(0, 1)
            else:
                squares = (left**2 * self.energy).sum(axis=2).swapaxes(0, 1)
            freedom = self.spare_rows[:, None] + left.sum(axis=2).swapaxes(0, 1)
            score = xp.log((self.unreachable[:, None] + squares + 1e-300) / freedom**2)
            parts.append(xp.where(freedom > LEAST_FREEDOM, score, 1e3))
        return xp.concatenate(parts, axis=1)

    def cross_validated(self, single: bool) -> Array:
        """The damping of least score (Golub, Heath and Wahba, "Generalized cross-validation as a
        method for choosing a good ridge parameter")."""
        xp, (low, high) = module_of(self.values), self.log_range(single)
        points = xp.arange(math.ceil(float((high - low).max()) / SCAN_SPACING) + 1)
        grid = xp.minimum(low[:, None] + SCAN_SPACING * points, high[:, None] + SCAN_SPACING)
        scores = self._scores(grid)
        best, chains = (-scores).argmax(axis=1), xp.arange(len(scores))
        around = scores[
            chains[:, None], xp.clip(best[:, None] + xp.arange(-2, 3), 0, len(points) - 1)
        ]
        a, shift = (around - around[:, 2:3]) @ xp.asarray(_QUARTIC), 0.0
        for _ in range(3):  # Newton's method on the quartic's slope
            slope = a[:, 1] + shift * (2 * a[:, 2] + shift * (3 * a[:, 3] + shift * 4 * a[:, 4]))
            curvature = 2 * a[:, 2] + shift * (6 * a[:, 3] + shift * 12 * a[:, 4])
            shift = xp.clip(shift - xp.where(curvature > 0, slope / curvature, 0), -1, 1)
        is_inner = (best >= 2) & (best < len(points) - 2) & (around.max(axis=1) < 1e3)
        return xp.exp(grid[chains % len(grid), best] + SCAN_SPACING * xp.where(is_inner, shift, 0))

    def at_level(self, levels: Array, single: bool, tolerance: float) -> Array:
        """The damping whose residual is nearest to each level, by a safeguarded Newton method."""
        xp = module_of(self.values)
        low, high = (end + 0 * levels for end in self.log_range(single))
        wanted, x = levels**2 - self.unreachable, (low + high) / 2
        for _ in range(100):
            left = self._left(x[:, None])
            terms = left**2 * self.energy
            squares, slope = terms.sum(axis=1), 4 * (terms * (1 - left)).sum(axis=1)
            pending = (xp.abs(squares - wanted) > tolerance * levels**2) & (high - low > 1e-9)
            if not bool(pending.any()):
                break
            low, high = xp.where(squares < wanted, x, low), xp.where(squares < wanted, high, x)
            step = x - xp.log(squares / wanted) * squares / slope
            x = xp.where(pending, xp.where((low < step) & (step < high), step, (low + high) / 2), x)
        return xp.where(wanted > tolerance * levels**2, xp.exp(x), 0)
