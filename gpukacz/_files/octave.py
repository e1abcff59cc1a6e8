"""Octave's own text format, which states each variable's name, type and size."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from .._checks import fits_in_memory
from .text import Line, to_number


def is_octave(first_lines: list[Line]) -> bool:
    return any(line.startswith("# name:") for _, line in first_lines) and any(
        line.startswith("# type:") for _, line in first_lines
    )


def _number(word: str, line: int) -> Any:
    parts = [to_number("nan" if v == "NA" else v) for v in word.strip("()").split(",")]
    if None in parts:
        raise ValueError(f"line {line}: {word[:40]!r} is not a number")
    return parts[0] if len(parts) == 1 else complex(*parts)  # type: ignore[arg-type]


def _array(name: str, stated: dict[str, str], body: list[Line]) -> Any:
    kind = re.sub(r"(global|float|complex|bool|u?int\d+) ", "", stated.get("type", ""))
    if kind not in ("scalar", "matrix", "sparse matrix", "diagonal matrix"):
        raise ValueError(f"{name} is of Octave's type {stated.get('type')!r}, which is not read")
    numbers = np.array([_number(word, number) for number, line in body for word in line.split()])
    if kind == "scalar":
        return numbers.reshape(1, 1)
    if "ndims" in stated:
        axes = int(stated["ndims"])
        return numbers[axes:].reshape(numbers[:axes].real.astype(int), order="F")
    m, n = int(stated["rows"]), int(stated["columns"])
    promised = {"matrix": m * n, "diagonal matrix": min(m, n)}.get(
        kind, 3 * int(stated.get("nnz", 0))
    )
    if numbers.size != promised:
        raise ValueError(f"{name} should have {promised} numbers, and has {numbers.size}")
    if kind == "matrix":
        return numbers.reshape(m, n)
    from scipy import sparse

    fits_in_memory(f"a sparse matrix with {m:,} rows", 16 * m, "check its shape")
    if kind == "diagonal matrix":
        return sparse.coo_array((numbers, (np.arange(promised),) * 2), (m, n))
    rows, columns, values = numbers.reshape(-1, 3).T
    return sparse.coo_array(
        (values, (rows.real.astype(int) - 1, columns.real.astype(int) - 1)), (m, n)
    )


def variables(lines: list[Line]) -> dict[str, Callable[[], Any]]:
    loaders: dict[str, Callable[[], Any]] = {}
    stated: dict[str, str] = {}
    body: list[Line] = []
    for number, line in lines:
        if not (found := re.match(r"# (\w+): (.*)", line)):
            body += [(number, line)] * (not line.startswith("#"))
        elif found[1] == "name":
            stated, body = {}, []
            loaders[found[2].strip()] = functools.partial(_array, found[2].strip(), stated, body)
        else:
            stated[found[1]] = found[2].strip()
    return loaders
