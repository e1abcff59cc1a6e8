"""Text as people save it: its lines in any common encoding, and the numbers on them."""

from __future__ import annotations

import bz2
import codecs
import contextlib
import gzip
import io
import itertools
import lzma
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._checks import fits_in_memory

Line = tuple[int, str]  # counted from 1

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PLAIN = {"\u2212": "-", "\xa0": " ", "\u202f": " ", "\ufeff": "", "\u200b": "", "\x1a": ""}
_BLOCK_LENGTH = 1 << 15
_FORTRAN = re.compile(r"(?<=[\d.])[dD](?=[-+\d])")
_PACKED = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_CODE_PAGES = "cp1250", "cp1251", "cp1253", "cp1254", "cp850", "mac_roman", "cp932", "gbk", "cp949"
_TRUTHS = {"true": 1.0, "false": 0.0}
_BYTES_FOR_A_BYTE = 16  # once it is Python strings and numbers


def _encoding(start: bytes) -> str:
    marked = [encoding for mark, encoding in _MARKS.items() if start.startswith(mark)]
    if marked:
        return marked[0]
    if start[:2].count(0) == 1:  # UTF-16 with no mark
        return "utf-16-le" if start[0] else "utf-16-be"
    return "utf-8-sig"


def _in_western_code_page(error: Any) -> tuple[str, int]:
    """For bytes that are not UTF-8. Numbers are the same in every code page."""
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error("gpukacz", _in_western_code_page)


def _plain(text: str) -> str:
    for character, replacement in _PLAIN.items():
        text = text.replace(character, replacement)
    return text


def spellings(name: str) -> list[str]:
    """How a name reads here if the file has it in Unicode, or in one of the common code pages."""
    found = [name, *(unicodedata.normalize(form, name) for form in ("NFC", "NFD"))]
    for page in _CODE_PAGES:
        with contextlib.suppress(UnicodeError):
            found.append(_plain(name.encode(page).decode("utf-8", "gpukacz")).strip())
    return found


def printable(text: str) -> str:
    """With escape codes shown as text, so that a file cannot steer the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


class Text:
    """A file that can be read again and again, unpacked and decoded as it is read."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.held = None if path.is_file() else path.read_bytes()  # a pipe can be read only once

    @contextlib.contextmanager
    def open(self) -> Iterator[io.TextIOWrapper]:
        raw: Any = (
            self.path.open("rb") if self.held is None else io.BufferedReader(io.BytesIO(self.held))
        )
        with raw:
            unpack: Any = next(
                (f for magic, f in _PACKED.items() if raw.peek(6).startswith(magic)), None
            )
            stream = unpack(raw) if unpack else raw
            yield io.TextIOWrapper(stream, _encoding(stream.peek(4)), errors="gpukacz")

    def lines(self) -> Iterator[Line]:
        """Those that are not blank."""
        return itertools.chain.from_iterable(self._blocks())

    def _blocks(self) -> Iterator[Iterator[Line]]:
        with self.open() as stream:
            first = 1
            while block := stream.read(_BLOCK_LENGTH):
                if "\0" in block or "\0" in (block := block + stream.readline()):
                    raise ValueError("it is not text, and not a .npy, .npz, .mat or HDF5 file")
                lines = _plain(block).split("\n")
                yield itertools.compress(enumerate(lines, first), map(str.strip, lines))
                first += len(lines) - 1

    def listed(self, lines: Iterator[Line]) -> list[Line]:
        """All at once, unless that cannot fit."""
        found, size = [], 0
        for line in lines:
            found.append(line)
            size += _BYTES_FOR_A_BYTE * len(line[1])
            if not len(found) % 4096:
                fits_in_memory(f"its text up to line {line[0]}", size, "convert it to .npy or .npz")
        return found


def with_plain_exponents(words: str) -> str:
    return _FORTRAN.sub("e", words) if "d" in words or "D" in words else words


def to_number(word: str) -> float | complex | None:
    if "_" in word:
        return None
    try:
        return float(word)
    except ValueError:
        if word.lower() in _TRUTHS:
            return _TRUTHS[word.lower()]
        word = with_plain_exponents(word)
    imaginary = re.search(r"[\d.][ij]\)?$", word)
    try:
        return (
            complex(re.sub(r" ?([-+]) ", r"\1", word).replace("i", "j"))
            if imaginary
            else float(word)
        )
    except ValueError:
        return None
