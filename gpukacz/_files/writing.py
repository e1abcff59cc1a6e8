"""Results on disk. A file appears whole or not at all, and never replaces an input."""

from __future__ import annotations

import contextlib
import csv
import io
import os
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .._outputs import OUTPUTS
from .._result import Result, Status
from .containers import import_h5py
from .fits import Fit
from .text import printable

FORMAT_VERSION = 1  # of the .npz; docs/files.md lists its arrays
_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " "}
SUFFIXES = (".npy", ".npz", ".mtx", ".mat", ".h5", ".hdf5", *_DELIMITERS)
_TAKEN_FOR_A_VALUE = re.compile(
    r"true|false|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W?\d+", re.I
)


def check_output(path: Path, suffixes: Collection[str], inputs: Collection[Path] = ()) -> None:
    if path.exists() and any(given.exists() and path.samefile(given) for given in inputs):
        raise ValueError(f"{path} is an input; choose another name for the output")
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{path}: the output's name must end in one of {', '.join(suffixes)}")
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a regular file; choose another name for the output")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(f"{path}: the folder {path.parent} does not exist or cannot be written")
    if path.suffix.lower() in (".h5", ".hdf5"):
        import_h5py()


def check_shape(path: Path, batch_axes: int) -> None:
    if batch_axes > 1 and path.suffix.lower() in (".mtx", *_DELIMITERS):
        raise ValueError(f"{path}: a batch with {batch_axes} axes needs .npy, .npz, .mat or .h5")


@contextlib.contextmanager
def atomically(path: Path) -> Iterator[BinaryIO]:
    partial = path.with_name(f".gpukacz-{os.urandom(8).hex()}.partial")
    try:
        with partial.open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(f"{path} was not written: {error.strerror or error}") from error
    finally:
        partial.unlink(missing_ok=True)


def write(path: Path, result: Result) -> None:
    from scipy.io import mmwrite, savemat

    x, suffix = result.x, path.suffix.lower()
    columns = np.moveaxis(np.atleast_2d(x), -1, 0)
    with atomically(path) as file:
        if suffix == ".npy":
            np.save(file, x)
        elif suffix == ".npz":
            fields = ("converged", "method", "backend", *OUTPUTS)
            np.savez(
                file,
                format_version=FORMAT_VERSION,
                status_names=[status.name for status in Status],
                **{
                    name: getattr(result, name)
                    for name in fields
                    if getattr(result, name) is not None
                },
            )
        elif suffix == ".mtx":
            mmwrite(file, columns, precision=17, symmetry="general")
        elif suffix == ".mat":
            savemat(file, {"x": columns})
        elif suffix in _DELIMITERS:
            for row in columns.tolist():
                cells = (repr(value).strip("()") for value in row)
                file.write(f"{_DELIMITERS[suffix].join(cells)}\n".encode())
        else:
            with import_h5py().File(file, "w") as container:
                container["x"] = x


def _as_text(name: str) -> str:
    """A spreadsheet would take a name that starts otherwise for a formula, a number or a date."""
    name = printable(name)
    is_plain = name[:1].isalpha() and not _TAKEN_FOR_A_VALUE.fullmatch(name)
    return name if is_plain else f"'{name}"


def write_coefficients(path: Path, result: Result, fit: Fit) -> None:
    """A row for each coefficient. Those of a fit that failed are left empty."""
    writer = csv.writer(text := io.StringIO())
    writer.writerow(["response", "predictor", "coefficient", "standard_error"])
    shape = len(fit.responses), len(fit.predictors)
    x, errors = (
        np.reshape(np.full(shape, np.nan) if v is None else v, shape).tolist()
        for v in (result.x, result.stderr)
    )
    for k, j in np.ndindex(shape):
        values = (x[k][j], errors[k][j]) if np.ravel(result.converged)[k] else (np.nan, np.nan)
        cells = (repr(v).strip("()") if v == v else "" for v in values)
        writer.writerow([_as_text(fit.responses[k]), _as_text(fit.predictors[j]), *cells])
    with atomically(path) as file:  # without the mark, Excel takes UTF-8 for a code page
        file.write(text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig"))
