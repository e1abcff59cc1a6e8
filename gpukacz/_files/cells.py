"""The numbers in one column of a table, which is judged by itself and on all its rows."""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .text import to_number

MISSING = {"", "na", "n/a", "#n/a", "null", "none", "?", "-", "."}
SEPARATORS = {"space": " ", "point": ".", "comma": ",", "none": ""}
_GROUPS = r"((\.\d{3})+(,\d+)?|(,\d{3})+(\.\d+)?|([ '’]\d{3})+([.,]\d+)?)"
_REAL = rf"(\d{{1,3}}{_GROUPS}|\d+\.|\d*[.,]?\d+)([ed][-+]?\d+)?"
# In any locale.
NUMBER = re.compile(
    rf"\(?[-+]?({_REAL}( ?[-+] ?{_REAL}[ij]|[ij])?|inf(inity)?|nan)\)?|true|false", re.I
)
PIECE_LENGTH = 1 << 16  # of a column's text, so that its cells are never all held as strings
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


def _pieces(text: str) -> Iterator[str]:
    start = 0
    while (end := text.find("\0", start + PIECE_LENGTH)) >= 0:
        yield text[start:end]
        start = end + 1
    yield text[start:]


def _cells(text: str) -> Iterator[str]:
    return itertools.chain.from_iterable(piece.split("\0") for piece in _pieces(text))


def _whole_cell(pattern: str) -> re.Pattern[str]:
    """For a search in a column's text."""
    return re.compile(rf"(?<![^\0])\s*{pattern}\s*(?![^\0])")


class Column(NamedTuple):
    text: str  # the cells, joined by NUL
    values: Any = None  # with NaN for what is missing or not a number
    mark: str | None = None  # the decimal mark, if a cell shows it beyond doubt
    unsure: tuple[int, str] | None = None  # the first cell whose mark was only taken to be one
    doubt: tuple[int, str] | None = None  # a row, and why the column cannot be read without a flag

    def faults(self, gaps: bool) -> Iterator[tuple[int, str]]:
        """Each row with a gap, or else each with a word, and its cell."""
        is_nan = np.isnan(self.values)
        cells = map(str.strip, itertools.compress(_cells(self.text), is_nan.tobytes()))
        for row, cell in zip(np.flatnonzero(is_nan), cells, strict=False):
            if (cell.lower() in MISSING) == gaps and cell.lower() not in ("nan", "-nan", "+nan"):
                yield int(row), cell[:40]


@functools.cache
def grouped(separator: str) -> re.Pattern[str]:
    """A number whose thousands that may separate. Its groups match if nothing else is possible."""
    own, mark = re.escape(separator), re.escape(_OTHER.get(separator, ".,"))
    return re.compile(rf"[-+]?[1-9]\d{{0,2}}{own}\d{{3}}({own}\d{{3}})*([{mark}]\d+)?")


def may_group(row: int, cell: str) -> tuple[int, str]:
    word = _WORDS["," if "," in cell else "."]
    return row, f"{cell!r} may have a thousands separator; pass --thousands {word} or none"


def _spelling(text: str, usual: str, hints: Hints) -> tuple[str, str, Column]:
    """The decimal mark, the thousands separators, and what the cells show of those."""
    decimal: dict[str, tuple[int, str]] = {}
    either: dict[str, tuple[int, str]] = {}
    separators = hints.thousands or ""
    for mark in (v for v in ".," if v in text and v != hints.thousands):
        for row, cell in enumerate(_cells(text)):
            if mark in cell and NUMBER.fullmatch(cell := cell.strip()):
                if not (found := grouped(mark).fullmatch(cell)):
                    decimal[mark] = row, cell
                    break
                separators += mark * any(found.groups())
                either.setdefault(mark, (row, cell))
    shown = Column(text, mark=next(iter(decimal), None))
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
        first = either[marks[0]]
        # Beside hundreds with no mark, 1.455 is no plain decimal.
        has_hundreds = _whole_cell(r"[-+]?[1-9]\d\d").search(text)
        shown = shown._replace(unsure=first, doubt=may_group(*first) if has_hundreds else None)
    return marks[0], separators.replace(marks[0], ""), shown


def _number(cell: str) -> float | complex:
    try:
        return float(cell)
    except ValueError:
        number = to_number(cell) if NUMBER.fullmatch(cell := cell.strip()) else None
        return np.nan if number is None else number


def _numbers(piece: str) -> Any:
    cells = piece.replace("_", "?").split("\0")  # Python would read 1_000
    try:
        return np.fromiter(map(float, cells), float, len(cells))
    except ValueError:
        known = {cell: _number(cell) for cell in set(cells)}
        return np.array(list(map(known.get, cells)))


def judged(text: str, usual: str, hints: Hints) -> Column:
    """`text` has the cells, joined by NUL. `usual` is the decimal mark that the file suggests."""
    mark, separators, column = _spelling(text, usual, hints)
    for separator in {*separators, *" '’" * (hints.thousands != "")}:
        if separator in text and re.search(rf"{re.escape(separator)}\d\d\d", text):
            whole = _whole_cell(grouped(separator).pattern)
            text = whole.sub(lambda found, own=separator: found[0].replace(own, ""), text)  # type: ignore[misc]
    text = text.replace(".", "?").replace(",", ".") if mark == "," else text
    return column._replace(values=np.concatenate(list(map(_numbers, _pieces(text)))))
