"""One table that holds a fit's predictors, its responses and perhaps its weights."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np

from .cells import Column
from .tables import Table
from .text import spellings

# Such as <0.1, or a spreadsheet's #DIV/0!
_FAILED_NUMBER = re.compile(r"(?=.*\d)[-+\d., ]*.[-+\d., ]*|#[^\W\d_]\S*[!?]")


class Columns(NamedTuple):
    """By name, or by number from 1 on."""

    responses: list[str]
    predictors: list[str] | None = None
    weights: str | None = None
    intercept: bool = False


class Fit(NamedTuple):
    a: Any
    b: Any
    weights: Any
    predictors: list[str]
    responses: list[str]
    omitted: tuple[int, ...] = ()  # the rows with a gap, for each response


def _find(table: Table, name: str) -> int:
    names = table.names or []
    for fold in str, str.casefold:
        wanted = set(map(fold, spellings(name)))
        if len(found := [k for k, own in enumerate(names) if fold(own) in wanted]) == 1:
            names[found[0]] = name if fold is str else names[found[0]]
            return found[0]
        if found:
            break
    if not found and name.isdecimal() and 1 <= int(name) <= table.width:
        return int(name) - 1
    held = (
        f"it has {', '.join(filter(None, names))}"
        if names
        else f"it has no header, so give a number from 1 to {table.width}"
    )
    raise ValueError(f"{len(found) or 'no'} columns are named {name!r}; {held}")


def _holds_numbers(column: Column) -> bool:
    """A few words, or cells such as <0.1, are faults to report. They do not make it text."""
    values = column.values
    if np.isnan(values).all() or (
        values.dtype.kind == "c" and not (values.real * values.imag).any()
    ):
        return False  # 320i is a name
    words = [cell for _, cell in column.faults(gaps=False)]
    filled = len(words) + int((values == values).sum())
    is_rare = len(words) <= max(filled // 10, filled > 4)
    return is_rare or all(_FAILED_NUMBER.fullmatch(word) for word in words)


def select(table: Table, wanted: Columns) -> Fit:
    responses = [_find(table, name) for name in wanted.responses]
    weights = [_find(table, wanted.weights)] if wanted.weights else []
    if wanted.predictors is not None:
        predictors = [_find(table, name) for name in wanted.predictors]
    else:
        others = [k for k in table.columns if k not in responses + weights]
        predictors = [k for k in others if _holds_numbers(table.column(k))]
        table.notes.append("the predictors are the other numeric columns (--predictors names them)")
        if text := [table.name(k) for k in others if k not in predictors]:
            table.notes.append(f"skipped {', '.join(text)}: not all numbers")
    if both := set(predictors) & set(responses):
        raise ValueError(f"{table.name(both.pop())!r} is both a predictor and a response")
    if not predictors and not wanted.intercept:
        raise ValueError("there is no predictor; name some with --predictors, or pass --intercept")
    values = table.numbers(predictors + responses + weights)
    a, b, w = np.split(values, np.cumsum([len(predictors), len(responses)]), axis=1)
    has_gap = np.isnan(np.c_[a, w]).any(axis=1, keepdims=True) | np.isnan(b)
    w = w if w.imag.any() else w.real
    return Fit(
        np.column_stack([np.ones(len(a)), a]) if wanted.intercept else a,
        b.T if len(responses) > 1 else b[:, 0],
        np.where(np.isnan(w[:, 0]) & table.omits_gaps, 0, w[:, 0]) if weights else None,
        ["intercept"] * wanted.intercept + [table.name(k) for k in predictors],
        [table.name(k) for k in responses],
        tuple((has_gap.sum(axis=0) * table.omits_gaps).tolist()),
    )
