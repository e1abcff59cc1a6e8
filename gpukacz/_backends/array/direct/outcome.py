"""How the stages of the direct route report their chains."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._arrays import Array, converted
from ...._numbers import HUGE
from ...._outputs import Outputs
from ...._stage import HANDED_ON
from .inputs import Chunk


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
    error: Array
    uncertainty: Uncertainty | None = None
    determined: Array = None  # like x; None if every unknown is

    def outputs(self, p: Chunk) -> Outputs:
        out = Outputs.empty(p.stage, p.chains, p.xp)
        for name, values in zip(self._fields[:-2], self, strict=False):
            values = p.by_chain(values)
            if name == "x":
                out.arrays[name][...] = converted(values, out.arrays[name].dtype)
            else:
                out.arrays[name][...] = values[:, 0]
        handed_on = out.arrays["status"] == HANDED_ON
        for name, unknown in dict(residual=HUGE, rank=-1, condition=np.nan, error=np.nan).items():
            out.arrays[name][handed_on] = unknown
        if self.determined is not None and "determined" in out.arrays:
            out.arrays["determined"][...] = p.by_chain(self.determined)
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
