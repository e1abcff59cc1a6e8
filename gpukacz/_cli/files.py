"""Reading and writing .npy and Matrix Market files."""

from __future__ import annotations

import gzip
import io
import os
import re
from pathlib import Path
from typing import Any

import numpy as np


def _matrix_market(raw: bytes) -> Any:
    from scipy.io import mmread

    if raw.startswith(b"\x1f\x8b"):
        raw = gzip.decompress(raw)
    utf16 = raw[:2] in (b"\xff\xfe", b"\xfe\xff")
    lines = raw.decode("utf-16" if utf16 else "utf-8-sig", errors="replace").splitlines()
    kept: list[str] = []
    for number, line in enumerate(map(str.strip, lines), 1):
        if not kept and line:
            kept.append(line)
            integers = "integer" in line.lower()
        elif line and not line.startswith("%"):
            # SciPy reads "1,5" and "1.5D3" only as far as they make sense to it, without a word.
            line = re.sub(r"(?<=[\d.])[dD](?=[-+\d])", "e", line)
            for word in line.split():
                try:
                    (int if integers else float)(word.replace("_", "?"))
                except ValueError:
                    raise ValueError(f"line {number}: {word!r} is not a valid number") from None
            kept.append(line)
    return mmread(io.BytesIO("\n".join([*kept, ""]).encode()))


def read(path: Path) -> Any:
    """The array or sparse matrix in a file. Nothing is ever unpickled."""
    try:
        if path.suffix.lower() == ".npy":
            return np.load(path, mmap_mode="r", allow_pickle=False)
        if path.name.lower().endswith((".mtx", ".mtx.gz")):
            return _matrix_market(path.read_bytes())
    except (ValueError, EOFError, OverflowError, gzip.BadGzipFile) as error:
        raise ValueError(f"{path}: {error}") from error
    raise ValueError(f"{path}: the name must end in .npy, .mtx or .mtx.gz")


def read_right_hand_sides(path: Path) -> Any:
    """In Matrix Market each column is one; in .npy the last axis is the equations."""
    b = read(path)
    if path.suffix.lower() == ".npy":
        return b
    b = b.toarray() if hasattr(b, "toarray") else b
    return b[:, 0] if b.shape[1] == 1 else b.T


def check_output(path: Path, inputs: list[Path]) -> None:
    if path.suffix not in (".npy", ".mtx"):
        raise ValueError(f"{path}: the output's name must end in .npy or .mtx")
    if not path.parent.is_dir():
        raise ValueError(f"{path}: the folder {path.parent} does not exist")
    if path.exists() and any(map(path.samefile, inputs)):
        raise ValueError(f"{path} is an input; choose another name for the output")


def write(path: Path, x: Any) -> None:
    """The file appears whole or not at all."""
    from scipy.io import mmwrite

    if path.suffix == ".mtx" and x.ndim > 2:
        raise ValueError(f"{path}: x has shape {x.shape}, which needs a .npy file")
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            if path.suffix == ".npy":
                np.save(file, x)
            else:
                mmwrite(file, np.atleast_2d(x).T, symmetry="general")
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
