"""CSV and other tables. Once the dialect is settled, NumPy parses the body of a long one."""

from __future__ import annotations

import collections
import contextlib
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._checks import fits_in_memory
from .dialect import MISSING, Dialect, Hints, cleaned, settle, split
from .text import Line, Text, to_number

SAMPLE_LINES = 1000
_INDEX_NAMES = re.compile(r"id|idx|index|row|row[ _]?(id|no|number)|no\.?|nr\.?|obs|#", re.I)
_OPEN_QUOTE = re.compile(r'(?![#%])(?:[^"]*"[^"]*")*(?:[^"]*[,;\t|])?(?<!")"(?:[^"]|"")*$')
_TOTAL = re.compile(r"\W*(grand )?(total|sum|mean|average)\W*([,;\t|]|\s[-+.\d])", re.I)
_BYTES_FOR_A_VALUE = 120  # as a Python string and number


@dataclass
class Table:
    values: Any  # with NaN for what is missing or not a number
    names: list[str] | None
    mark: str | None  # its decimal mark, if it shows one
    lines: Iterator[int]  # the line of each row, to be read once
    # For a column, by its place in the file: its first word, and its first gap.
    words: dict[int, str] = field(default_factory=dict)
    gaps: dict[int, str] = field(default_factory=dict)
    columns: list[int] = field(default_factory=list)  # those that hold data, and not row labels
    may_have_numbered_header: bool = False
    notes: list[str] = field(default_factory=list)

    def name(self, column: int) -> str:
        return (self.names and self.names[column]) or f"column {column + 1}"

    def numbers(self, columns: list[int], omits_gaps: bool) -> Any:
        faults = [self.words.get(k) or (not omits_gaps and self.gaps.get(k)) for k in columns]
        if found := [fault for fault in faults if fault]:
            raise ValueError(min(found, key=lambda fault: int(fault.split()[1].rstrip(","))))
        is_run = columns == list(range(columns[0], columns[-1] + 1)) if columns else False
        values = self.values[:, slice(columns[0], columns[-1] + 1) if is_run else columns]
        if values.size and not omits_gaps and not np.isfinite(values.sum()):
            for row, k in np.argwhere(~np.isfinite(values))[:1]:
                if (line := next(itertools.islice(self.lines, row, None), None)) is not None:
                    self.notes.append(f"{values[row, k]} on line {line}, column {columns[k] + 1}")
        return values


def _lines(text: Text, hints: Hints) -> Iterator[Line]:
    lines = text.lines()
    first = list(itertools.islice(lines, 100))
    if first and first[0][1].startswith("NIST/ITL"):  # its description ends in the columns' names
        start = max((k for k, (_, line) in enumerate(first) if line.startswith("Data:")), default=0)
        first = [(first[start][0], first[start][1].removeprefix("Data:")), *first[start + 1 :]]
    lines = itertools.chain(first, lines)
    for number, line in lines:
        if '"' in line and _OPEN_QUOTE.match(line):
            line = _with_rest_of_cell(number, line, lines)
        if (line := cleaned(line, hints)).strip():
            yield number, line


def _with_rest_of_cell(number: int, line: str, lines: Iterator[Line]) -> str:
    """A quoted cell may hold line breaks."""
    for _, more in itertools.islice(lines, SAMPLE_LINES):
        if not _OPEN_QUOTE.match(line := f"{line} {more}"):
            return line
    raise ValueError(f"line {number}: a quotation mark is not closed")


def _rows(text: Text, hints: Hints, form: Dialect) -> Iterator[tuple[int, list[str]]]:
    for number, line in _lines(text, hints):
        if number >= form.first_line and (cells := split(line, form.delimiter)):
            yield number, cells if any(cells[form.width :]) else cells[: form.width]


def _parse(rows: Iterator[tuple[int, list[str]]], form: Dialect) -> Table:
    """Cell by cell, which knows every spelling of a number and the line of every fault."""
    table, found, width = Table(None, None, None, iter(())), [], 0
    lines: list[Any] = []
    for number, cells in rows:
        width = width or len(cells)
        if len(cells) != width:
            raise ValueError(
                f"line {number} has {len(cells)} values, and line {lines[0]} has {width}"
            )
        plain = (
            cells if form.mark == "." else [v.replace(".", "?").replace(",", ".") for v in cells]
        )
        values = list(map(to_number, plain))
        for k, cell in enumerate(cells if None in values else ()):
            if values[k] is None:
                values[k], is_gap = np.nan, cell.lower() in MISSING
                cause = f"{cell[:40]!r} is not a number" if cell else "it is empty"
                cause += "; lstsq skips gaps with --nan-policy omit" * is_gap
                (table.gaps if is_gap else table.words).setdefault(
                    k, f"line {number}, column {k + 1}: {cause}"
                )
        found.append(np.array(values))
        lines.append(number)
        if not len(found) % 4096:
            fits_in_memory(
                f"its text up to line {number}",
                len(found) * (_BYTES_FOR_A_VALUE + 16 * width),
                "convert it to .npy",
            )
    table.values, table.lines = np.array(found), iter(lines)
    return table


