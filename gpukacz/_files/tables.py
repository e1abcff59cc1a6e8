"""CSV and other tables. Every row is split once, and a column is converted only if it is used."""

from __future__ import annotations

import itertools
import re
from typing import Any

import numpy as np

from .body import Body
from .cells import Column, Hints, judged, may_group
from .dialect import find_header, first_lines, is_number, settle, split
from .text import Text

_INDEX_NAMES = re.compile(r"id|idx|index|row|row[ _]?(id|no|number)|no\.?|nr\.?|obs|#", re.I)
_SUMMARY = re.compile(r"\W*((grand )?(totals?|sum|mean|average)\W*)?", re.I)


class Table:
    def __init__(self, text: Text, hints: Hints, omits_gaps: bool) -> None:
        sample = first_lines(text)
        form = settle(text, sample, hints)
        header, delimiter = find_header(sample, form, hints), form.delimiter
        self.hints, self.omits_gaps, self.width, self.names = (
            hints,
            omits_gaps,
            form.width,
            header.names,
        )
        self._body = Body(split(text.lines(), delimiter, hints), header, omits_gaps)
        self.lines, self._judged = self._body.lines, dict[int, Column]()
        self._usual = "," if delimiter == ";" or (delimiter != "," and hints.likely == ",") else "."
        self.mark = self._usual if delimiter in ",;" else None  # the decimal one, if it shows
        self.may_be_header = self.has_sizes = False
        if not self.names and self._starts_with_names(header.is_numeric):
            self.names = None if self.has_sizes else self._body.row(0)
            self._body.drop(0, "a header (--header no keeps it)")
        if hints.totals and self.lines:
            self._body.drop(-1, "a row of totals")
        self._judged.clear()
        if not self.lines:
            raise ValueError("it holds no numbers")
        has_labels = self._has_row_labels(dict(sample).get(self.lines[0], "").lstrip()[:1] == '"')
        self.columns, titles = list(range(has_labels, self.width)), header.titles  # those of data
        if self.names and len(self.names) < self.width:
            self.names, titles = (["", *self.names], titles) if has_labels else (None, titles + 1)
        self.notes = list(self._body.notes())
        if titles:
            self.notes.append(
                f"skipped {titles} line{'s' * (titles > 1)} of text above the numbers"
            )
        if has_labels:
            self.notes.append(f"skipped {self.name(0)!r} as row labels (--row-labels no keeps it)")

    def _starts_with_names(self, is_numeric: list[bool]) -> bool:
        """Whether a first row with no word above a number is a header all the same."""
        cells, hints, rows = self._body.row(0), self.hints, len(self.lines) - 1
        if hints.header is not None:
            return hints.header
        if any(v in cells for v in hints.names if not v.isdecimal() or int(v) > self.width):
            return True
        places = [k for k in range(not cells[0], self.width) if is_numeric[k]]
        if not (rows and places and all(cells[k].isdecimal() for k in places)):
            return False
        numbers = [int(cells[k]) for k in places]
        below, steps = np.abs([self.column(k).values[1:] for k in places]), np.diff(numbers)
        counts = numbers == list(range(len(numbers)))
        self.may_be_header, self.has_sizes = counts or numbers == [rows], cells == [str(rows), "2"]
        are_years = (
            min(numbers) > 1800 and max(numbers) < 2200 and (np.abs(below - 2000) > 200).all()
        )
        if (
            self.has_sizes
            or (counts and not cells[0])
            or (are_years and (steps > 0).all() and self.width > 1)
        ):
            return True
        is_scale = (
            len(steps) > 1
            and (steps == steps[0]).all()
            and steps[0] > 0
            and (below < numbers[0]).all()
        )
        if is_scale or (counts and self.width > 1 and all("." in v for v in self._body.row(1))):
            raise numbered_header(self.lines[0])
        return False

    def _has_row_labels(self, is_quoted: bool) -> bool:
        names, wanted = self.names, self.hints.row_labels
        if self.width < 2 or wanted is False or not (names or wanted):
            return False
        first = self.column(0).values
        is_text, is_whole = np.isnan(first).all(), (first == np.round(first)).all()
        could_be = is_text or (is_whole and len(np.unique(first)) == len(first))
        if names and len(names) == self.width:
            if not names[0] or names[0].startswith("Unnamed: "):
                return len(first) == 1 or not (first == first[0]).all()
            counts = first[0] in (0, 1) and (np.diff(first) == 1).all()
            return bool(could_be if wanted else counts and _INDEX_NAMES.fullmatch(names[0]))
        is_asked_for = names and set(self.hints.names) & set(names)
        if is_text or wanted or is_quoted or is_asked_for:
            return bool(could_be or is_quoted or is_asked_for)
        if could_be and (np.diff(first) > 0).all():
            raise ValueError(
                f"line {self.lines[0]}: the first column has no name and may only number the rows; "
                "pass --row-labels yes to skip it, or --row-labels no to keep it"
            )
        return False

    def name(self, column: int) -> str:
        return (self.names and self.names[column]) or f"column {column + 1}"

    def column(self, k: int) -> Column:
        if k not in self._judged:
            self._judged[k] = judged(self._body.texts[k], self._usual, self.hints)
        return self._judged[k]

    def numbers(self, places: list[int]) -> Any:
        """Those columns side by side, unless one has a fault."""
        columns = [self.column(k) for k in places]
        self._refuse_totals(places)
        marks, faults = {v.mark for v in columns} - {None}, []
        self.mark = min(filter(None, marks), default=self.mark)
        for k, column in zip(places, columns, strict=True):
            gap = "; lstsq skips gaps with --nan-policy omit"
            found = [
                (row, f"{cell!r} is not a number")
                for row, cell in itertools.islice(column.faults(gaps=False), 1)
            ]
            if not self.omits_gaps:
                found += [
                    (row, (f"{cell!r} is not a number" if cell else "it is empty") + gap)
                    for row, cell in itertools.islice(column.faults(gaps=True), 1)
                ]
            if column.unsure and marks - set(column.unsure[1]):  # another column has the other mark
                found = [may_group(*column.unsure)]
            elif column.unsure and not marks:
                self.notes.append(
                    f"read decimals in {self.name(k)}: {may_group(*column.unsure)[1]}"
                )
            faults += [
                (row, k, cause) for row, cause in ([column.doubt] if column.doubt else found)
            ]
        if faults:
            row, k, cause = min(faults)
            raise ValueError(f"line {self.lines[row]}, column {k + 1}: {cause}")
        values = np.stack([column.values for column in columns], axis=1)
        for row, k in np.argwhere(~np.isfinite(values))[: not self.omits_gaps]:
            self.notes.append(f"{values[row, k]} on line {self.lines[row]}, column {places[k] + 1}")
        return values

    def _refuse_totals(self, places: list[int]) -> None:
        """A spreadsheet's last row of sums would pass for one more equation."""
        if self.hints.totals is not None or len(self.lines) < 3:
            return
        values = [v for k in places if np.isfinite((v := self.column(k).values)[-1])]
        with np.errstate(all="ignore"):
            sums = [np.isclose(v[-1], np.nansum(v[:-1]), 1e-2, 0) and v[-1] != 0 for v in values]
            means = [np.isclose(v[-1], np.nansum(v[:-1]) / (len(v) - 1), 1e-2, 0) for v in values]
        label = self._body.row(-1)[0]
        if not is_number(label) and _SUMMARY.fullmatch(label):
            is_summary = any(sums) or (any(means) and label.strip())
        else:  # in a plain matrix, or in three rows, a sum is no surprise
            is_labelled = bool(self.hints.names) or not is_number(label)
            is_summary = (
                is_labelled
                and len(self.lines) > 3
                and any(sums)
                and all(np.logical_or(sums, means))
            )
        if is_summary:
            raise ValueError(
                f"line {self.lines[-1]}, column 1: this row sums up the others; "
                "pass --totals yes to skip it, or --totals no to keep it"
            )


def numbered_header(line: int) -> ValueError:
    return ValueError(
        f"line {line}: these numbers may be column names or data; pass --header yes or --header no"
    )
