"""The command line's files. A file's kind is told from its content, and nothing is unpickled."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._checks import fits_in_memory
from .._sparse import canonical, is_sparse
from . import containers, market, tables, text
from .writing import SUFFIXES, atomically, check_output, check_shape, write

__all__ = [
    "SUFFIXES",
    "Source",
    "atomically",
    "check_output",
    "check_shape",
    "read_system",
    "write",
]

_USUAL_NAMES = {"A": ("a",), "b": ("b", "rhs")}


class Source(NamedTuple):
    """FILE, or FILE:NAME for one of its variables."""

    path: Path
    name: str | None = None

    @classmethod
    def parse(cls, argument: str) -> Source:
        file, _, name = argument.rpartition(":")
        named = not Path(argument).exists() and Path(file).is_file()
        return cls(Path(file), name) if named else cls(Path(argument))


class _Loaded(NamedTuple):
    array: Any
    by_columns: bool  # its users keep right-hand sides in columns, and a batch on the last axes
    decimal: str | None = None


@contextlib.contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except MemoryError as error:
        raise MemoryError(f"{path}: {error or 'it does not fit in memory'}") from error
    except Exception as error:  # each library has its own errors for a damaged file
        cause = getattr(error, "strerror", None) or str(error)
        if not isinstance(error, (ValueError, OSError, ImportError)):
            cause = f"it is damaged, or of an unknown kind ({type(error).__name__}: {cause})"
        raise ValueError(f"{path}: {cause}") from error


def _choose(names: list[str], role: str, wanted: str | None, own_file: bool) -> str:
    if wanted is not None:
        found = [name for name in names if name == wanted.strip("/").replace(".", "/")]
        found += [name for name in names if name == wanted and not found]
    else:
        found = [name for name in names if name.rpartition("/")[2].lower() in _USUAL_NAMES[role]]
        found = found or (names if own_file else [])
    if len(found) != 1:
        held = f"it holds {', '.join(names) or 'no numbers'}"
        if wanted is not None:
            raise ValueError(f"there is no variable {wanted!r}; {held}")
        raise ValueError(f"cannot tell which is {role}: {held}; pass {role} as FILE or FILE:NAME")
    return found[0]


def _load(
    source: Source, role: str, decimal: str | None, likely: str | None, own_file: bool = True
) -> _Loaded:
    with containers.variables(source.path) as held:
        if held is not None:
            name = _choose(list(held.loaders), role, source.name, own_file)
            return _Loaded(held.loaders[name](), held.by_columns)
    if not own_file:
        raise ValueError("it holds only A; give a file for b as well")
    if source.name is not None:
        raise ValueError(f"a text file has no variables, so leave out ':{source.name}'")
    lines = text.read_lines(source.path)
    if market.has_banner(lines) or {".mtx", ".mm"} & {s.lower() for s in source.path.suffixes}:
        return _Loaded(market.read(lines), True)
    table, mark = tables.read(lines, decimal, likely)
    return _Loaded(table, True, mark)


def _as_matrix(loaded: _Loaded) -> Any:
    a = loaded.array
    if len(a.shape) < 2:
        raise ValueError(f"A must be a matrix, and this has shape {a.shape}")
    if is_sparse(a):
        canonical(a)  # so that a malformed one is blamed on its file
        return a
    return np.moveaxis(a, (0, 1), (-2, -1)) if loaded.by_columns else a


def _as_right_hand_sides(loaded: _Loaded, a_shape: tuple[int, ...]) -> Any:
    b, m = loaded.array, a_shape[-2]
    if is_sparse(b):
        canonical(b)
        fits_in_memory(f"b of shape {b.shape}", 16 * b.shape[0] * b.shape[1], "check its shape")
        b = b.toarray()
    if b.ndim == 2 and sorted(b.shape) == sorted((1, m)) and (len(a_shape) == 2 or m > 1):
        return b.ravel()  # a row or a column
    if b.ndim == 3 and loaded.by_columns and b.shape[1] == 1:
        b = b[:, 0]  # MATLAB's pages
    if b.ndim == 0 or b.shape[0 if loaded.by_columns else -1] != m:
        where = "as rows, one right-hand side in each column" if loaded.by_columns else "last"
        raise ValueError(f"b has shape {b.shape}, but A's {m} equations must be {where}")
    return np.moveaxis(b, 0, -1) if loaded.by_columns else b


def read_system(a: Source, b: Source | None, decimal: str | None = None) -> tuple[Any, Any]:
    """A and b, shaped as `solve` takes them. With no source for b, A's file must hold it."""
    with _blaming(a.path):
        # A matrix of one column is too rare to doubt a plain CSV file for.
        first = _load(a, "A", decimal, likely=".")
        matrix = _as_matrix(first)
    with _blaming((b or a).path):
        second = _load(b or Source(a.path), "b", decimal, first.decimal, own_file=b is not None)
        return matrix, _as_right_hand_sides(second, matrix.shape)
