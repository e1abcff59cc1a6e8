"""Text as people save it: its lines in any common encoding, and the numbers on them."""

from __future__ import annotations

import codecs
import gzip
import io
import re
from pathlib import Path

from .._checks import fits_in_memory

Line = tuple[int, str]  # counted from 1

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PLAIN = {0x2212: "-", 0xA0: " ", 0x202F: " ", 0xFEFF: None, 0x200B: None, 0x1A: None}
_FORTRAN = re.compile(r"(?<=[\d.])[dD](?=[-+\d])")
_BYTES_FOR_A_BYTE = 16  # once it is Python strings and numbers


def _unpacked(path: Path) -> bytes:
    blocks = []
    with path.open("rb") as file:
        stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
        while block := stream.read(1 << 22):
            blocks.append(block)
            size = _BYTES_FOR_A_BYTE * len(blocks) << 22
            fits_in_memory("reading only its start as text", size, "convert it to .npy or .npz")
    return b"".join(blocks)


def _decoded(raw: bytes) -> str:
    marked = [encoding for mark, encoding in _MARKS.items() if raw.startswith(mark)]
    if marked:
        return raw.decode(marked[0])
    if raw[:2].count(0) == 1:  # UTF-16 with no mark
        return raw.decode("utf-16-le" if raw[0] else "utf-16-be", errors="replace")
    # Numbers are the same in every code page, and what is not a number is refused or skipped.
    return raw.decode("utf-8", errors="replace")


def read_lines(path: Path) -> list[Line]:
    """The lines that are not blank."""
    content = _decoded(_unpacked(path))
    if "\0" in content:
        raise ValueError("it is not text, and not a .npy, .npz, .mat or HDF5 file")
    if not content.isascii() or "\x1a" in content:
        content = content.translate(_PLAIN)
    lines = enumerate(io.StringIO(content, newline=None), 1)
    return [(number, line.rstrip("\n")) for number, line in lines if not line.isspace()]


def with_plain_exponents(words: str) -> str:
    return _FORTRAN.sub("e", words) if "d" in words or "D" in words else words


def to_number(word: str) -> float | complex | None:
    if "_" in word:
        return None
    try:
        return float(word)
    except ValueError:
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
