"""CSV and other tables of numbers. What could be read in two ways is refused."""

from __future__ import annotations

import csv
import re
from typing import Any

import numpy as np

from .text import Line, to_number

Row = tuple[int, list[str]]

_STARTS_A_NUMBER = re.compile(r"[-+(]*[.,]?\d")
_ONE_NUMBER = re.compile(r"[-+]?\d+(,\d+)?([eEdD][-+]?\d+)?")
_MISSING = {"na", "n/a", "#n/a", "null", "none", "?", "-"}
_SAY_WHICH = "pass --decimal point or --decimal comma"


def _delimiter(lines: list[Line], decimal: str | None, likely: str | None) -> str | None:
    """Judged by the lines that end in a number, as a title may hold anything. None is spaces."""
    data = [line for line in lines if re.search(r"""\d[\s"',;|.ij)]*$""", line[1])]
    data = [line for line in data if not re.search(r"[^\W\d_]{2}", line[1])] or data or lines
    number, last = data[-1]
    for delimiter in ";\t|":
        if delimiter in last.strip():
            return delimiter
    if '","' in last or not any("," in line for _, line in data):
        return "," if '","' in last else None
    if decimal is not None:
        return "," if decimal == "." else None
    words = [line.replace('"', "").split() for _, line in data]
    if not all(_ONE_NUMBER.fullmatch(word) for line in words for word in line):
        return ","
    # Every comma could be a decimal one.
    if any(len(line) > 1 or "," not in line[0] or re.search(r",0\d", line[0]) for line in words):
        return None
    if '"' in last:
        return None
    if likely is None:
        raise ValueError(
            f"line {number}: is {last.strip()!r} one number or two? Please {_SAY_WHICH}"
        )
    return "," if likely == "." else None


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [cell.strip('"') for cell in line.split()]
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [cell.strip() for cell in cells]
    return cells if any(cells) else []


def _without_empty_margin(rows: list[Row]) -> list[Row]:
    """Drops the last columns if they have neither a name nor a value."""
    widest = max(len(cells) for _, cells in rows)
    while widest > 1 and not any(any(cells[widest - 1 :]) for _, cells in rows):
        widest -= 1
    return [(number, cells[:widest]) for number, cells in rows]


def _is_header(cells: list[str], width: int, is_top_row: bool) -> bool:
    def is_data(cell: str) -> bool:
        known = (
            cell.lower() in _MISSING
            or (cell.endswith("!") and cell[0] == "#")
            or to_number(cell) is not None
        )
        return known or bool(_STARTS_A_NUMBER.match(cell))

    # pandas' default names. Further down, this is data with a value missing.
    counted = is_top_row and cells == ["", *map(str, range(len(cells) - 1))]
    is_title = len(cells) != width and bool(cells[0]) and not is_data(cells[0])
    return counted or is_title or not any(map(is_data, cells))


def _body(rows: list[Row]) -> list[Row]:
    """Without the titles, the header, and a column of row names that has no name itself."""
    width = len(rows[-1][1])
    top = next(k for k, (_, cells) in enumerate(rows) if len(cells) == width)
    data = (k for k, (_, cells) in enumerate(rows) if not _is_header(cells, width, k == top))
    start = next(data, None)
    if start is None:
        raise ValueError("it holds no numbers")
    if start and not rows[start - 1][1][0] and len(rows[start - 1][1]) == width > 1:
        return [(number, cells[1:]) for number, cells in rows[start:]]
    number, first = rows[start]
    numbered = all(cells[0] == str(k) for k, (_, cells) in enumerate(rows[start:], 1))
    if start and len(rows[start - 1][1]) == width - 1 and numbered:  # as R's write.table does
        raise ValueError(
            f"line {number}: the first column has no name and may only number the rows; "
            "delete that column, or the line above"
        )
    decimals_follow = len(rows) > start + 1 and all("." in cell for cell in rows[start + 1][1])
    if width > 1 and not start and first == list(map(str, range(width))) and decimals_follow:
        raise ValueError(
            f"line {number}: {', '.join(first[:3])} may be column names or data; "
            "delete the line, or write its first number as 0.0"
        )
    return rows[start:]


def _decimal_mark(rows: list[Row], delimiter: str | None) -> str:
    usual = "," if delimiter == ";" else "."
    marked = {
        mark: [(number, cell) for number, cells in rows for cell in cells if mark in cell]
        for mark in ".,"
    }
    if marked["."] and marked[","]:
        (number, cell), (other_number, other) = marked[","][0], marked["."][0]
        raise ValueError(
            f"line {number}: {cell!r} has a comma, and {other!r} on line {other_number} a point; "
            "use one decimal mark and no thousands separator"
        )
    mark = "," if marked[","] else "." if marked["."] else usual
    grouped = (re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", cell) for _, cell in marked[mark])
    if mark != usual and all(grouped):
        number, cell = marked[mark][0]
        raise ValueError(
            f"line {number}: {cell!r} may have a thousands separator; remove those, or {_SAY_WHICH}"
        )
    return mark


def _numbers(row: Row, mark: str, first: Row) -> Any:
    number, cells = row
    if len(cells) != len(first[1]):
        raise ValueError(
            f"line {number} has {len(cells)} values, and line {first[0]} has {len(first[1])}"
        )
    plain = cells if mark == "." else [cell.replace(".", "?").replace(",", ".") for cell in cells]
    values = list(map(to_number, plain))
    if None in values:
        column = values.index(None)
        cause = f"{cells[column][:40]!r} is not a number" if cells[column] else "it is empty"
        raise ValueError(f"line {number}, column {column + 1}: {cause}")
    return np.array(values)


def read(lines: list[Line], decimal: str | None, likely: str | None) -> tuple[Any, str | None]:
    """The table, and its decimal mark if it shows one.

    `decimal` is the mark that the user named. `likely` only settles lines such as "1,5".
    """
    lines = [
        line for line in lines if not re.match(r"\s*(%|#(?![A-Z/0]+[!?]?([\s,;]|$)))", line[1])
    ]
    delimiter = _delimiter(lines, decimal, likely) if lines else None
    rows = [(number, cells) for number, line in lines if (cells := _split(line, delimiter))]
    if not rows:
        raise ValueError("it holds no numbers")
    rows = _body(_without_empty_margin(rows))
    mark = decimal or _decimal_mark(rows, delimiter)
    table = np.array([_numbers(row, mark, rows[0]) for row in rows])
    shown = delimiter in (",", ";") or any(mark in cell for _, cells in rows for cell in cells)
    return table, mark if shown else None
