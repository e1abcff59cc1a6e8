"""The command line's files. A file's kind is told from its content, and nothing is unpickled."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._checks import fits_in_memory
from .._matrices.patterns import canonical, is_sparse
from . import containers, fits, market, octave, tables
from .cells import SEPARATORS, Hints
from .fits import Columns, Fit
from .text import Text, printable
from .writing import SUFFIXES, atomically, check_output, check_shape, write, write_coefficients

__all__ = [
    "SEPARATORS",
    "SUFFIXES",
    "Columns",
    "Fit",
    "Hints",
    "Reader",
    "Source",
    "atomically",
    "check_output",
    "check_shape",
    "printable",
    "write",
    "write_coefficients",
]

_USUAL_NAMES = {
    "A": ("a",),
    "b": ("b", "rhs"),
    "weights": ("w", "weights"),
    "penalty": ("l",),
    "C": ("c",),
    "d": ("d",),
    "table": (),
}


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
    variable: str | None = None
    table: tables.Table | None = None


@contextlib.contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except MemoryError as error:
        raise MemoryError(
            f"{path}: {str(error) or 'it does not fit in memory; a .npy file would be streamed'}"
        ) from error
    except Exception as error:  # each library has its own errors for a damaged file
        cause = getattr(error, "strerror", None) or str(error)
        if not isinstance(error, (ValueError, OSError, ImportError)):
            cause = f"it is damaged, or of an unknown kind ({type(error).__name__}: {cause})"
        raise ValueError(f"{path}: {cause}") from error


def _choose(
    names: list[str], role: str, wanted: str | None, own_file: bool, beside: str | None
) -> str:
    """`beside` is A's variable, if this is to come from the same file."""
    if beside is not None:
        group = beside.rpartition("/")[0]
        names = [
            name for name in names if name != beside and name.rpartition("/")[0] in (group, "")
        ] or [beside]
    if wanted is not None:
        found = [name for name in names if name == wanted.strip("/").replace(".", "/")]
        found += [name for name in names if name == wanted and not found]
    else:
        found = [name for name in names if name.rpartition("/")[2].lower() in _USUAL_NAMES[role]]
        others = {usual for other in ("A", "b") if other != role for usual in _USUAL_NAMES[other]}
        is_only = own_file and len(names) == 1 and (role != "A" or names[0].lower() not in others)
        found = found or (names if is_only else [])
    if len(found) != 1:
        held = f"it holds {', '.join(names) or 'no numbers'}"
        if wanted is not None:
            raise ValueError(f"there is no variable {wanted!r}; {held}")
        raise ValueError(f"cannot tell which is {role}: {held}; pass {role} as FILE or FILE:NAME")
    return found[0]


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


