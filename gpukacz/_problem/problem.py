"""The arrays of a call, once they are checked."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .._matrices import Dense, Matrix
from .._matrices.decomposition import Decomposition
from .._matrices.kept import Kept
from .._operand import Derived, Items, Operand, Scattered


class Form(NamedTuple):
    """All that a plan may depend on: a problem without its numbers.

    From `matrices` on, each field counts the distinct values of an input, and is 0 without it.
    """

    chains: int
    m: int
    n: int
    stored: int
    dtype: np.dtype[Any]
    is_sparse: bool
    is_operator: bool
    is_beam: bool
    is_prepared: bool
    omits_nan: bool
    is_time_first: bool  # in b, the chains are next to each other, not the equations
    constraints: int  # rows of C
    matrices: int
    seeds: int
    damps: int
    weights: int
    x0s: int
    bounds: int
    atols: int
    penalties: int
    equalities: int

    @property
    def shares_matrix(self) -> bool:
        return self.matrices == 1

    @property
    def shares_gram(self) -> bool:
        """Whether all chains have the same AᴴWA."""
        return self.shares_matrix and self.weights <= 1

    @property
    def has_own_matrices(self) -> bool:
        return self.matrices == self.chains

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    @property
    def matrix_bytes(self) -> int:
        return self.stored * self.dtype.itemsize

    def sample(self, step: int) -> Form:
        m = len(range(step // 2, self.m, step))
        return self._replace(m=m, stored=m * self.n, atols=0)

    def in_double(self) -> Form:
        return self._replace(dtype=np.promote_types(self.dtype, np.float64))


def _count(operand: Operand | None) -> int:
    return 0 if operand is None else operand.count or 1


class Problem(NamedTuple):
    """An input that was not given is None. `call.Arrays` says what each means."""

    shape: tuple[int, ...]  # of the batch
    dtype: np.dtype[Any]
    a: Matrix
    b: Operand
    seed: Operand
    x0: Operand | None = None
    damp: Operand | None = None
    lo: Operand | None = None  # set together with hi
    hi: Operand | None = None
    weights: Operand | None = None
    c: Operand | None = None  # set together with d
    d: Operand | None = None
    atols: Operand | None = None
    noise: Operand | None = None
    penalty: Matrix | None = None
    chosen: Array | None = None  # if set, only these chains are solved
    is_prepared: bool = False  # what is kept of A will serve later calls
    omits_nan: bool = False  # a NaN in b is a gap that `weights` does not show
    decomposition: Decomposition | None = None  # for the product stage
    places: Array | None = None  # of a sparse A's columns, in the band of its Gram matrix
    guess: Operand | None = None  # the x of an earlier stage, to show which bounds may be active

    @property
    def m(self) -> int:
        return self.a.m

    @property
    def n(self) -> int:
        return self.a.n

    @property
    def chains(self) -> int:
        return math.prod(self.shape) if self.chosen is None else len(self.chosen)

    @property
    def x_dtype(self) -> np.dtype[Any]:
        """Bounds make x real."""
        return self.dtype if self.lo is None else np.finfo(self.dtype).dtype

    @property
    def form(self) -> Form:
        """Of the whole batch, so that no chain's route depends on which others came this far."""
        a = self.a
        return Form(
            math.prod(self.shape), a.m, a.n, a.stored, self.dtype, a.is_sparse, not a.has_rows,
            a.geometry is not None, self.is_prepared, self.omits_nan, self.b.is_transposed,
            self.c.core[0] if self.c else 0, a.values.count, self.seed.count, _count(self.damp),
            _count(self.weights), _count(self.x0), _count(self.lo), _count(self.atols),
            int(self.penalty is not None), _count(self.c),
        )  # fmt: skip

    def operands(self) -> dict[str, Operand]:
        """Every input that is read a chunk of chains at a time."""
        found: dict[str, Any] = {"a": self.a.values}
        for name, value in zip(_OPERANDS, self[3:], strict=False):
            if value is not None:
                found[name] = value
        return found

    def take(self, operand: Operand, start: int, stop: int, in_place: bool = False) -> Items:
        chains = range(start, stop) if self.chosen is None else self.chosen[start:stop]
        return operand.take(self.shape, chains, in_place)

    def select(self, chosen: Array | None) -> Problem:
        if chosen is None or len(chosen) == self.chains:
            return self
        return self._replace(chosen=chosen if self.chosen is None else self.chosen[chosen])

    def by_matrix(self) -> Iterator[tuple[Problem, Array | None]]:
        """For each distinct A: this problem with that one shared, and which chains have it."""
        values = self.a.values
        if values.is_shared:
            yield self, None
            return
        owners = np.broadcast_to(np.arange(values.count).reshape(values.own), self.shape).ravel()
        owners = owners if self.chosen is None else owners[self.chosen]
        order = np.argsort(owners, kind="stable")
        for chosen in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1):
            own = values.take(values.own, owners[chosen[:1]]).values[0]
            kept = (
                self.a.kept.get(("member", owners[chosen[0]]), Kept) if self.is_prepared else None
            )
            a = self.a.with_values(Operand(own, own.ndim, values.dtype), kept)
            yield self._replace(a=a), chosen

    def in_double(self) -> Problem:
        dtype = np.promote_types(self.dtype, np.float64)
        wider: dict[str, Any] = {
            name: v.of_type(dtype) for name, v in self.operands().items() if v.dtype == self.dtype
        }
        wider["a"] = self.a.of_type(dtype)
        return self._replace(dtype=dtype, **wider)

    def sample(self, step: int) -> Problem:
        """The dense systems of every `step`-th equation."""
        rows = slice(step // 2, None, step)
        a = Dense(Operand(self.a.values.array[..., rows, :], 2, self.dtype))
        if self.b.array is None:
            b: Operand = Derived((a.m,), self.dtype, lambda _, __, v: v[:, rows], self.b)
        else:
            b = Operand(self.b.array[..., rows], 1, self.dtype)
        return Problem(self.shape, self.dtype, a, b, self.seed)

    def with_rows(self, **rows: Array) -> Problem:
        """With these inputs, given as a row for each chain that is solved."""
        new: dict[str, Any] = {
            name: self.per_chain(v, self.dtype)
            if self.chosen is None
            else Scattered(v, self.dtype, self.shape, self.chosen)
            for name, v in rows.items()
        }
        return self._replace(**new)

    def per_chain(self, values: Array, dtype: np.dtype[Any]) -> Operand:
        """An input from an array with one item for each chain of the whole batch."""
        return Operand(values.reshape(self.shape + values.shape[1:]), values.ndim - 1, dtype)


_OPERANDS = Problem._fields[3 : Problem._fields.index("penalty")]
