"""One table that holds a fit's predictors, its responses and perhaps its weights."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .tables import Table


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


def _find(table: Table, name: str) -> int:
    width = table.values.shape[1]
    found = [k for k in range(width) if table.names and table.names[k] == name]
    if not found and name.isdecimal() and 1 <= int(name) <= width:
        return int(name) - 1
    if len(found) != 1:
        held = (
            f"it has {', '.join(filter(None, table.names))}"
            if table.names
            else f"it has no header, so give a number from 1 to {width}"
        )
        raise ValueError(f"{len(found) or 'no'} columns are named {name!r}; {held}")
    return found[0]


def select(table: Table, wanted: Columns, omits_gaps: bool) -> Fit:
    responses = [_find(table, name) for name in wanted.responses]
    weights = [_find(table, wanted.weights)] if wanted.weights else []
    if wanted.predictors is not None:
        predictors = [_find(table, name) for name in wanted.predictors]
    else:
        others = [k for k in table.columns if k not in responses + weights]
        # A word among numbers is a fault to report, and does not make a column of text.
        predictors = [k for k in others if not np.isnan(table.values[:, k]).all()]
        table.notes.append("the predictors are the other numeric columns (--predictors names them)")
        if text := [table.name(k) for k in others if k not in predictors]:
            table.notes.append(f"skipped {', '.join(text)}: not numbers")
    if both := set(predictors) & set(responses):
        raise ValueError(f"{table.name(both.pop())!r} is both a predictor and a response")
    if not predictors and not wanted.intercept:
        raise ValueError("there is no predictor; name some with --predictors, or pass --intercept")
    a, b, w = (table.numbers(columns, omits_gaps) for columns in (predictors, responses, weights))
    if wanted.intercept:
        a = np.column_stack([np.ones(len(a)), a])
    return Fit(
        a,
        b.T if len(responses) > 1 else b[:, 0],
        np.where(np.isnan(w[:, 0]) & omits_gaps, 0, w[:, 0]) if weights else None,
        ["intercept"] * wanted.intercept + [table.name(k) for k in predictors],
        [table.name(k) for k in responses],
    )
