"""The active set on a Gram matrix, as in kernels/direct/bounded_search.h. Each row is a chain."""

from __future__ import annotations

from typing import Any, NamedTuple

from ...._arrays import Array
from ...._headers import constant
from ...._monitor import Monitor
from ...._numbers import HUGE, row_squares
from .cholesky import inverse_factor

LEAST_FREE_PIVOT, LEAST_GAIN = constant("kLeastFreePivot"), constant("kLeastGain")
EQUALITY_SLACK, CHANGES_PER_COLUMN = constant("kEqualitySlack"), int(constant("kChangesPerColumn"))
BLOCK_ROUNDS = int(constant("kBlockRounds"))


def times(matrices: Array, v: Array) -> Array:
    if len(matrices) == 1:
        return v @ matrices[0].swapaxes(0, 1)
    return (matrices @ v[:, :, None])[:, :, 0]


class FreeFactor:
    """W, with WᵀW the inverse of the Gram matrix on the free columns. Unused places are 0."""

    def __init__(self, xp: Any, gram: Array, chains: int, capacity: int) -> None:
        self.xp, self.gram, self.n, self.capacity = xp, gram, gram.shape[1], capacity
        self.chains = xp.arange(chains)
        self.own = self.chains % len(gram)
        self.restart(xp.zeros((chains, self.n), bool))

    def restart(self, free: Array) -> None:
        """Where those columns are dependent, W is NaN."""
        xp, places = self.xp, self.xp.arange(self.capacity)
        self.used = places < free.sum(axis=1)[:, None]
        self.order = xp.sort(xp.where(free, xp.arange(self.n), self.n - 1), axis=1)[
            :, : self.capacity
        ]
        self.w = xp.zeros((len(free), self.capacity, self.capacity))
        if size := min(int(free.sum(axis=1).max()), self.capacity):
            order, both = (
                self.order[:, :size],
                self.used[:, :size, None] & self.used[:, None, :size],
            )
            part = self.gram[self.own[:, None, None], order[:, :, None], order[:, None, :]]
            self.w[:, :size, :size] = both * inverse_factor(xp, xp.where(both, part, xp.eye(size)))

    def gathered(self, v: Array) -> Array:
        return self.xp.where(self.used, v[self.chains[:, None], self.order], 0)

    def scattered(self, v: Array) -> Array:
        out = self.xp.zeros((len(v), self.n + 1))
        out[self.chains[:, None], self.xp.where(self.used, self.order, self.n)] = v
        return out[:, : self.n]

    def is_free(self) -> Array:
        return self.scattered(self.used * 1.0) > 0

    def free(self, column: Array, wanted: Array) -> Array:
        """Returns the chains in which that column is independent of the free ones."""
        image = times(self.w, self.gathered(self.gram[self.own, column]))
        diagonal = self.gram[self.own, column, column]
        pivot, place = diagonal - row_squares(image), (~self.used * 1).argmax(axis=1)
        done = wanted & (pivot > LEAST_FREE_PIVOT * diagonal) & ~self.used.all(axis=1)
        row = -times(self.w.swapaxes(1, 2), image)
        row[self.chains, place] = 1
        at = self.chains[done], place[done]
        self.w[at], self.order[at], self.used[at] = (
            (row / pivot[:, None] ** 0.5)[done],
            column[done],
            True,
        )
        return done

    def fix(self, column: Array, wanted: Array) -> None:
        xp, chains = self.xp, self.chains[wanted]
        place = ((self.used & (self.order == column[:, None])) * 1).argmax(axis=1)[wanted]
        w, each = self.w[chains], xp.arange(len(chains))
        v = w[each, :, place]
        norm, end = row_squares(v) ** 0.5, v[each, place]
        v[each, place] = end + xp.where(end > 0, norm, -norm)
        v = (v / (norm * (norm + xp.abs(end)))[:, None] ** 0.5)[:, :, None]
        w -= v * (v.swapaxes(1, 2) @ w)
        w[each, place], w[each, :, place] = 0, 0
        self.w[chains], self.used[chains, place] = w, False

    def inverse_norm(self, scales: Array) -> Array:
        return row_squares(self.gathered(scales) * (self.w * self.w).sum(axis=1) ** 0.5) ** 0.5


class Step(NamedTuple):
    y: Array
    multipliers: Array
    fit_norm: Array
    slope: Array  # how much the constraints magnify an error


