"""Binary files of named arrays: .npy, .npz, .mat and HDF5."""

from __future__ import annotations

import contextlib
import functools
import math
import os
import subprocess
import sys
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from .._checks import fits_in_memory
from .._matrices.patterns import is_sparse

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SPARSE_PARTS = {"data", "format", "shape", "indices", "indptr", "row", "col", "coords", "offsets"}
_NOT_READ = {
    **dict.fromkeys((".pt", ".pth"), "PyTorch's"),
    **dict.fromkeys((".rua", ".rsa", ".rra", ".hb", ".rb"), "the Harwell-Boeing"),
    **dict.fromkeys((".xls", ".xlsx", ".ods"), "a spreadsheet's"),
    **dict.fromkeys((".pkl", ".pickle"), "Python's pickle"),
    ".zarr": "the Zarr",
    ".parquet": "the Parquet",
}
_NOT_NUMBERS = (b"char", b"cell", b"string")


class Variables(NamedTuple):
    loaders: dict[str, Callable[[], Any]]  # a field of a struct or group is named outer/inner
    by_columns: bool


def import_h5py() -> Any:
    try:
        import h5py
    except ImportError:
        raise ImportError("HDF5 and v7.3 files need h5py: install gpukacz's hdf5 extra") from None
    return h5py


def _check_size(name: str, shape: tuple[int, ...], itemsize: int) -> None:
    size = math.prod(shape) * itemsize
    fits_in_memory(f"{name} of shape {shape}", size, "a .npy file would be streamed instead")


def _npy_header(file: IO[bytes], name: str, available: int) -> tuple[tuple[int, ...], int]:
    short = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if short else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    if dtype.hasobject:
        raise ValueError(f"{name} holds pickled objects, which are never loaded; save numbers")
    if (size := math.prod(shape) * dtype.itemsize) > available - file.tell():
        raise ValueError(f"{name} has shape {shape}, but the file lacks its {size:,} bytes")
    return shape, dtype.itemsize


def _npy(path: Path) -> Any:
    with path.open("rb") as file:
        _npy_header(file, "the array", path.stat().st_size)
    return np.load(path, mmap_mode="r", allow_pickle=False)


def _npz(path: Path, archive: zipfile.ZipFile) -> Variables:
    from scipy.sparse import load_npz

    def check(name: str) -> None:
        with archive.open(f"{name}.npy") as file:
            _check_size(name, *_npy_header(file, name, archive.getinfo(f"{name}.npy").file_size))

    def dense(name: str) -> Any:
        check(name)
        with archive.open(f"{name}.npy") as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    def sparse() -> Any:
        for name in names:
            check(name)
        return load_npz(path)

    names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
    if not names:
        raise ValueError("it is a ZIP archive with no arrays; save a spreadsheet as CSV")
    loaders: dict[str, Callable[[], Any]] = {n: functools.partial(dense, n) for n in names}
    if {"data", "format", "shape"} <= set(names):
        others = {n: load for n, load in loaders.items() if n not in {*_SPARSE_PARTS, "_is_array"}}
        loaders = {"A": sparse} | others
    return Variables(loaders, by_columns=False)


def _try_loadmat_apart(path: Path) -> None:
    """SciPy's reader crashes on some damaged files, so another process goes first."""
    code = "import sys, scipy.io; scipy.io.loadmat(sys.argv[1], appendmat=False)"
    command = [sys.executable, "-c", code, os.path.abspath(path)]
    # Away from the user's folder, where a file could pass for a module.
    ended = subprocess.run(command, capture_output=True, cwd=sys.prefix).returncode
    if ended not in (0, 1):  # 1 is an exception, which this process will meet for itself
        raise ValueError("it is damaged, or too large: SciPy's reader crashed on it")


def _refusal(message: str) -> Callable[[], Any]:
    """For a variable that cannot be read, so that no other is taken in its place."""

    def refuse() -> Any:
        raise ValueError(message)

    return refuse


def _mat(path: Path) -> Variables:
    from scipy.io import loadmat, whosmat

    def leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
        if is_sparse(value) or (isinstance(value, np.ndarray) and value.dtype.kind in "biufc"):
            yield name, lambda: value
        elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                yield from leaves(f"{name}/{field}", value[field].item())
        elif isinstance(value, np.ndarray) and value.dtype == object:
            yield (
                name,
                _refusal(
                    f"{name} is a cell array; "
                    "save it as a matrix, with a batch along the third axis"
                ),
            )

    for name, shape, kind in whosmat(path, appendmat=False):
        _check_size(name, shape[1:] if kind == "sparse" else shape, 4)
    _try_loadmat_apart(path)
    held = loadmat(path, appendmat=False).items()
    named = (leaf for name, value in held if name[:2] != "__" for leaf in leaves(name, value))
    return Variables(dict(named), by_columns=True)


