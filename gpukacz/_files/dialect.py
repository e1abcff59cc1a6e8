"""How a table is written, settled from its lines. What could be read in two ways is refused."""

from __future__ import annotations

import csv
import re
from typing import NamedTuple

from .text import Line, to_number

Row = tuple[int, list[str]]

MISSING = {"", "na", "n/a", "#n/a", "null", "none", "?", "-"}
SEPARATORS = {"space": " ", "point": ".", "comma": ",", "none": ""}
_STARTS_A_NUMBER = re.compile(r"[-+(]*[.,]?\d")
_ONE_NUMBER = re.compile(r"[-+]?\d+(,\d+)?([eEdD][-+]?\d+)?")
_SPACED_THOUSANDS = re.compile(r"[-+]?\d{1,3}( \d{3})*([.,]\d+)?")
# A spreadsheet's errors, such as #N/A, also begin with #.
_COMMENT = re.compile(r"^\s*%.*|(^|\s)#(?![A-Z/0]+[!?]?([\s,;]|$)).*")
_SAY_WHICH = "pass --decimal point or --decimal comma"


class Hints(NamedTuple):
    """What the user has said about a table. None leaves it to the file."""

    decimal: str | None = None
    thousands: str | None = None
    header: bool | None = None
    row_labels: bool | None = None
    likely: str | None = None  # the decimal mark to expect, for lines such as "1,5"
    is_b: bool = False


class Dialect(NamedTuple):
    delimiter: str | None  # None is spaces
    mark: str
    shows_mark: bool
    width: int
    first_line: int  # of the numbers
    names: list[str] | None  # one fewer than the columns, if the first has none
    titles: int  # lines above the numbers, other than the names


def cleaned(line: str, hints: Hints) -> str:
    """Without comments and thousands separators."""
    if "%" in line or ("#" in line and '"' not in line) or line.lstrip().startswith("#"):
        line = _COMMENT.sub("", line)
    if hints.thousands:
        line = re.sub(rf"(?<=\d){re.escape(hints.thousands)}(?=\d{{3}}(?!\d))", "", line)
    return line


def split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return (
            [a or b for a, b in re.findall(r'"([^"]*)"|(\S+)', line)]
            if '"' in line
            else line.split()
        )
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [cell.strip() for cell in cells]
    return cells if any(cells) else []


def _delimiter(lines: list[Line], hints: Hints) -> str | None:
    """Judged by the lines that end in a number, as a title may hold anything."""
    data = [line for line in lines if re.search(r"""\d[\s"',;|.ij)]*$""", line[1])]
    data = [line for line in data if not re.search(r"[^\W\d_]{2}", line[1])] or data or lines
    number, last = data[-1]
    for delimiter in ";\t|":
        if delimiter in last.strip():
            return delimiter
    if '","' in last or not any("," in line for _, line in data):
        return "," if '","' in last else None
    if hints.decimal is not None:
        return "," if hints.decimal == "." else None
    words = [line.replace('"', "").split() for _, line in data]
    if not all(_ONE_NUMBER.fullmatch(word) for line in words for word in line):
        return ","
    # Every comma could be a decimal one.
    if any(len(line) > 1 or "," not in line[0] or re.search(r",0\d", line[0]) for line in words):
        return None
    above = [line for at, line in lines if at < data[0][0]][-1:]
    if '"' in last or (hints.likely == "," and not (above and "," in above[0])):
        return None
    if above and "," in above[0]:
        return ","
    if hints.likely is None or (above and len(above[0].split()) == 1):  # one name, for two columns?
        raise ValueError(
            f"line {number}: is {last.strip()!r} one number or two? Please {_SAY_WHICH}"
        )
    return ","


