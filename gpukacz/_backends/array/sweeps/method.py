"""What a method of `solve` offers. Its traits are in its C++ header."""

from __future__ import annotations

from typing import NamedTuple

from ...._arrays import Array
from .per_chain import PerChain
from .steps import Tally
from .system import Chains


class Wishes(NamedTuple):
    """Which chains want their residual seen, want to be judged, or give up their course."""

    observe: Array = False
    judge: Array = False
    gave_up: Array = False


class Method(PerChain):
    """Array attributes have one entry for each chain. `slack` is set if there is damping."""

    slack: Array = None
    judges_start = False

    def __init__(self, c: Chains) -> None:
        self.xp, self.options = c.xp, c.stage.recipe.options

    def run(self, c: Chains, sweep: int, span: range, tally: Tally) -> None:
        """Takes the steps of `span` on `c.x`, and adds each one's |r|² to `tally.misfit`."""
        raise NotImplementedError

    def end_segment(
        self, c: Chains, sweep: int, segment: range, tally: Tally, failed: Array
    ) -> Wishes:
        return Wishes()

    def recover(self, c: Chains, mask: Array) -> None:
        """Called once the chosen chains have gone back to their best iterate."""

    def judged_norm(self, c: Chains, mask: Array, residuals: Array, size: Array) -> Array:
        """The norm that must meet the tolerance. Only the chosen chains have been measured."""
        return size

    def cumulative_weights(self, c: Chains, penalty: Array = 0) -> Array:
        """What weighted sampling searches."""
        return self.xp.cumsum(c.rows.weights(c.item) + penalty, axis=1)
