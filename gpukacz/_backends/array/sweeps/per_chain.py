"""State with one entry for each unfinished chain."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import TypeVar

from ...._arrays import Array, is_array, module_of

_State = TypeVar("_State", bound="PerChain")


class PerChain:
    """The first axis of every array attribute runs over the chains, and shrinks as they finish.

    So do the attributes that are `PerChain` themselves.
    """

    def keep(self, mask: Array) -> None:
        for name, value in vars(self).items():
            if is_array(value):
                setattr(self, name, value[mask])
            elif isinstance(value, PerChain):
                value.keep(mask)

    def subset(self: _State, mask: Array) -> _State:
        """A copy. Its attributes must all be plain arrays."""
        part = copy.copy(self)
        part.keep(mask)
        return part


def joined(parts: Sequence[_State]) -> _State:
    whole = copy.copy(parts[0])
    for name, value in vars(whole).items():
        if is_array(value):
            setattr(whole, name, module_of(value).concatenate([getattr(p, name) for p in parts]))
    return whole
