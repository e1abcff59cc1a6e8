"""pandas: axes that mean the same meet by their labels. The result is in NumPy's arrays."""

from __future__ import annotations

from typing import Any

import pandas as pd

from .._errors import warn_caller
from .._problem.call import INPUTS, Arrays

_MEANINGS = {"m": "equations", "n": "unknowns", "p": "constraints", "": "systems"}
_SAME_AS = {"l": "n", "h": "n", "r": "n"}


def _holds_same(own: pd.Index, other: pd.Index | None) -> bool:
    if other is None or (len(own), own.nlevels) != (len(other), other.nlevels):
        return False
    return bool(own.isin(other).all() and other.isin(own).all())


class _Labels:
    """Those of the first input that has each kind of axis."""

    def __init__(self) -> None:
        self.known: dict[str, tuple[str, pd.Index]] = {}

    def of(self, letter: str) -> pd.Index | None:
        return self.known.get(letter, ("", None))[1]

    def aligned(self, shown: str, table: Any, letters: list[str]) -> Any:
        last = self.of(letters[-1])
        if table.ndim == 2 and _holds_same(table.index, last):
            if not _holds_same(table.columns, last):
                table = table.T
            elif letters[0] == "":
                meaning = _MEANINGS[letters[-1]]
                warn_caller(
                    f"both axes of {shown} have the labels of the {meaning}; "
                    "its columns were taken for those",
                    UserWarning,
                )
        for axis, letter in enumerate(letters):
            if letter in _MEANINGS:
                table = self.along(shown, table, axis, letter)
        return table

    def along(self, shown: str, table: Any, axis: int, letter: str) -> Any:
        own = table.axes[axis]
        first, labels = self.known.setdefault(letter, (shown, own))
        if own.equals(labels) or len(own) != len(labels):  # the check of shapes reports the second
            return table
        what = f"{shown} and {first} label the {_MEANINGS[letter]}"
        if not _holds_same(own, labels):
            warn_caller(f"{what} differently, so they were matched by position", UserWarning)
            return table
        if not (own.is_unique and labels.is_unique):
            raise ValueError(f"{what} in different orders, with repeats; give them one order")
        return table.take(own.get_indexer(labels), axis=axis)


def aligned(arrays: Arrays) -> Arrays:
    labels, changed = _Labels(), {}
    if axes := getattr(arrays.a, "_pandas_axes", None):
        labels.known = {"m": ("A", axes[0]), "n": ("A", axes[1])}
    for name, value in arrays._asdict().items():
        if isinstance(value, (pd.DataFrame, pd.Series)):
            core = [_SAME_AS.get(letter, letter) for letter in INPUTS[name].axes]
            if name == "d" and getattr(arrays.c, "ndim", 2) == 1:
                core = []
            letters = ["?", "", *core][-value.ndim :]
            changed[name] = labels.aligned(INPUTS[name].shown, value, letters)
    return arrays._replace(**changed)