def _is_header(cells: list[str], width: int, is_top_row: bool) -> bool:
    def is_value(cell: str) -> bool:
        is_error = cell.endswith("!") and cell[0] == "#"
        return (
            cell.lower() in MISSING - {""}
            or is_error
            or to_number(cell.replace(",", ".")) is not None
        )

    def is_word(cell: str) -> bool:
        return bool(cell) and not is_value(cell) and not _STARTS_A_NUMBER.match(cell)

    # pandas' default names. Further down, this is data with a value missing.
    counted = is_top_row and cells == ["", *map(str, range(len(cells) - 1))]
    is_title = len(cells) != width and is_word(cells[0])
    return counted or is_title or (any(map(is_word, cells)) and not any(map(is_value, cells)))


def _decimal_mark(rows: list[Row], usual: str, hints: Hints) -> str:
    numeric = [
        (number, cell)
        for number, cells in rows
        for cell in cells
        if re.fullmatch(r"[-+\d.,eEdDij() ]+", cell) and cell.count(".") < 2
    ]
    marked = {mark: [(number, cell) for number, cell in numeric if mark in cell] for mark in ".,"}
    if marked["."] and marked[","]:
        (number, cell), (other_number, other) = marked[","][0], marked["."][0]
        raise ValueError(
            f"line {number}: {cell!r} has a comma, and {other!r} on line {other_number} a point; "
            "if one of them marks thousands, name it with --thousands"
        )
    mark = "," if marked[","] else "." if marked["."] else usual
    grouped = (re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", cell) for _, cell in marked[mark])
    if mark != usual and hints.thousands is None and all(grouped):
        (number, cell), word = marked[mark][0], "point" if mark == "." else "comma"
        raise ValueError(
            f"line {number}: {cell!r} may have a thousands separator; "
            f"pass --thousands {word}, or --thousands none"
        )
    return mark


def _refuse_spaced_thousands(lines: list[Line], names: list[str] | None, hints: Hints) -> None:
    could_be_one = hints.is_b if names is None else len(names) == 1
    if (
        hints.thousands is None
        and could_be_one
        and all(_SPACED_THOUSANDS.fullmatch(v.strip()) for _, v in lines)
    ):
        for number, line in lines:
            if " " in line.strip():
                raise ValueError(
                    f"line {number}: {line.strip()!r} may be one number; "
                    "pass --thousands space, or --thousands none"
                )


def settle(lines: list[Line], hints: Hints) -> Dialect:
    """From a table's first lines, or all of them, once they are `cleaned`."""
    delimiter = _delimiter(lines, hints) if lines else None
    rows = [(number, cells) for number, line in lines if (cells := split(line, delimiter))]
    if not rows:
        raise ValueError("it holds no numbers")
    widest = max(len(cells) for _, cells in rows)
    while widest > 1 and not any(any(cells[widest - 1 :]) for _, cells in rows):
        widest -= 1  # the last column has neither a name nor a value
    rows = [(number, cells[:widest]) for number, cells in rows]
    width = len(rows[-1][1])
    top = next(k for k, (_, cells) in enumerate(rows) if len(cells) == width)
    start = next(
        (k for k, (_, cells) in enumerate(rows) if not _is_header(cells, width, k == top)),
        len(rows),
    )
    start += (
        bool(hints.header) and start <= top and not (start and len(rows[start - 1][1]) == width - 1)
    )
    if start >= len(rows):
        raise ValueError("it holds no numbers")

    # A title may be padded to the table's width, and a row of units may follow the names.
    above = [cells for _, cells in rows[:start]]
    full = [cells for cells in above if len(cells) == width and any(cells[1:])]
    names = (
        max(full, key=lambda cells: all(cells[1:]))
        if full
        else above[-1]
        if above and len(above[-1]) in (width, width - 1) and all(above[-1])
        else None
    )
    if delimiter is None:
        _refuse_spaced_thousands(
            [line for line in lines if line[0] >= rows[start][0]], names, hints
        )
    usual = "," if delimiter == ";" or (delimiter != "," and hints.likely == ",") else "."
    mark = hints.decimal or _decimal_mark(rows[start:], usual, hints)
    shows = delimiter in (",", ";") or any(
        mark in cell for _, cells in rows[start:] for cell in cells
    )
    return Dialect(delimiter, mark, shows, width, rows[start][0], names, start - bool(names))
