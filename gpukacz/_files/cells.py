"""The numbers in one column of a table, which is judged by itself and on all its rows."""

from __future__ import annotations

import functools
import re
from typing import Any, NamedTuple

import numpy as np

from .text import to_number

MISSING = {"", "na", "n/a", "#n/a", "null", "none", "?", "-", "."}
SEPARATORS = {"space": " ", "point": ".", "comma": ",", "none": ""}
_REAL = r"(\d{1,3}([ '’.,]\d{3})+([.,]\d+)?|\d+\.|\d*[.,]?\d+)([ed][-+]?\d+)?"
# In any locale.
NUMBER = re.compile(
    rf"\(?[-+]?({_REAL}( ?[-+] ?{_REAL}[ij]|[ij])?|inf(inity)?|nan)\)?|true|false", re.I
)
_OTHER, _WORDS = {".": ",", ",": "."}, {".": "point", ",": "comma"}


class Hints(NamedTuple):
    """What the user has said about a table. None leaves it to the file."""

    decimal: str | None = None
    thousands: str | None = None
    header: bool | None = None
    row_labels: bool | None = None
    totals: bool | None = None
    comments: bool | None = None
    likely: str | None = None  # the decimal mark to expect, for lines such as "1,5"
    is_b: bool = False
    names: tuple[str, ...] = ()  # of the columns that a fit asks for


class Column(NamedTuple):
    values: Any  # with NaN for what is missing or not a number
    words: dict[int, str]  # by row: the cells that are neither numbers nor gaps
    gaps: dict[int, str]
    mark: str | None = None  # the decimal mark, if a cell shows it beyond doubt
    unsure: tuple[int, str] | None = None  # the first cell whose mark was only taken to be one
    doubt: tuple[int, str] | None = None  # a row, and why the column cannot be read without a flag


@functools.cache
def grouped(separator: str) -> re.Pattern[str]:
    """A number whose thousands that may separate. Its groups match if nothing else is possible."""
    own, mark = re.escape(separator), re.escape(_OTHER.get(separator, ".,"))
    return re.compile(rf"[-+]?[1-9]\d{{0,2}}{own}\d{{3}}({own}\d{{3}})*([{mark}]\d+)?")


def may_group(row: int, cell: str) -> tuple[int, str]:
    word = _WORDS["," if "," in cell else "."]
    return row, f"{cell!r} may have a thousands separator; pass --thousands {word} or none"


def _spelling(cells: list[str], text: str, usual: str, hints: Hints) -> tuple[str, str, Column]:
    """The decimal mark, the thousands separators, and what the cells show of those."""
    decimal: dict[str, tuple[int, str]] = {}
    either: dict[str, tuple[int, str]] = {}
    separators = hints.thousands or ""
    for mark in (v for v in ".," if v in text and v != hints.thousands):
        for row, cell in enumerate(cells):
            if mark in cell and NUMBER.fullmatch(cell := cell.strip()):
                if not (found := grouped(mark).fullmatch(cell)):
                    decimal[mark] = row, cell
                    break
                separators += mark * any(found.groups())
                either.setdefault(mark, (row, cell))
    shown = Column(None, {}, {}, next(iter(decimal), None))
    marks = [v for v in (*decimal, *either) if v not in separators or v in decimal]
    if hints.decimal or not marks:
        return (
            hints.decimal or ("," if "." in separators else "."),
            separators.replace(hints.decimal or "\0", ""),
            shown,
        )
    if len(decimal) > 1 or (decimal and hints.thousands == "" and _OTHER[marks[0]] in marks):
        (row, cell), (_, other) = sorted((decimal | either | decimal).values(), reverse=True)
        shown = shown._replace(doubt=(row, f"{cell!r} and {other!r} differ in their decimal marks"))
    elif doubted := [
        v
        for v in marks
        if v not in decimal
        and (decimal or (v != usual and hints.thousands is None and not separators))
    ]:
        shown = shown._replace(doubt=may_group(*either[doubted[0]]))
    elif not decimal and hints.thousands is None:
        shown = shown._replace(unsure=either[marks[0]])
    return marks[0], separators.replace(marks[0], ""), shown


def judged(text: str, usual: str, hints: Hints) -> Column:
    """`text` has the cells, joined by NUL. `usual` is the decimal mark that the file suggests."""
    cells = text.split("\0")
    mark, separators, column = _spelling(cells, text, usual, hints)
    plain = text
    for separator in {*separators, *" '’" * (hints.thousands != "")}:
        if separator in text:
            whole = re.compile(rf"(?<![^\0])\s*{grouped(separator).pattern}\s*(?![^\0])")
            plain = whole.sub(lambda found, own=separator: found[0].replace(own, ""), plain)  # type: ignore[misc]
    plain = plain.replace(".", "?").replace(",", ".") if mark == "," else plain
    numbers: list[Any] = []
    rest = iter(cells if plain is text and "_" not in text else plain.replace("_", "?").split("\0"))
    while len(numbers) < len(cells):
        try:
            numbers.extend(map(float, rest))  # which keeps what came before a fault
        except ValueError:
            row = len(numbers)
            cell = cells[row].strip()
            number = (
                to_number(cell.replace(".", "?").replace(",", ".") if mark == "," else cell)
                if NUMBER.fullmatch(cell)
                else None
            )
            if number is None:
                (column.gaps if cell.lower() in MISSING else column.words)[row] = cell[:40]
            numbers.append(np.nan if number is None else number)
    return column._replace(values=np.array(numbers))