class Reader:
    """Reads one problem's files, and keeps `notes` of what it read and skipped."""

    def __init__(self, hints: Hints, omits_gaps: bool = False) -> None:
        self.hints, self.omits_gaps = hints, omits_gaps
        self.notes: list[str] = []
        self.first_nan: str | None = None  # where text has one

    def _load(
        self, source: Source, role: str, beside: str | None = None, own_file: bool = True
    ) -> _Loaded:
        with containers.variables(source.path) as held:
            text = None if held else Text(source.path)
            head = list(itertools.islice(text.lines(), 5)) if text else []
            if text and octave.is_octave(head):
                held = containers.Variables(octave.variables(text.listed(text.lines())), True)
            if held is not None:
                name = _choose(list(held.loaders), role, source.name, own_file, beside)
                return _Loaded(held.loaders[name](), held.by_columns, name)
        assert text is not None
        if not own_file:
            raise ValueError(
                "it holds only A; give a file for b as well, or for lstsq name a column with "
                "--response"
            )
        if source.name is not None:
            raise ValueError(f"a text file has no variables, so leave out ':{source.name}'")
        if market.has_banner(head) or {".mtx", ".mm"} & {s.lower() for s in source.path.suffixes}:
            return _Loaded(market.read(text.listed(text.lines())), True)
        # A matrix of one column is too rare to doubt a plain CSV file for.
        is_vector = role in ("b", "weights")
        hints = self.hints._replace(is_b=is_vector, likely=self.hints.likely if is_vector else ".")
        table = tables.Table(text, hints, self.omits_gaps)
        return _Loaded(None if role == "table" else table.numbers(table.columns), True, None, table)

    def _note(self, source: Source, what: str, table: tables.Table | None) -> None:
        self.notes.append(
            printable("; ".join([f"{source.path}: {what}", *(table.notes if table else ())]))
        )
        for note in table.notes if table and not self.first_nan else ():
            if " on line " in note:
                self.first_nan = self.first_nan or f"{source.path} has {note}"

    def _describe(self, source: Source, role: str, array: Any, loaded: _Loaded) -> None:
        what, table = f"{role} is {' × '.join(map(str, array.shape))}", loaded.table
        if loaded.variable not in (None, "one array"):
            what += f", from {loaded.variable}"
        if table and table.names:
            shown = [table.name(k) for k in table.columns]
            what += f" ({', '.join(shown if len(shown) <= 20 else [*shown[:19], '…', shown[-1]])})"
        self._note(source, what, table)

    def _matrix(self, source: Source, role: str) -> tuple[Any, _Loaded]:
        with _blaming(source.path):
            loaded = self._load(source, role)
            matrix = _as_matrix(loaded)
        self._describe(source, role, matrix, loaded)
        return matrix, loaded

    def matrix(self, source: Source, role: str) -> Any:
        return self._matrix(source, role)[0]

    def vectors(self, source: Source, role: str, matrix_shape: tuple[int, ...]) -> Any:
        with _blaming(source.path):
            loaded = self._load(source, role)
            vectors = _as_right_hand_sides(loaded, matrix_shape)
        self._describe(source, role, vectors, loaded)
        return vectors

    def system(self, a: Source, b: Source | None) -> tuple[Any, Any]:
        """A and b, shaped as `solve` takes them. With no source for b, A's file must hold it."""
        matrix, first = self._matrix(a, "A")
        self.hints, source = (
            self.hints._replace(likely=first.table.mark if first.table else None),
            b or Source(a.path),
        )
        with _blaming(source.path):
            second = self._load(source, "b", None if b else first.variable, own_file=b is not None)
            if a_table := first.table:
                has_one_more = (
                    len(second.array.shape) and max(second.array.shape) == len(matrix) + 1
                )
                b_is_unsure = second.table and second.table.may_be_header
                # pandas writes 0, 1, … as names, and the shapes would still agree.
                if b_is_unsure and (a_table.may_be_header or (a_table.has_sizes and has_one_more)):
                    raise tables.numbered_header(1)
                if a_table.has_sizes and has_one_more:  # so they were an equation
                    self.notes.pop()
                    self.hints = self.hints._replace(header=False)
                    return self.system(a, b)
            vectors = _as_right_hand_sides(second, matrix.shape)
        self._describe(source, "b", vectors, second)
        return matrix, vectors

    def fit(self, source: Source, wanted: Columns) -> Fit:
        self.hints = self.hints._replace(names=(*wanted.responses, *(wanted.predictors or ())))
        with _blaming(source.path):
            with containers.variables(source.path) as held:
                table = None if held else self._load(source, "table").table
            if table is None:
                raise ValueError("--response needs a table in text, such as a CSV file")
            fit = fits.select(table, wanted)
        self.hints, (m, n) = self.hints._replace(names=()), fit.a.shape
        for name, count in zip(fit.responses, fit.omitted, strict=True):
            table.notes += [
                f"omitted {count} of {m} rows with a gap from the fit of {name}"
            ] * bool(count)
        self._note(
            source,
            f"A is {m} × {n} ({', '.join(fit.predictors)}), and b is {', '.join(fit.responses)}",
            table,
        )
        return fit
