"""CSV and other tables. Every row is split once, and a column is converted only if it is used."""

from __future__ import annotations

import array
import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._checks import fits_in_memory
from .cells import Column, Hints, judged, may_group
from .dialect import SAMPLE_LINES, Row, find_header, is_number, settle, split
from .text import Text

BLOCK_CELLS = 1 << 16
_INDEX_NAMES = re.compile(r"id|idx|index|row|row[ _]?(id|no|number)|no\.?|nr\.?|obs|#", re.I)
_SUMMARY = re.compile(r"\W*((grand )?(totals?|sum|mean|average)\W*)?", re.I)


class Table:
    def __init__(self, text: Text, hints: Hints, omits_gaps: bool) -> None:
        sample = list(itertools.islice(text.lines(), SAMPLE_LINES))
        form = settle(text, sample, hints)
        first_line, self.names, titles, self._is_numeric, self._is_comment = find_header(
            sample, form, hints
        )
        self.hints, self.omits_gaps, self.width = hints, omits_gaps, form.width
        self.notes = [f"skipped {_counted(titles, 'line')} of text above the numbers"] * bool(
            titles
        )
        self.lines, self._judged = array.array("q"), dict[int, Column]()
        self._skipped: dict[str, list[int]] = {}
        self._texts: list[list[str]] = [[] for _ in range(form.width)]  # of each column, in blocks
        self._usual = (
            "," if form.delimiter == ";" or (form.delimiter != "," and hints.likely == ",") else "."
        )
        self._shows_mark, self._used = form.delimiter in ",;", list[Column]()
        self._first: list[str] = []
        self._store(
            self._body(
                row for row in split(text.lines(), form.delimiter, hints) if row[0] >= first_line
            )
        )
        self.may_be_header = self.has_sizes = False
        if not self.names and len(self._first) == self.width:
            self._take_numbers_as_names()
        if hints.totals:
            self._skip("a row of totals", self.lines.pop())
            self._change_columns(lambda cells: cells.rpartition("\0")[0])
        if not self.lines:
            raise ValueError("it holds no numbers")
        is_quoted = dict(sample).get(self.lines[0], "").lstrip().startswith('"')
        has_labels = self._has_row_labels(is_quoted)
        self.columns = list(range(has_labels, self.width))  # those that hold data
        if self.names and len(self.names) < self.width:
            self.notes += ["skipped a title above the numbers"] * (not has_labels)
            self.names = ["", *self.names] if has_labels else None
        if has_labels:
            self.notes.append(f"skipped {self.name(0)!r} as row labels (--row-labels no keeps it)")
        for what, lines in self._skipped.items():
            listed = ", ".join(map(str, lines[:5])) + f" and {len(lines) - 5} more" * (
                len(lines) > 5
            )
            self.notes.append(f"skipped line{'s' * (len(lines) > 1)} {listed} as {what}")

    def _skip(self, what: str, *lines: int) -> None:
        self._skipped.setdefault(what, []).extend(lines)

    def _body(self, rows: Iterator[Row]) -> Iterator[Row]:
        width, waiting = self.width, list[Row]()  # rows that are no fault if they are the last
        for row in rows:
            number, cells = row
            if len(cells) > width and (
                not "".join(cells[width:]).strip() or cells[width][:1] == "#"
            ):
                del cells[width:]
            if cells[0].lstrip()[:1] in "#%" and self._is_comment(cells):
                self._skip("a comment (--comments no keeps it)", number)
            elif (
                width > 1
                and (len(cells) != width or not cells[-1].strip())
                and self._is_note(cells)
            ):
                waiting.append(row)
            else:
                for other in waiting:
                    if any(map(str.strip, other[1])) or (
                        self.omits_gaps and len(other[1]) == width
                    ):
                        yield other
                    else:
                        self._skip("empty", other[0])
                waiting.clear()
                self._first = self._first or cells
                yield row
        if notes := [number for number, cells in waiting if any(map(str.strip, cells))]:
            self._skip("text below the numbers", *notes)

    def _is_note(self, cells: list[str]) -> bool:
        if len(cells) == self.width:
            return not "".join(cells[self._is_numeric[0] :]).strip() and not is_number(cells[0])
        return not any(map(is_number, cells[:1] if len(cells) > self.width else cells))

    def _store(self, rows: Iterator[Row]) -> None:
        size, sizes = 0, None
        while block := list(itertools.islice(rows, BLOCK_CELLS // self.width + 16)):
            if not size and len(block[0][1]) != self.width and len(block) > 1:
                sizes = block.pop(0)
            for row in block:
                self._check_width(*row)
            self.lines.extend(number for number, _ in block)
            for blocks, cells in zip(
                self._texts, zip(*(cells for _, cells in block), strict=True), strict=False
            ):
                blocks.append("\0".join(cells))
                size += len(blocks[-1]) + 16 * len(cells)
            fits_in_memory(f"its text up to line {block[-1][0]}", size, "convert it to .npy")
        if sizes and " ".join(sizes[1]).split() in (
            [f"{len(self.lines)}"],
            [f"{len(self.lines)}", f"{self.width}"],
        ):
            self._skip("the table's sizes", sizes[0])
        elif sizes:
            self._check_width(*sizes)

    def _check_width(self, number: int, cells: list[str]) -> None:
        if len(cells) != self.width:
            raise ValueError(
                f"line {number} has {_counted(len(cells), 'value')}, "
                f"and other rows have {self.width}"
            )

    def _change_columns(self, change: Any) -> None:
        self._texts = [[change("\0".join(blocks))] for blocks in self._texts]
        self._judged.clear()

    def _take_numbers_as_names(self) -> None:
        """Settles whether a first row with no word above a number is a header all the same."""
        cells, hints = [cell.strip() for cell in self._first], self.hints
        own = list(itertools.compress(cells, self._is_numeric))
        is_header = hints.header or any(
            name in cells for name in hints.names if not name.isdecimal() or int(name) > self.width
        )
        if (
            hints.header is None
            and not is_header
            and len(self.lines) > 1
            and all(v.isdecimal() for v in own[cells[0] == "" :])
        ):
            numbers = np.array([float(v) for v in own if v])
            below = np.array(
                [
                    self.column(k).values[1:]
                    for k in range(self.width)
                    if self._is_numeric[k] and cells[k]
                ]
            )
            rises, counts = (
                (np.diff(numbers) > 0).all(),
                numbers.tolist() == list(range(len(numbers))),
            )
            are_years = (
                rises
                and (np.abs(numbers - 2000) < 200).all()
                and (np.abs(below - 2000) > 200).all()
            )
            self.has_sizes = self.width == 2 and numbers.tolist() == [len(self.lines) - 1, 2]
            is_header = (
                self.has_sizes or (are_years and self.width > 1) or (cells[0] == "" and counts)
            )
            self.may_be_header = counts or numbers.tolist() == [len(self.lines) - 1]
            is_even = (
                len(numbers) > 2
                and rises
                and not np.diff(numbers, 2).any()
                and (np.abs(below) < numbers[0]).all()
            )
            second = [blocks[0].split("\0", 2)[1] for blocks in self._texts]
            if not is_header and (
                is_even or (counts and self.width > 1 and all("." in v for v in second))
            ):
                raise numbered_header(self.lines[0])
        if is_header:
            self._skip("a header (--header no keeps it)", self.lines.pop(0))
            self.names = None if self.has_sizes else cells
            self._change_columns(lambda text: text.partition("\0")[2])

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
            self._judged[k] = judged("\0".join(self._texts[k]), self._usual, self.hints)
        return self._judged[k]

    @property
    def mark(self) -> str | None:
        """The decimal mark of the columns that were used, if the table shows one."""
        return next(
            (v.mark for v in self._used if v.mark), self._usual if self._shows_mark else None
        )

    def numbers(self, places: list[int]) -> Any:
        """Those columns side by side, unless one has a fault."""
        columns = self._used = [self.column(k) for k in places]
        self._refuse_totals(places)
        marks, faults = {v.mark for v in columns} - {None}, []
        for k, column in zip(places, columns, strict=True):
            gap = "; lstsq skips gaps with --nan-policy omit"
            found = [
                (row, f"{cell!r} is not a number")
                for row, cell in itertools.islice(column.words.items(), 1)
            ]
            if not self.omits_gaps:
                found += [
                    (row, (f"{cell!r} is not a number" if cell else "it is empty") + gap)
                    for row, cell in itertools.islice(column.gaps.items(), 1)
                ]
            if column.unsure and marks - set(column.unsure[1]):  # another column has the other mark
                found = [may_group(*column.unsure)]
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
        label = self._texts[0][-1].rpartition("\0")[2]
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


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def numbered_header(line: int) -> ValueError:
    return ValueError(
        f"line {line}: these numbers may be column names or data; pass --header yes or --header no"
    )
