"""A few dependent columns, for any factor: they are held, and the null space is projected out.

Each held column gives a null vector, which is the fit of the others to it.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...._arrays import Array
from ...._stage import Stage
from .factor import Factor, Inverse, Step, Wanted
from .fit import Fit
from .probe import NULL_DIRECTIONS
from .products import column_squares
from .system import Measured, System

Make = Callable[[System], Inverse | None]


class WithNullSpace(Factor):
    def __init__(self, system: System, stage: Stage, basis: Inverse, held: list[int]) -> None:
        """`basis` is the factor of `system`, which holds those columns."""
        self.basis, self.scales, self.nbytes = basis, system.scales, basis.nbytes
        count = len(held)
        null = np.zeros((system.n, count), system.a.dtype)
        null[held, range(count)] = 1
        exact = stage._replace(answer_dtype=np.dtype(float), least_squares=False)
        zeros, everyone = np.zeros((system.m, count), null.dtype), np.ones(count, bool)
        for is_precise in False, True:  # the second goes as far as rounding lets it
            fit = Fit(exact, system, basis, zeros, np.zeros(count), null)
            fit.is_precise = is_precise
            null, accurate, estimate, *_ = fit.solve(everyone)
        whole = system.scaled(None)
        image = whole.measure(zeros, np.zeros(count), null, True).r
        if not (accurate.all() and whole.is_null(stage, null, image).all()):
            return
        self.null, triangle = np.linalg.qr(null)
        spread = np.linalg.norm(np.linalg.inv(triangle))
        rounding = np.finfo(float).eps * np.linalg.norm(null)
        self.blur = spread * (np.linalg.norm(estimate.in_x) + rounding)
        self.image = spread * np.linalg.norm(image)
        self.known, self.condition, self.nullity = basis.known, basis.condition, count
        strength = whole.lengths(image) / whole.lengths(system.norms * null)
        self.determined = whole.determined(null, strength, self.condition).all(
            axis=1, keepdims=True
        )

    def step(self, system: System, measured: Measured, pending: Array, wanted: Wanted) -> Step:
        step = self.basis.step(system.scaled(self.scales), measured, pending, wanted)
        along = self.null.conj().T @ step.x
        in_fit = step.in_fit + self.image * column_squares(along) ** 0.5
        drift = 2 * self.blur * column_squares(step.x) ** 0.5
        return Step(step.x - self.null @ along, step.fit_norm, in_fit, drift)


def usable_factor(system: System, stage: Stage, make: Make) -> Factor | None:
    """Of all free columns; or else with the weakest ones held, if those are dependent."""
    factor, held = make(system), list[int]()
    while factor and not factor.known.is_usable:
        weakest = factor.weakest_direction
        if len(held) == NULL_DIRECTIONS or not factor.looks_singular(system):
            return None
        held.append(int(np.abs(weakest).argmax()))
        system = system.scaled(system.is_free * (np.arange(system.n)[:, None] != held[-1]) * 1.0)
        factor = make(system) if system.is_free.any() else None
    if not (factor and held):
        return factor
    found = WithNullSpace(system, stage, factor, held) if not factor.nullity else None
    return found if found and found.known.is_usable else None
