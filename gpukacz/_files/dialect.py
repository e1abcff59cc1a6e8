"""How a table is split into cells, and where its header ends. No number is converted here."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from .cells import MISSING, NUMBER, Hints, grouped
from .text import Line, Text

Row = tuple[int, list[str]]

SAMPLE_LINES, SAMPLE_LENGTH, FEWEST_LINES = 3000, 500_000, 100
# A spreadsheet's errors, such as #N/A, also begin with #.
COMMENT = re.compile(r"\s*(%|#(?![A-Z/0]+[!?]|N/A))")
_LABEL = re.compile(r"\s*(%.*|#\d+( .*)?)", re.S)
_REMARK = re.compile(r"(.*\d)\s+#.*", re.S)
_SPACED_THOUSANDS = re.compile(r"[-+]?\d{1,3}( \d{3})*([.,]\d+)?")


class Fitness(NamedTuple):
    """How well a delimiter makes a table. The first field that differs decides."""

    rows: int  # of one width, that hold a number
    is_all_numbers: bool
    has_names: bool
    is_tab: bool
    numbers: int


class Dialect(NamedTuple):
    delimiter: str
    width: int
    rows: list[Row]  # of the sample, without comments
    run: list[Row]  # the best stretch of those that have that width
    fitness: Fitness


def is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell.strip()))


def is_word(cell: str) -> bool:
    return not is_number(cell) and cell.strip().lower() not in MISSING


def first_lines(text: Text) -> list[Line]:
    """Those that settle the delimiter and the header: fewer, if they are long."""
    sample, length = [], 0
    for line in text.lines():
        sample.append(line)
        length += len(line[1])
        if len(sample) >= (SAMPLE_LINES if length < SAMPLE_LENGTH else FEWEST_LINES):
            break
    return sample


def split(
    lines: Iterable[Line], delimiter: str, hints: Hints, checks: bool = True
) -> Iterator[Row]:
    """Each record with its first line. A quoted cell may hold line breaks."""
    taken: list[Line] = []
    escaped = re.compile(r'\\"' + rf"(?!{re.escape(delimiter)}|$)" * (delimiter != " "))  # R's

    def prepared() -> Iterator[str]:
        for number, line in lines:
            taken.append((number, line))
            if '"' in line:
                is_stray = line.count('"') % 2 and re.match(r"\s*(#\D|% [^,;|\t]*$)", line)
                line = line.replace('"', "") if is_stray else escaped.sub("'", line)
            if delimiter == " ":
                line = re.sub(r"(?<=\d) (?=\d{3}\b)", "", line) if hints.thousands == " " else line
                line = " ".join(line.split())
            yield line + "\n"

    def holds_a_row(cell: str) -> bool:
        return any(sum(map(is_number, v.split(delimiter))) > 1 for v in cell.split("\n")[1:])

    try:
        for cells in csv.reader(prepared(), delimiter=delimiter, skipinitialspace=True):
            if checks and len(taken) > 1 and any(map(holds_a_row, cells)):
                raise csv.Error
            yield taken[0][0], _without_remark(cells) if "#" in taken[-1][1] else cells
            taken.clear()
    except csv.Error:
        if checks:
            raise ValueError(f"line {taken[0][0]}: a quotation mark is not closed") from None


def _without_remark(cells: list[str]) -> list[str]:
    """A # after a row's last number starts a comment."""
    for k, cell in enumerate(cells):
        if cell == "#" and k and is_number(cells[k - 1]):
            return cells[:k]
        if (
            (found := _REMARK.fullmatch(cell))
            and is_number(found[1])
            and not any(map(is_number, cells[k + 1 :]))
        ):
            return [*cells[:k], found[1]]
    return cells


