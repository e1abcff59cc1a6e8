"""From a call's arrays to one checked batch, before any work is done."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import checked
from .arrays import Array, unwrap, unwrap_masked
from .checked import check_last_axis, distinct
from .operand import Items, Operand
from .sparse import MAX_SIDE, Pattern, canonical, is_sparse

_KEPT = frozenset(map(np.dtype, ("float32", "float64", "complex64", "complex128")))
_DOUBLE = np.dtype(np.float64)


@dataclass(slots=True)
class Batch:
    """`operands` has a, b and seed, and whichever other inputs were given."""

    shape: tuple[int, ...]
    m: int
    n: int
    dtype: np.dtype[Any]
    operands: dict[str, Operand]
    pattern: Pattern | None  # if set, `a` holds its values
    chosen: Array | None = None  # if set, only these chains are solved
    penalty_pattern: Pattern | None = None
    constraints: int = 0  # so many of the last rows must hold exactly

    @property
    def chains(self) -> int:
        return math.prod(self.shape) if self.chosen is None else len(self.chosen)

    @property
    def stored(self) -> int:
        """Entries in one matrix."""
        return self.m * self.n if self.pattern is None else len(self.pattern.columns)

    @property
    def x_dtype(self) -> np.dtype[Any]:
        """Bounds make x real."""
        return np.finfo(self.dtype).dtype if "lo" in self.operands else self.dtype

    def take(self, name: str, start: int, stop: int, in_place: bool = False) -> Items:
        chains = range(start, stop) if self.chosen is None else self.chosen[start:stop]
        return self.operands[name].take(self.shape, chains, in_place)

    def takes_each_once(self, name: str) -> bool:
        """Whether no two chains share a value of this input."""
        return self.operands[name].count == math.prod(self.shape)

    def sample(self, step: int) -> Batch:
        """The dense systems of every `step`-th equation."""
        a, b = self.operands["a"], self.operands["b"]
        rows = slice(step // 2, None, step)
        operands = {
            "a": Operand(a.array[..., rows, :], 2, a.dtype),
            "b": Operand(b.array[..., rows], 1, b.dtype),
            "seed": self.operands["seed"],
        }
        return Batch(self.shape, operands["b"].core[0], self.n, self.dtype, operands, None)

    def starting_from(self, x: Array) -> Batch:
        """x has one row for each chain."""
        x0 = Operand(x.reshape(*self.shape, self.n), 1, self.dtype)
        return dataclasses.replace(self, operands=self.operands | {"x0": x0})

    def select(self, chosen: Array | None, in_double: bool) -> Batch:
        dtype = np.promote_types(self.dtype, _DOUBLE) if in_double else self.dtype
        operands = {
            name: operand.of_type(dtype) if operand.dtype == self.dtype else operand
            for name, operand in self.operands.items()
        }
        if chosen is None or len(chosen) == self.chains:
            chosen = self.chosen
        elif self.chosen is not None:
            chosen = self.chosen[chosen]
        return dataclasses.replace(self, dtype=dtype, operands=operands, chosen=chosen)


def working_dtype(*dtypes: np.dtype[Any]) -> np.dtype[Any]:
    if dtypes.count(dtype := dtypes[0]) == len(dtypes) and dtype in _KEPT:
        return dtype
    dtype = np.result_type(*dtypes)
    if dtype in _KEPT:
        return dtype
    if dtype.kind in "biu":
        return _DOUBLE
    if dtype.itemsize == 2:
        return np.dtype(np.float32)
    raise TypeError(f"{dtype} data would lose digits; convert it to float64 or complex128 first")


def with_terms(dtype: np.dtype[Any], terms: list[np.dtype[Any]]) -> np.dtype[Any]:
    """A penalty or an equality can make the problem complex, but never changes its precision."""
    is_complex = any(term.kind == "c" for term in terms)
    return np.promote_types(dtype, np.complex64) if is_complex else dtype


def matrix_sides(shape: tuple[int, ...]) -> tuple[int, int]:
    if len(shape) < 2:
        raise ValueError(
            f"A must have shape (..., m, n), got {shape}; "
            "pass A[:, None] for one unknown or A[None, :] for one equation"
        )
    if max(shape[-2:]) > MAX_SIDE:
        raise ValueError(f"A may have at most {MAX_SIDE:,} rows and columns, got shape {shape}")
    return shape[-2], shape[-1]


def broadcast(leading: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    shapes = set(leading.values()) - {()}
    if len(shapes) < 2:
        return shapes.pop() if shapes else ()
    sizes = []
    for axis in range(-max(map(len, shapes)), 0):
        found = {shape[axis] for shape in shapes if len(shape) >= -axis} - {1}
        if len(found) > 1:
            given = ", ".join(f"{name} {shape}" for name, shape in leading.items() if shape)
            raise ValueError(
                f"the batch shapes do not broadcast: {given}. Make them equal, or add axes of "
                "length 1 (such as A[:, None]) to solve every combination"
            )
        sizes.append(found.pop() if found else 1)
    return tuple(sizes)


_DISPLAYED = {
    "a": "A",
    "c": "equality's C",
    "d": "equality's d",
    "atols": "atol",
    "noise": "the noise level",
}
_OWN_TYPES = {"seed": checked.SEED, "damp": _DOUBLE, "atols": _DOUBLE, "noise": _DOUBLE}
_DEFAULT_SEED = Operand(checked.seeds(0), 0, checked.SEED)


def _matrix(a: Any) -> tuple[Array, Pattern | None, Array | None]:
    """A's values, its pattern, and which of its rows have a masked entry."""
    if type(a) is not np.ndarray and is_sparse(a):
        pattern, values = canonical(a)
        return values, pattern, None
    if isinstance(a, (list, tuple)) and a and is_sparse(a[0]):
        raise TypeError("A is a list of sparse matrices; pass BatchedCSR.from_matrices(A)")
    values, mask = unwrap_masked("A", a)
    matrix_sides(values.shape)
    return values, None, None if mask is None else mask.any(axis=-1)


