"""What both factorisations do with an accurate x: apply the caller's tolerance, and report."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...._arrays import Array, converted
from ...._headers import constant
from ...._numbers import HUGE
from ...._outputs import Outputs
from ...._stage import HANDED_ON, Stage
from .inputs import Chunk

NORM_MARGIN = constant("kNormMargin")


def meets_tolerance(
    xp: Any, stage: Stage, objective: Array, optimality: Array, b_norm: Array, atol: Array
) -> Array:
    """`atol` is in the units of the three norms."""
    fits = objective * NORM_MARGIN <= xp.maximum(stage.rtol * b_norm, atol)
    if not stage.least_squares:
        return fits
    if stage.default_rtol:
        return objective == objective
    return fits | (optimality * NORM_MARGIN <= (stage.rtol - 2 * stage.answer_eps) * objective)


class Uncertainty(NamedTuple):
    sigma: Array  # the deviation of a row of unit weight
    dof: Array
    inverse: Array  # of the Gram matrix, (N, n, n)
    spread: Array  # the scale of that one's sides, (N, n, K)


def deviation(p: Chunk, residual: Array, rank: Array) -> tuple[Array, Array]:
    """From the residual's norm to sigma; and the degrees of freedom."""
    dof = p.rows_used - rank + p.xp.zeros((1, 1, 1))
    return residual * p.xp.where(dof > 0, dof**-0.5, np.nan), dof


class Outcome(NamedTuple):
    """Each field broadcasts to (N, 1, K), or for x to (N, n, K)."""

    x: Array
    status: Array
    residual: Array
    sweeps: Array
    rank: Array
    condition: Array
    uncertainty: Uncertainty | None = None

    def outputs(self, p: Chunk) -> Outputs:
        out = Outputs.empty(p.stage, p.chains, p.xp)
        for name, values in zip(self._fields[:-1], self, strict=False):
            values = p.by_chain(values)
            if name == "x":
                out.arrays[name][...] = converted(values, out.arrays[name].dtype)
            else:
                out.arrays[name][...] = values[:, 0]
        handed_on = out.arrays["status"] == HANDED_ON
        for name, unknown in {"residual": HUGE, "rank": -1, "condition": np.nan}.items():
            out.arrays[name][handed_on] = unknown
        if self.uncertainty is not None:
            sigma, dof, inverse, spread = self.uncertainty
            out.arrays["sigma"][...] = p.by_chain(p.xp.where(self.status == 0, sigma, np.nan))[:, 0]
            out.arrays["dof"][...] = p.by_chain(p.xp.where(self.status == 0, dof, -1))[:, 0]
            spread = p.by_chain(p.xp.where(self.status == 0, spread, np.nan))
            diagonal = inverse[:, p.xp.arange(p.n), p.xp.arange(p.n)].real
            out.arrays["stderr"][...] = spread * diagonal**0.5
            if "covariance" in out.arrays:
                out.arrays["covariance"][...] = spread[:, :, None] * (spread[:, None] * inverse)
        return out