def _tried(sample: list[Line], delimiter: str, hints: Hints) -> Dialect:
    rows = [row for row in split(sample, delimiter, hints, False) if any(map(str.strip, row[1]))]
    plain = [row for row in rows if not COMMENT.match(row[1][0])]
    rows = plain if any(is_number(cell) for _, cells in plain for cell in cells) else rows
    runs = [list(run) for _, run in itertools.groupby(rows, lambda row: len(row[1]))] or [[]]
    counts = [[sum(map(is_number, cells)) for _, cells in run] for run in runs]
    # Prose has a number here and there, and the table has a stretch of rows that are full of them.
    run, found = max(
        zip(runs[::-1], counts[::-1], strict=True),
        key=lambda v: sum(v[1]) / len(v[0][0][1]) if v[0] else 0,
    )
    width = max(
        (k + 1 for _, cells in run for k, cell in enumerate(cells) if cell.strip()), default=0
    )
    body = [cells for _, cells in run[next((k for k, v in enumerate(found) if v), 0) :]]
    least = min(filter(None, found), default=1)
    alike = sum(len(v) == len(body[0]) and sum(map(is_number, v)) >= least for _, v in rows)
    is_clean = not any(is_word(cell) for cells in body for cell in cells)
    above = [cells for at, cells in rows if at < run[0][0]][-1:]  # R leaves out the first name
    has_names = len(run) > len(body) or any(
        1 < len(v) == width - 1 and all(map(is_word, v)) for v in above
    )
    fitness = Fitness(alike, is_clean, has_names, delimiter == "\t", sum(found))
    return Dialect(delimiter, width, rows, run, fitness)


def _commas_split(text: Text, commas: Dialect, spaces: Dialect, hints: Hints) -> bool:
    """Where every line of the sample, such as 1,5, could be one number or several."""
    number, (cell,) = spaces.run[-1]
    has_one_name, body = spaces.fitness.has_names, spaces.run[-spaces.fitness.rows :]
    if commas.fitness.has_names:  # a name for each
        return True
    lines = (
        line.strip() for at, line in text.lines() if at >= body[0][0] and not COMMENT.match(line)
    )
    is_grouped = hints.is_b and all(grouped(",").fullmatch(cells[0]) for _, cells in body)
    if is_grouped and hints.thousands is not None:
        return hints.thousands != ","
    if hints.decimal:
        return hints.decimal == "."
    has_zeros = any(re.search(r",0\d", cells[0]) for _, cells in body)
    if any("," not in line for line in lines) or (
        hints.is_b and (has_zeros or hints.likely == ",")
    ):
        return False
    if is_grouped:
        raise ValueError(
            f"line {number}: is {cell!r} one number or two? Pass --thousands comma or none"
        )
    if hints.likely is None or has_one_name or has_zeros:
        raise ValueError(
            f"line {number}: is {cell!r} one number or two? Pass --decimal comma or point"
        )
    return True


def settle(text: Text, sample: list[Line], hints: Hints) -> Dialect:
    """The delimiter that makes the best table of the first lines. All later ones must fit it."""
    present = "".join(line for _, line in sample)
    tried = {v: _tried(sample, v, hints) for v in "\t;|, " if v in present or v == " "}
    best, commas, spaces = max(tried.values(), key=lambda v: v.fitness), tried.get(","), tried[" "]
    if not best.fitness.rows:
        raise ValueError("it holds no numbers")
    # Text and decimal commas can make spaces or commas look best by chance, but not a header fit.
    if not best.fitness.is_all_numbers and (best is spaces or not best.fitness.has_names):
        named = (v for v in tried.values() if v.fitness.has_names and v.delimiter in "\t;|")
        best = next(
            (v for v in named if 2 * v.fitness.rows >= best.fitness.rows and v.width > 1), best
        )
    if (
        commas
        and best.fitness[:2] == commas.fitness[:2] == spaces.fitness[:2]
        and spaces.width == 1 < commas.width
    ):
        best = commas if _commas_split(text, commas, spaces, hints) else spaces
    if best is spaces and hints.thousands is None:
        lines = [(at, " ".join(cells)) for at, cells in best.rows if any(map(is_number, cells))]
        above = [cells for at, cells in best.rows if at < lines[0][0]]
        could_be_one = len(above[-1]) == 1 if above else hints.is_b
        if could_be_one and all(_SPACED_THOUSANDS.fullmatch(line) for _, line in lines):
            for at, line in lines:
                if " " in line:
                    raise ValueError(
                        f"line {at}: {line!r} may be one number; pass --thousands space or none"
                    )
    return best