def _penalty(penalty: Any, n: int) -> tuple[Array, Pattern | None]:
    pattern, values = (
        canonical(penalty) if is_sparse(penalty) else (None, unwrap("penalty", penalty))
    )
    shape = values.shape if pattern is None else (*values.shape[:-1], pattern.m, pattern.n)
    if len(shape) not in (1, 2) or shape[-1] != n:
        raise ValueError(
            f"penalty must be a matrix (p, {n}) or a diagonal ({n},), got shape {shape}"
        )
    if len(shape) == 1:
        pattern = Pattern(np.arange(n + 1), np.arange(n, dtype=np.int32), n, n)
    return checked.finite("penalty", values), pattern


def make_batch(
    a: Any,
    b: Any,
    x0: Any = None,
    seed: Any = 0,
    damp: Any = None,
    lo: Any = None,
    hi: Any = None,
    weights: Any = None,
    penalty: Any = None,
    c: Any = None,
    d: Any = None,
    atols: Any = None,
    noise: Any = None,
) -> Batch:
    a, pattern, masked_rows = _matrix(a)
    m, n = a.shape[-2:] if pattern is None else (pattern.m, pattern.n)
    if type(b) is not np.ndarray and is_sparse(b):
        raise TypeError("b must be dense; pass b.toarray(), with the equations on the last axis")
    b, mask = unwrap_masked("b", b)
    check_last_axis("b", b.shape, m, "rows")
    # Each with the number of its last axes that are not the batch's.
    arrays = {"a": (a, 2 if pattern is None else 1), "b": (b, 1)}
    if type(seed) is not int or seed:
        arrays["seed"] = checked.seeds(seed), 0
    if masked_rows is not None:
        arrays["mask of A"] = masked_rows, 1
    if mask is not None:
        arrays["mask of b"] = mask, 1
    if (damp := checked.damping(damp)) is not None:
        arrays["damp"] = damp, 0
    if x0 is not None:
        arrays["x0"] = (x0 := unwrap("x0", x0), 1)
        check_last_axis("x0", x0.shape, n, "columns")
    dtype = working_dtype(a.dtype, b.dtype, (b if x0 is None else x0).dtype)

    penalty_pattern = None
    if weights is not None:
        weights, mask = unwrap_masked("weights", weights)
        check_last_axis("weights", weights.shape, m, "rows")
        arrays["weights"] = (
            checked.non_negative(
                "weights", weights if mask is None else np.where(mask, 0, weights)
            ),
            1,
        )
    if penalty is not None:
        penalty, penalty_pattern = _penalty(penalty, n)
        arrays["penalty"] = (penalty, penalty.ndim)
    if c is not None:
        c, d = checked.constraints(c, d, n)
        arrays["c"], arrays["d"] = (c, 2), (d, 1)
    if penalty is not None or c is not None:
        dtype = with_terms(dtype, [v.dtype for v in (penalty, c, d) if v is not None])
    for name, value in (("atols", atols), ("noise", noise)):
        if value is not None:
            arrays[name] = (checked.non_negative(_DISPLAYED[name], value), 0)
    if lo is not None or hi is not None:
        arrays["lo"], arrays["hi"] = (
            (checked.bound(0, lo, n, dtype), 1),
            (checked.bound(1, hi, n, dtype), 1),
        )

    operands, leading = {"seed": _DEFAULT_SEED}, {}
    for name, (values, core) in arrays.items():
        operands[name] = Operand(values, core, _OWN_TYPES.get(name, dtype))
        if values.ndim > core:
            leading[_DISPLAYED.get(name, name)] = values.shape[: values.ndim - core]
    shape = broadcast(leading)
    if "lo" in arrays and (distinct(arrays["lo"][0]) > distinct(arrays["hi"][0])).any():
        raise ValueError("bounds must have lo <= hi everywhere")
    return Batch(shape, m, n, dtype, operands, pattern, penalty_pattern=penalty_pattern)