class BoundedSearch:
    """`gram` and `c` have a first axis of length 1, or of the chains."""

    def __init__(
        self,
        xp: Any,
        gram: Array,
        c: Array,
        targets: Array,
        wanted: Array,
        bounds: tuple[Array, Array],
        capacity: int,
    ) -> None:
        self.xp, self.gram, self.c, self.targets, self.wanted = xp, gram, c, targets, wanted
        self.lo, self.hi = bounds
        self.factor = FreeFactor(xp, gram, len(targets), capacity)
        diagonal = xp.arange(gram.shape[1])
        self.norms = gram[:, diagonal, diagonal] ** 0.5 + 0 * targets
        self.y, self.multipliers = xp.clip(0 * targets, self.lo, self.hi), 0 * wanted

    def newton_step(self, gradient: Array, missed: Array) -> Step:
        xp, factor = self.xp, self.factor
        fit = times(factor.w, factor.gathered(gradient))
        fit_norm, slope, multipliers = row_squares(fit) ** 0.5, xp.zeros(len(fit)), missed
        if count := missed.shape[1]:
            rows = [
                times(factor.w, factor.gathered(self.c[:, k] + 0 * gradient)) for k in range(count)
            ]
            images = xp.concatenate([row[:, None] for row in rows], axis=1)
            inverse = inverse_factor(
                xp, images @ images.swapaxes(1, 2) + EQUALITY_SLACK * xp.eye(count)
            )
            changes = times(inverse, missed - times(images, fit))
            multipliers = times(inverse.swapaxes(1, 2), changes)
            fit = fit + times(images.swapaxes(1, 2), multipliers)
            slope, fit_norm = (
                xp.abs(inverse).sum(axis=(1, 2)),
                fit_norm + xp.abs(changes).sum(axis=1),
            )
        return Step(
            factor.scattered(times(factor.w.swapaxes(1, 2), fit)), multipliers, fit_norm, slope
        )

    def inward(self, gradient: Array) -> Array:
        """The gain in the direction that each column may move."""
        xp = self.xp
        return xp.maximum(
            xp.where(self.y < self.hi, gradient, -HUGE),
            xp.where(self.y > self.lo, -gradient, -HUGE),
        )

    def next_step(self) -> Step:
        return self.newton_step(
            self.targets - times(self.gram, self.y), self.wanted - times(self.c, self.y)
        )

    def gradient(self) -> Array:
        return (
            self.targets - times(self.gram, self.y) + times(self.c.swapaxes(1, 2), self.multipliers)
        )

    def begin(self, guess: Array) -> None:
        """Frees what is strictly within its bounds, unless those columns are dependent."""
        xp, start = self.xp, self.xp.clip(guess, self.lo, self.hi)
        inside = (self.lo < start) & (start < self.hi)
        self.factor.restart(inside)
        works = xp.isfinite(self.factor.w.sum(axis=(1, 2))) & (
            inside.sum(axis=1) <= self.factor.capacity
        )
        if not bool(works.all()):
            self.factor.restart(inside & works[:, None])
        self.y = xp.where(works[:, None], start, xp.clip(0 * start, self.lo, self.hi))

    def pivot_in_blocks(self) -> Array:
        """A guess for a matrix of full rank, where freeing columns one by one would take long."""
        xp, free = self.xp, self.lo < self.hi
        for _ in range(BLOCK_ROUNDS):
            self.factor.restart(free)
            step = self.next_step()
            self.y, self.multipliers = self.y + step.y, step.multipliers
            now = xp.where(
                free, (self.lo < self.y) & (self.y < self.hi), self.inward(self.gradient()) > 0
            )
            self.y = xp.clip(xp.nan_to_num(self.y), self.lo, self.hi)
            if bool((now == free).all()):
                break
            free = now
        return self.y

    def run(self, b_norm: Array, monitor: Monitor) -> None:
        """In each round a chain moves towards its minimiser; one that arrives frees a column."""
        xp, factor, chains = self.xp, self.factor, self.factor.chains
        moving, newcomer, given_up = xp.isfinite(b_norm), chains * 0 - 1, self.norms == 0
        for _ in range(2 * CHANGES_PER_COLUMN * factor.n + 1):
            step = self.next_step()
            bound = xp.where(step.y > 0, self.hi, self.lo)
            shares = xp.where(step.y != 0, xp.maximum((bound - self.y) / step.y, 0), HUGE)
            column = (-shares).argmax(axis=1)
            share = xp.where(moving, xp.minimum(shares[chains, column], 1), 0)
            stops = moving & (share < 1)
            self.y = xp.where(
                moving[:, None], xp.clip(self.y + share[:, None] * step.y, self.lo, self.hi), self.y
            )
            self.multipliers = xp.where(moving[:, None], step.multipliers, self.multipliers)
            if bool(stops.any()):
                at = chains[stops], column[stops]
                self.y[at], given_up[at] = bound[at], ((column == newcomer) & (share == 0))[stops]
                factor.fix(column, stops)
            scores = xp.where(
                factor.is_free() | given_up, 0, self.inward(self.gradient()) / self.norms
            )
            column = scores.argmax(axis=1)
            enters = ~stops & (scores[chains, column] > LEAST_GAIN * b_norm)
            if not bool((enters | stops).any()) or monitor.stop:
                return
            given_up[chains[enters], column[enters]] = True  # unless it leaves the factor again
            moving, newcomer = (
                factor.free(column, enters) | stops,
                xp.where(enters, column, newcomer),
            )
            monitor.poll()
