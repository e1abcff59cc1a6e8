"""Matrix Market. SciPy's reader takes "1,5" and "1.5D3" for 1 and 1.5 without a word."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._checks import fits_in_memory
from .._matrices.patterns import MAX_SIDE
from .text import Line, to_number, with_plain_exponents

_VALUES = {"pattern": 0, "integer": 1, "unsigned-integer": 1, "real": 1, "double": 1, "complex": 2}
_MIRRORS = {
    "general": None,
    "symmetric": np.positive,
    "skew-symmetric": np.negative,
    "hermitian": np.conj,
}


class _Header(NamedTuple):
    axes: int  # 1 for a vector
    sparse: bool
    field: str
    symmetry: str


def has_banner(lines: list[Line]) -> bool:
    return bool(lines) and lines[0][1].lstrip(" \t%").lower().startswith("matrixmarket")


def _header(lines: list[Line]) -> _Header:
    if not has_banner(lines):
        raise ValueError("line 1: a Matrix Market file starts with %%MatrixMarket")
    number, banner = lines[0]
    words = banner.lstrip(" \t%").lower().split()[1:]
    choices = [["matrix", "vector"], ["coordinate", "array"], list(_VALUES), list(_MIRRORS)]
    for word, allowed in zip([*words, "", "", "", ""], choices, strict=False):
        if word not in allowed:
            raise ValueError(f"line {number}: expected one of {', '.join(allowed)}; got {word!r}")
    if words[1:3] == ["array", "pattern"]:
        raise ValueError(f"line {number}: a pattern needs the coordinate format")
    return _Header(1 + (words[0] == "matrix"), words[1] == "coordinate", words[2], words[3])


def _table(lines: list[Line], width: int) -> Any:
    try:
        plain = (with_plain_exponents(line) for _, line in lines)
        table = np.loadtxt(plain, comments="%", ndmin=2) if lines else np.empty((0, width))
        if table.shape[1] == width:
            return table
    except ValueError:
        pass
    for number, line in lines:
        words = line.partition("%")[0].split()
        for word in words:
            if not isinstance(to_number(word), float) or not word.isascii():
                raise ValueError(f"line {number}: {word[:40]!r} is not a valid number")
        if len(words) != width:
            raise ValueError(f"line {number}: expected {width} numbers, got {len(words)}")
    raise ValueError("its entries cannot be read")


def _refuse_first(wrong: Any, lines: list[Line], cause: str) -> None:
    if wrong.any():
        raise ValueError(f"line {lines[int(wrong.argmax())][0]}: {cause}")


def _sizes(header: _Header, lines: list[Line]) -> tuple[int, int, int]:
    """Rows, columns, and the entries that should follow."""
    if not lines:
        raise ValueError("the line of sizes is missing")
    given, where = _table(lines[:1], header.axes + header.sparse)[0], f"line {lines[0][0]}"
    if not all(size >= 0 and float(size).is_integer() for size in given):
        raise ValueError(f"{where}: sizes must be whole numbers from 0 up")
    m, n = int(given[0]), int(given[1]) if header.axes == 2 else 1
    if max(m, n) > MAX_SIDE:
        raise ValueError(f"{where}: {m:,} x {n:,} is beyond the limit of {MAX_SIDE:,} a side")
    if header.symmetry != "general" and m != n:
        raise ValueError(f"{where}: a {header.symmetry} matrix must be square, not {m} x {n}")
    triangle = n * (n - 1 if header.symmetry == "skew-symmetric" else n + 1) // 2
    count = int(given[-1]) if header.sparse else m * n if header.symmetry == "general" else triangle
    if count != len(lines) - 1:
        raise ValueError(f"{where} promises {count:,} entries, and {len(lines) - 1:,} follow")
    fits_in_memory(f"a matrix of {m:,} x {n:,}", 16 * max(m, n), f"check {where}")
    return m, n, count


def read(lines: list[Line]) -> Any:
    from scipy.sparse import coo_array

    header = _header(lines)
    lines = [line for line in lines[1:] if not line[1].lstrip().startswith("%")]
    m, n, count = _sizes(header, lines)
    lines, indices = lines[1:], header.axes * header.sparse
    table = _table(lines, indices + _VALUES[header.field])
    values = np.ones(count) if header.field == "pattern" else table[:, indices]
    if header.field == "complex":
        values = np.ascontiguousarray(table[:, indices:]).view(complex)[:, 0]
    mirror = _MIRRORS[header.symmetry]
    if header.sparse:
        places = table[:, :indices]
        inside = (places >= 1) & (places <= (m, n)[:indices]) & (places == np.floor(places))
        _refuse_first(~inside.all(1), lines, f"indices must be whole, from 1, within {m} x {n}")
        rows = places[:, 0].astype(np.int64) - 1
        columns = places[:, 1].astype(np.int64) - 1 if indices == 2 else 0 * rows
    elif mirror is None:
        return values.reshape(n, m).T
    else:
        columns, rows = np.triu_indices(n, header.symmetry == "skew-symmetric")

    if mirror is not None:
        off = rows != columns
        twice = off & np.isin(rows * n + columns, columns * n + rows)
        _refuse_first(twice, lines, f"a {header.symmetry} file may hold only one of each pair")
        unlike = ~off & (values != mirror(values)) & np.isfinite(values)
        _refuse_first(unlike, lines, f"a {header.symmetry} matrix cannot have this diagonal")
        values = np.concatenate([values, mirror(values[off])])
        rows, columns = np.concatenate([rows, columns[off]]), np.concatenate([columns, rows[off]])
    matrix = coo_array((values, (rows, columns)), (m, n))
    return matrix if header.sparse else matrix.toarray()
