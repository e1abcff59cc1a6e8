"""What an iteration can learn of B: its least singular value, and its null space.

It solves B e = B z for a random z (Avron, Druinsky and Toledo, "Spectral condition-number
estimation of large sparse matrices"). Until e has reached z, a direction is left that the iteration
has not seen. Once it has, or B does not see what is left, its Ritz values span B's spectrum.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._arrays import Array, to_numpy
from ...._headers import constant
from ...._numbers import conj, peak
from ...._stage import Stage
from ..direct.judge import ALLOWED_ERROR
from .krylov import IsOpen, Krylov
from .system import NULL_ROUNDINGS, System

RECOVERED, PROBE_RUNS = constant("kRecoveredProbe"), int(constant("kProbeRuns"))
DEEPEST_RUN, SHALLOWEST_RUN = constant("kDeepestRun"), constant("kShallowestRun")
NULL_DIRECTIONS, NULL_ERROR = int(constant("kNullDirections")), constant("kNullError")
RITZ_MARGIN = constant("kRitzMargin")


class Probed(NamedTuple):
    """Of B S. The numbers for each chain are on the host."""

    least: Array  # of its singular values above 0; NaN if the probe has not settled
    nullity: Array  # −1 if it is too large to find a basis
    basis: list[Array]  # of the null space, orthonormal in the caller's units; or columns of 0
    blur: Array  # the error of that basis
    remainder: Array  # of the first z, which is a random vector of the null space
    strength: Array  # how much B sees of that, for unit columns


def without(v: Array, basis: list[Array]) -> Array:
    for direction in basis:
        v = v - direction * (conj(direction) * v).sum(axis=0)
    return v


def _is_above(goal: Array) -> IsOpen:
    return lambda chains, _, gradient: gradient > goal[chains]


class _Probe:
    def __init__(self, system: System, stage: Stage, krylov: Krylov) -> None:
        self.system, self.stage, self.krylov = system, stage, krylov
        self.least = np.full(len(krylov.sweeps), np.inf)

    def remainder(self, z: Array, pending: Array) -> tuple[Array, Array, Array]:
        """z − e; where it is 0; and where it is a null vector instead, its error or else NaN."""
        system, aim = self.system, NULL_ERROR * ALLOWED_ERROR[self.stage.single]
        is_recovered, error = pending & False, np.full(len(pending), np.nan)
        for turn in range(PROBE_RUNS + 1):
            length = system.lengths(z)
            is_recovered |= pending & (length <= RECOVERED)
            if not (pending := pending & ~is_recovered).any():
                break
            g = system.adjoint_times(image := system.times(z))
            gradient = system.lengths(g)
            unit = system.lengths(system.norms * system.rescaled(z))
            if turn:
                rounding = system.rounding(False) * unit
                seen = np.minimum(system.lengths(image), gradient / self.least)
                is_null = pending & (
                    seen <= np.maximum(aim * self.least * length, NULL_ROUNDINGS * rounding)
                )
                if is_null.any():
                    is_null &= system.is_null(self.stage, z, image)
                error[is_null] = ((seen + rounding) / self.least)[is_null]
                pending = pending & ~is_null
            if turn == PROBE_RUNS or not (pending & self.krylov.has_time()).any():
                break
            # The gradient is at least σ² times the part of z that is left in the range.
            may_be_null = (length > RECOVERED**0.5) & (turn > 0)
            as_null = np.minimum(aim * self.least * length, system.null_strength(self.stage) * unit)
            needed = self.least * np.where(may_be_null, as_null, self.least * RECOVERED) / 2
            goal = np.where(self.least < np.inf, needed, 0)
            goal = np.clip(goal, DEEPEST_RUN * gradient, SHALLOWEST_RUN * gradient)
            run = self.krylov.run(system, image, g, pending, _is_above(goal))
            z, self.least = z - run.step, self.krylov.least_ritz_values()
        return z, is_recovered, error


def probe(system: System, stage: Stage, krylov: Krylov, pending: Array, directions: int) -> Probed:
    """It looks for at most so many `directions` of the null space."""
    xp, own = system.xp, _Probe(system, stage, krylov)
    is_settled, nullity, blur = pending & False, pending * 0, pending * 0.0
    in_scaled_units, basis, first = list[Array](), list[Array](), None
    largest_scale = 1.0 if system.scales is None else to_numpy(peak(system.scales, 0))[0]
    for count in range(directions + 1):
        z = system.a.random(system.n, 1, count) * system.is_free + xp.zeros(len(pending))
        z, is_recovered, error = own.remainder(without(z, in_scaled_units), pending)
        first, is_null, length = z if first is None else first, error == error, system.lengths(z)
        # The squared length of a random vector's part in a space is about its dimension.
        is_large = is_null & ((count == directions) | (length**2 > 3 * directions))
        is_settled |= is_recovered | is_large
        pending = is_null & ~is_large
        nullity = np.where(is_large, -1, nullity + pending)
        if not pending.any():
            break
        found = without(system.rescaled(z), basis)
        blur = blur + np.where(pending, largest_scale * error / system.lengths(found), 0)
        for vectors, v in (in_scaled_units, z), (basis, found):
            vectors.append(xp.where(xp.asarray(pending), v / xp.asarray(system.lengths(v)), 0))
    least = np.where(is_settled, own.least / RITZ_MARGIN, np.nan)
    basis = [v * xp.asarray(nullity > 0) for v in basis]
    strength = 0 * least
    if nullity.any():
        unit = system.lengths(system.norms * system.rescaled(first))
        strength = np.where(nullity != 0, system.lengths(system.times(first)) / unit, 0)
    return Probed(least, nullity, basis, blur, first, strength)
