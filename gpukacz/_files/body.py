"""The rows below a table's header, kept as text by columns. Whatever is skipped is noted."""

from __future__ import annotations

import array
import itertools
from collections.abc import Iterator

from .._checks import fits_in_memory
from .dialect import Header, Row, is_number

BLOCK_ROWS = 256


class Body:
    def __init__(self, rows: Iterator[Row], header: Header, keeps_empty: bool) -> None:
        self.header, self.width, self.keeps_empty = header, len(header.is_numeric), keeps_empty
        self.lines, self.skipped = array.array("q"), dict[str, list[int]]()
        blocks, size, odd = list[list[str]](), 0, None
        rows = self._data(itertools.dropwhile(lambda row: row[0] < header.first_line, rows))
        while block := list(itertools.islice(rows, BLOCK_ROWS)):
            if not blocks and len(block[0][1]) != self.width and len(block) > 1:
                odd = block.pop(0)  # which may give the table's sizes
            numbers, cells = zip(*block, strict=True)
            if set(map(len, cells)) != {self.width}:
                raise self._ragged(*next(row for row in block if len(row[1]) != self.width))
            self.lines.extend(numbers)
            blocks.append(list(map("\0".join, zip(*cells, strict=True))))
            size += 2 * sum(map(len, blocks[-1])) + 16 * len(block) * self.width
            if not len(blocks) % 64:
                fits_in_memory(f"its text up to line {numbers[-1]}", size, "convert it to .npy")
        self.texts = list(map("\0".join, zip(*blocks, strict=True)))  # the cells, joined by NUL
        if odd:
            sizes = " ".join(odd[1]).split()
            if sizes != [str(len(self.lines)), str(self.width)][: len(sizes)]:
                raise self._ragged(*odd)
            self._skip("the table's sizes", odd[0])

    def _ragged(self, number: int, cells: list[str]) -> ValueError:
        count = f"{len(cells)} value{'s' * (len(cells) > 1)}"
        return ValueError(f"line {number} has {count}, and other rows have {self.width}")

    def _skip(self, what: str, number: int) -> None:
        self.skipped.setdefault(what, []).append(number)

    def _data(self, rows: Iterator[Row]) -> Iterator[Row]:
        width, waiting = self.width, list[Row]()  # rows that are no fault if they are the last
        for row in rows:
            cells = row[1]
            if len(cells) > width and (
                not "".join(cells[width:]).strip() or cells[width][:1] == "#"
            ):
                del cells[width:]
            if cells[0].lstrip()[:1] in "#%" and self.header.is_comment(cells):
                self._skip("a comment (--comments no keeps it)", row[0])
            elif (
                width > 1
                and (len(cells) != width or not cells[-1].strip())
                and self._is_note(cells)
            ):
                waiting.append(row)
            else:
                while waiting:
                    number, other = waiting.pop(0)
                    if "".join(other).strip() or (self.keeps_empty and len(other) == width):
                        yield number, other
                    else:
                        self._skip("empty", number)
                yield row
        for number, cells in waiting:
            if "".join(cells).strip():
                self._skip("text below the numbers", number)

    def _is_note(self, cells: list[str]) -> bool:
        """Whether the row is empty, or has words and nothing that belongs in the table."""
        if len(cells) == self.width:
            return not "".join(cells[self.header.is_numeric[0] :]).strip() and not is_number(
                cells[0]
            )
        return not any(map(is_number, cells[:1] if len(cells) > self.width else cells))

    def row(self, k: int) -> list[str]:
        """One of the first, or the last for -1."""
        split = (v.rsplit("\0", 1) if k < 0 else v.split("\0", k + 1) for v in self.texts)
        return [cells[k].strip() for cells in split]

    def drop(self, k: int, what: str) -> None:
        """The first row, or the last for -1."""
        self._skip(what, self.lines.pop(k))
        self.texts = [v.rpartition("\0")[0] if k else v.partition("\0")[2] for v in self.texts]

    def notes(self) -> Iterator[str]:
        for what, lines in self.skipped.items():
            more = f" and {len(lines) - 5} more" * (len(lines) > 5)
            listed = ", ".join(map(str, lines[:5])) + more
            yield f"skipped line{'s' * (len(lines) > 1)} {listed} as {what}"
