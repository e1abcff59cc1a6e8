"""A guess of the active bounds, by an interior-point method on the sparse Gram matrix.

Pivoting frees a stiff smoother from its bounds a few unknowns at a time. This takes some twenty
factors however stiff it is (Mehrotra, "On the implementation of a primal-dual interior point
method").
"""

from __future__ import annotations

import numpy as np

from ...._arrays import Array
from ...._headers import constant
from .cholesky import Gram, shifted_lu
from .system import System

MOST_STEPS, STEP_SHARE = int(constant("kInteriorSteps")), constant("kInteriorStepShare")
LEAST_GAP = constant("kInteriorGap")


def _longest_step(values: Array, changes: Array) -> float:
    falls = changes < 0
    return float(np.min(values[falls] / -changes[falls], initial=1))


def on_likely_bounds(system: System, b: Array, x: Array, lo: Array, hi: Array) -> Array:
    """From an x within the bounds to one that is on those that seem active. All are one column."""
    can_move = system.is_free & (lo < hi)
    system = system.scaled(1.0 * can_move)
    gram, n = Gram(system).matrix, system.n
    # Each finite bound is a constraint sign · (x − wall) = slack ≥ 0, with a multiplier ≥ 0.
    walls = np.r_[lo, hi][:, 0]
    counts = np.isfinite(walls) & np.tile(can_move[:, 0], 2)
    unknown, sign = np.tile(np.arange(n), 2)[counts], np.repeat([1.0, -1], n)[counts]
    walls, x = walls[counts], x[:, 0].copy()

    def gathered(values: Array) -> Array:
        return np.bincount(unknown, values, n)

    def downhill() -> Array:
        return system.adjoint_times(system.residual(b, x[:, None]))[:, 0]

    norms = system.norms[unknown, 0]
    scale = np.abs(system.norms[:, 0] * x).max() / norms
    slack = sign * (x[unknown] - walls) + scale
    multiplier = np.abs(downhill()[unknown] / norms).mean() * norms * scale / slack
    first_gap, is_active = slack @ multiplier, slack < 0
    for _ in range(MOST_STEPS):
        if not (gap := slack @ multiplier) > LEAST_GAP * first_gap:
            break
        try:
            lu = shifted_lu(gram, gathered(multiplier / slack)[:, None])
        except RuntimeError:  # it is singular
            break
        missed, pull, target = sign * (x[unknown] - walls) - slack, downhill(), 0 * slack
        for is_corrector in False, True:
            step = lu.solve(pull + gathered(sign * (target - multiplier * missed) / slack))
            of_slack = sign * step[unknown] + missed
            of_multiplier = (target - multiplier * of_slack) / slack - multiplier
            length = min(_longest_step(slack, of_slack), _longest_step(multiplier, of_multiplier))
            if not is_corrector:
                # An active bound's slack falls faster than its multiplier (Tapia's indicator).
                is_active = of_slack / slack < of_multiplier / multiplier
                predicted = (slack + length * of_slack) @ (multiplier + length * of_multiplier)
                target = (predicted / gap) ** 3 * gap / len(slack) - of_slack * of_multiplier
        length *= STEP_SHARE
        x, slack = x + length * step, slack + length * of_slack
        multiplier = multiplier + length * of_multiplier
    inside = np.clip(x[:, None], np.nextafter(lo, hi), np.nextafter(hi, lo))
    inside[unknown[is_active], 0] = walls[is_active]
    return inside