def _parse_quickly(text: Text, hints: Hints, form: Dialect, sample: Table) -> Table:
    """Raises ValueError at anything that the sample did not show."""
    with text.open() as stream:
        lines: Any = itertools.islice(stream, form.first_line - 1, None)
        if hints.thousands:
            lines = (cleaned(line, hints) for line in lines)
        if form.mark == ",":
            lines = (line.replace(".", "?").replace(",", ".") for line in lines)
        words: Any = dict.fromkeys(sample.words, lambda _: np.nan)
        values = np.loadtxt(
            lines,
            delimiter=form.delimiter,
            converters=words or None,
            comments=None,
            quotechar='"',
            ndmin=2,
        )
    if values.shape[1] != form.width:
        raise ValueError("the rows are not as wide as the first")
    return Table(
        values, None, None, (number for number, _ in _rows(text, hints, form)), sample.words
    )


def _read_values(text: Text, hints: Hints) -> tuple[Table, Dialect, list[Line]]:
    head = list(itertools.islice(_lines(text, hints), SAMPLE_LINES + 1))
    if len(head) > SAMPLE_LINES:
        with contextlib.suppress(ValueError):  # the whole file may settle it, or show the line
            form = settle(head, hints)
            rows = itertools.takewhile(lambda row: row[0] <= head[-1][0], _rows(text, hints, form))
            return _parse_quickly(text, hints, form, _parse(rows, form)), form, head
        head = text.listed(_lines(text, hints))
    form = settle(head, hints)
    return _parse(_rows(text, hints, form), form), form, head


def _has_row_labels(table: Table, form: Dialect, hints: Hints) -> bool:
    first, names = table.values[:, 0], form.names
    if names is None or table.values.shape[1] < 2 or hints.row_labels is False:
        return bool(hints.row_labels) and table.values.shape[1] > 1 and _counts_rows(first)
    if len(names) == form.width:
        is_unnamed = not names[0] or names[0].startswith("Unnamed: ")
        return is_unnamed or (
            _counts_rows(first) and bool(hints.row_labels or _INDEX_NAMES.fullmatch(names[0]))
        )
    if _counts_rows(first) and hints.row_labels is None:
        raise ValueError(
            f"line {form.first_line}: the first column has no name and may only number the rows; "
            "pass --row-labels yes to skip it, or --row-labels no to keep it"
        )
    return bool(hints.row_labels) and (_counts_rows(first) or 0 in table.words)


def _counts_rows(column: Any) -> bool:
    return column[0] in (0, 1) and bool((column == column[0] + np.arange(len(column))).all())


def _refuse_summary_row(text: Text, hints: Hints, table: Table) -> None:
    """A spreadsheet's last row of totals would pass for one more equation."""
    if 0 not in table.words or len(table.values) < 3:
        return
    sums, last = np.nansum(table.values[:-1], axis=0), table.values[-1]
    if any(np.isclose(last, v, 1e-2, 0).any() for v in (sums, sums / (len(table.values) - 1))):
        ((number, line),) = collections.deque(_lines(text, hints), 1)
        if _TOTAL.match(line):
            raise ValueError(f"line {number}, column 1: this row sums up the others; remove it")


def read(text: Text, hints: Hints) -> Table:
    table, form, head = _read_values(text, hints)
    _refuse_summary_row(text, hints, table)
    width, skips_first = table.values.shape[1], _has_row_labels(table, form, hints)
    table.mark = form.mark if form.shows_mark else None
    table.columns = list(range(skips_first, width))
    if form.names and len(form.names) + skips_first >= width:
        table.names = [""] * (width - len(form.names)) + form.names
    if titles := form.titles + bool(form.names and not table.names):
        table.notes.append(f"skipped {titles} line{'s' * (titles > 1)} of text above the numbers")
    if skips_first:
        table.notes.append(f"skipped {table.name(0)!r} as row labels (--row-labels no keeps it)")

    rows = [
        cells
        for number, line in head[:SAMPLE_LINES]
        if number >= form.first_line and (cells := split(line, form.delimiter))
    ]
    if hints.header is None and not form.names and rows[0] == list(map(str, range(width))):
        table.may_have_numbered_header = True
        if width > 1 and len(rows) > 1 and all("." in cell for cell in rows[1]):
            raise numbered_header(form.first_line)
    return table


def numbered_header(line: int) -> ValueError:
    return ValueError(
        f"line {line}: 0, 1, … may be column names or data; pass --header yes or --header no"
    )