def _dataset(dataset: Any) -> Any:
    """Mapped if it lies in one piece, so that a batch may be larger than memory."""
    dtype, shape = dataset.dtype, dataset.shape
    stated = {
        k: np.ravel(v)
        for k, v in dataset.attrs.items()
        if k in ("scale_factor", "add_offset", "_FillValue", "missing_value")
    }
    offset = None if dataset.is_virtual or dataset.external else dataset.id.get_offset()
    # h5py reports the nearest NumPy type, whose bytes may be other than those in the file.
    is_plain = (
        not stated
        and dtype.kind in "fc"
        and dataset.id.get_type() == import_h5py().h5t.py_create(dtype)
    )
    if offset is not None and is_plain and dataset.size > 1 << 16:
        return np.memmap(dataset.file.filename, dtype, "r", offset, shape)
    _check_size(dataset.name, shape, dtype.itemsize)
    values = np.asarray(dataset[()])
    values = values["real"] + 1j * values["imag"] if dtype.names else values
    gaps = (
        np.isin(values, [*stated.get("_FillValue", ()), *stated.get("missing_value", ())])
        if stated
        else np.False_
    )
    if stated.keys() & {"scale_factor", "add_offset"}:  # netCDF's packing
        values = (
            values * np.float64(stated.get("scale_factor", [1])[0])
            + stated.get("add_offset", [0])[0]
        )
    return np.where(gaps, np.nan, values) if gaps.any() else values


def _matlab_sparse(group: Any) -> Any:
    from scipy.sparse import csc_array

    starts = _dataset(group["jc"]).astype(np.int64)
    values, rows = (
        _dataset(group[name]) if name in group else np.zeros(0) for name in ("data", "ir")
    )
    shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
    return csc_array((values, rows.astype(np.int64), starts), shape)


def _hdf5(file: Any, matlab: bool) -> Variables:
    loaders: dict[str, Callable[[], Any]] = {}

    def visit(name: str, item: Any) -> None:
        if name.startswith("#") or "MATLAB_sparse" in item.parent.attrs:
            return
        if "MATLAB_sparse" in item.attrs:
            loaders[name] = functools.partial(_matlab_sparse, item)
        elif hasattr(item, "dtype") and "MATLAB_empty" not in item.attrs:
            numbers = item.dtype.kind in "biufc" or item.dtype.names == ("real", "imag")
            if numbers and item.attrs.get("MATLAB_class") not in _NOT_NUMBERS:
                loaders[name] = lambda: _dataset(item).T if matlab else _dataset(item)

    def walk(group: Any, prefix: str, parents: tuple[Any, ...]) -> None:
        """Unlike h5py's own, it follows soft links."""
        for key in group:
            name, link = prefix + key, group.get(key, getlink=True)
            if hasattr(link, "filename"):
                loaders[name] = _refusal(
                    f"{name} is a link to the file {link.filename}; "
                    f"pass {link.filename}:{link.path}"
                )
            elif (item := group.get(key)) is None:
                loaders[name] = _refusal(f"{name} is a link to {link.path}, which is not there")
            else:
                visit(name, item)
                if hasattr(item, "keys") and item not in parents:
                    walk(item, f"{name}/", (*parents, item))

    walk(file, "", (file,))
    return Variables(loaders, by_columns=matlab)


@contextlib.contextmanager
def variables(path: Path) -> Iterator[Variables | None]:
    """None for any other kind of file."""
    for suffix in path.suffixes[-2:]:
        if kind := _NOT_READ.get(suffix.lower()):
            raise ValueError(
                f"{kind} format ({suffix}) is not read; "
                "save the arrays as .npy, .npz, HDF5, Matrix Market or CSV"
            )
    start = b""
    if path.is_file():  # a pipe can be read only once, and is taken for text
        with path.open("rb") as file:
            start = file.read(520)
    if start.startswith(b"\x93NUMPY"):
        yield Variables({"one array": functools.partial(_npy, path)}, by_columns=False)
    elif start.startswith(b"PK") and not start[2:3].isalnum():
        with zipfile.ZipFile(path) as archive:
            yield _npz(path, archive)
    elif start.startswith(b"CDF") and start[3:4] in b"\x01\x02\x05":
        raise ValueError("the classic netCDF format is not read; netCDF-4 is")
    elif _HDF5 in (start[:8], start[512:]):
        with import_h5py().File(path, "r") as file:
            yield _hdf5(file, matlab=start.startswith(b"MATLAB"))
    elif (start[126:128] in (b"IM", b"MI") and start.startswith(b"MATLAB")) or (
        path.suffix.lower() == ".mat"
        and (b"\0" in start or start.startswith(b"MATLAB") or not start)
    ):
        yield _mat(path)
    elif path.suffix.lower() in (".npy", ".npz", ".h5", ".hdf5") and path.is_file():
        raise ValueError(f"it is not a {path.suffix} file, or has lost its start")
    else:
        yield None