class Header(NamedTuple):
    first_line: int  # of the data
    names: list[str] | None  # one fewer than the columns, if the first has none
    titles: int  # other lines above the data
    is_numeric: list[bool]  # for each column, as far as the sample shows
    is_comment: Callable[[list[str]], bool]


def find_header(sample: list[Line], form: Dialect, hints: Hints) -> Header:
    width, data = form.width, [cells for _, cells in form.run if any(map(is_number, cells))]
    is_numeric = [2 * sum(is_word(cells[k]) for cells in data) <= len(data) for k in range(width)]
    everything = [
        row for row in split(sample, form.delimiter, hints, False) if any(map(str.strip, row[1]))
    ]
    rows = [
        (at, [v.strip() for v in (cells if any(cells[width:]) else cells[:width])])
        for at, cells in everything
    ]
    firsts = [cells[0] for cells in data]
    has_labels = 10 * sum(map(is_word, firsts)) > len(data) or not any(map(is_number, firsts))

    def is_comment(cells: list[str]) -> bool:
        """In a column of text, #2 is a label, as is any # if all rows have one. % fat always is."""
        if not COMMENT.match(cells[0]):
            return False
        is_row = len(cells) == width and any(map(is_number, cells))
        is_label = (cells[0][0] == "%" and is_word(cells[0][1:])) or (
            has_labels and (_LABEL.fullmatch(cells[0]) or COMMENT.match(data[0][0]))
        )
        return not (is_row and (is_label if hints.comments is None else not hints.comments))

    def is_data(cells: list[str]) -> bool:
        own = list(itertools.compress(cells, is_numeric))
        return (
            len(cells) == width
            and not is_comment(cells)
            and any(own)
            and not any(map(is_word, own))
        )

    def is_faulty_data(cells: list[str]) -> bool:
        return any(map(is_number, cells if len(cells) == width else cells[:1]))

    def is_commented_data(cells: list[str]) -> bool:
        bare = [cells[0].lstrip("#% "), *cells[1:]][len(cells) > width :]
        return len(bare) == width and (is_number(bare[0]) or is_data(bare))

    start = next((k for k, row in enumerate(rows) if is_data(row[1])), len(rows))
    for k in reversed(range(start)):
        cells = rows[k][1]
        if not is_comment(cells):
            if not is_faulty_data(cells):
                break
            start = k
        elif k and is_commented_data(cells):
            start = k  # a row that is commented out is reported with the others
    if start == len(rows):
        raise ValueError("it holds no numbers")
    # Above the data may be a rule, and above that a row of units. A title may be padded.
    above = [cells for _, cells in rows[:start] if re.search(r"\w", "".join(cells))]
    while len(above) > 1 and is_comment(above[-1]) and not all(map(is_comment, above)):
        above.pop()
    if above and (above[-1][0] in ("Data:", "#", "%") and len(above[-1]) == width + 1):
        above[-1] = above[-1][1:]
    elif (
        above and len(above[-1]) == width and re.match(r"[#%] ?\w", above[-1][0]) and is_numeric[0]
    ):
        above[-1] = [above[-1][0][1:].strip(), *above[-1][1:]]  # as NumPy writes it
    full = list(itertools.takewhile(lambda v: len(v) == width and any(v[width > 1 :]), above[::-1]))
    short = [v for v in above[-1:] if len(v) == width - 1 and all(v) and not is_comment(v)]
    full = [v for v in full if set(v) & set(hints.names)] or full
    names = max(full[:2][::-1], key=lambda v: all(v[1:])) if full else next(iter(short), None)
    titles = sum(not is_comment(cells) for _, cells in rows[:start]) - bool(names)
    # Empty rows below the names are the body's to keep or to report.
    first_line = rows[start - 1][0] + 1 if names else rows[start][0]
    return Header(first_line, names, max(titles, 0), is_numeric, is_comment)
