"""The hand-over between the phases of lstsq."""

from __future__ import annotations

from ..._arrays import Array
from .chains import Chains

_ANSWER = ("x", "best", "best_residual")
_PROGRESS = ("steps", "sweeps", "next_point", "last_point")
_FINDINGS = ("stretch", "least_norm", "untouched")


class Waiting:
    """Collects chains as they leave a phase, so that they start the next one together."""

    def __init__(self, c: Chains) -> None:
        self.all, self.arrived = c.subset(c.full(True)), c.full(False)

    def take(self, c: Chains, mask: Array) -> None:
        at = c.xp.searchsorted(self.all.id, c.id[mask])
        self.arrived[at] = True
        for name in (*_ANSWER, *_PROGRESS, *_FINDINGS):
            getattr(self.all, name)[at] = getattr(c, name)[mask]
        c.drop(mask)

    def chains(self) -> Chains:
        return self.all.subset(self.arrived)
