"""From a call's arrays to one checked batch, before any work is done."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._arrays import Array, to_numpy, unwrap
from ._operand import Operand
from ._sparse import MAX_SIDE, Pattern, canonical, is_sparse

_KEPT = frozenset(map(np.dtype, ("float32", "float64", "complex64", "complex128")))
_SEED, _DOUBLE = np.dtype(np.uint64), np.dtype(np.float64)


@dataclass(slots=True)
class Batch:
    """`operands` has a, b and seed, and those of x0, lo, hi and damp that were given."""

    shape: tuple[int, ...]
    m: int
    n: int
    dtype: np.dtype[Any]
    operands: dict[str, Operand]
    pattern: Pattern | None  # if set, `a` holds its values

    @property
    def chains(self) -> int:
        return math.prod(self.shape)

    @property
    def stored(self) -> int:
        """Entries in one matrix."""
        return self.m * self.n if self.pattern is None else len(self.pattern.columns)


def working_dtype(*dtypes: np.dtype[Any]) -> np.dtype[Any]:
    dtype = np.result_type(*dtypes)
    if dtype in _KEPT:
        return dtype
    if dtype.kind in "biu":
        return _DOUBLE
    if dtype.itemsize == 2:
        return np.dtype(np.float32)
    raise TypeError(f"{dtype} data would lose digits; convert it to float64 or complex128 first")


def matrix_sides(shape: tuple[int, ...]) -> tuple[int, int]:
    if len(shape) < 2:
        raise ValueError(
            f"A must have shape (..., m, n), got {shape}; "
            "pass A[:, None] for one unknown or A[None, :] for one equation"
        )
    if max(shape[-2:]) > MAX_SIDE:
        raise ValueError(f"A may have at most {MAX_SIDE:,} rows and columns, got shape {shape}")
    return shape[-2], shape[-1]


def check_last_axis(name: str, shape: tuple[int, ...], size: int, meaning: str) -> None:
    if shape and shape[-1] == size:
        return
    hint = ""
    if len(shape) > 1 and shape[-2] == size:
        hint = (
            f"; for a column vector pass {name}[..., 0]"
            if shape[-1] == 1
            else f"; if each column is one vector, pass {name}.T ({name}.mT in a batch)"
        )
    raise ValueError(
        f"{name} must have shape (..., {size}), its last axis being the {meaning} of A, "
        f"got {shape}{hint}"
    )


def broadcast(leading: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    shapes = [shape for shape in leading.values() if shape]
    sizes = []
    for axis in range(-max(map(len, shapes), default=0), 0):
        found = {shape[axis] for shape in shapes if len(shape) >= -axis} - {1}
        if len(found) > 1:
            given = ", ".join(f"{name} {shape}" for name, shape in leading.items() if shape)
            raise ValueError(
                f"the batch shapes do not broadcast: {given}. Make them equal, or add axes of "
                "length 1 (such as A[:, None]) to solve every combination"
            )
        sizes.append(found.pop() if found else 1)
    return tuple(sizes)


def split_bounds(bounds: Any) -> tuple[Any, Any]:
    if bounds is None:
        return None, None
    if not isinstance(bounds, (tuple, list)) or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair (lo, hi), such as (0, None); got {bounds!r}")
    return bounds[0], bounds[1]


def _distinct(array: Array) -> Array:
    """The array on the host, without the repeats of a broadcast."""
    return to_numpy(array[tuple(slice(None) if step else slice(1) for step in array.strides)])


def _seeds(seed: Any) -> Array:
    if type(seed) is int and 0 <= seed < 2**64:
        return np.array(seed, _SEED)
    wanted = "seed must be an integer from 0 to 2**64 - 1, or an array of them"
    try:
        seeds = unwrap("seed", seed)
    except TypeError:
        raise TypeError(f"{wanted}; got {seed!r}") from None
    if seeds.size and seeds.dtype.kind not in "iu":
        raise TypeError(f"{wanted}; got {seeds.dtype}")
    if seeds.size and (least := _distinct(seeds).min()) < 0:
        raise ValueError(f"{wanted}; got {least}")
    return seeds


def _damping(damp: Any) -> Array | None:
    if type(damp) in (int, float) and damp == 0:
        return None
    values = unwrap("damp", damp)
    if values.dtype.kind == "c":
        raise TypeError(f"damp must be real, got {values.dtype}")
    seen = _distinct(values)
    if (wrong := seen[~(np.isfinite(seen) & (seen >= 0))]).size:
        raise ValueError(f"damp must be finite and >= 0, got {wrong[0]}")
    return values if values.ndim or seen.any() else None


def _bound(side: int, value: Any, n: int, dtype: np.dtype[Any]) -> Array:
    name, outward = f"bounds[{side}]", (-np.inf, np.inf)[side]
    given = to_numpy(unwrap(name, outward if value is None else value))
    if given.dtype.kind == "c" or dtype.kind == "c":
        raise ValueError("bounds need real data, but A, b, x0 or a bound is complex")
    if given.ndim and given.shape[-1] != 1:
        check_last_axis(name, given.shape, n, "columns")
    with np.errstate(over="ignore"):
        bound = _distinct(given).astype(dtype)
    if np.isnan(bound).any() or (bound == -outward).any():
        raise ValueError(f"{name} holds NaN or {-outward} in {dtype}; pass None for no bound")
    return np.broadcast_to(bound, (*given.shape[:-1], n))


def make_batch(
    a: Any, b: Any, x0: Any = None, seed: Any = 0, damp: Any = None, lo: Any = None, hi: Any = None
) -> Batch:
    pattern = None
    if type(a) is not np.ndarray and is_sparse(a):
        pattern, a = canonical(a)
        m, n = pattern.m, pattern.n
    else:
        if isinstance(a, (list, tuple)) and a and is_sparse(a[0]):
            raise TypeError("A is a list of sparse matrices; pass BatchedCSR.from_matrices(A)")
        a = unwrap("A", a)
        m, n = matrix_sides(a.shape)
    if type(b) is not np.ndarray and is_sparse(b):
        raise TypeError("b must be dense; pass b.toarray(), with the equations on the last axis")
    b = unwrap("b", b)
    check_last_axis("b", b.shape, m, "rows")
    arrays = {"a": (a, 2 if pattern is None else 1), "b": (b, 1)}
    if x0 is not None:
        x0 = unwrap("x0", x0)
        check_last_axis("x0", x0.shape, n, "columns")
        arrays["x0"] = (x0, 1)
    dtype = working_dtype(*(array.dtype for array, _ in arrays.values()))

    if lo is not None or hi is not None:
        arrays["lo"], arrays["hi"] = (_bound(0, lo, n, dtype), 1), (_bound(1, hi, n, dtype), 1)
    arrays["seed"] = (_seeds(seed), 0)
    if damp is not None and (damp := _damping(damp)) is not None:
        arrays["damp"] = (damp, 0)
    shape = broadcast(
        {"A" if k == "a" else k: v.shape[: v.ndim - core] for k, (v, core) in arrays.items()}
    )
    if "lo" in arrays and (_distinct(arrays["lo"][0]) > _distinct(arrays["hi"][0])).any():
        raise ValueError("bounds must have lo <= hi everywhere")

    dtypes = {"seed": _SEED, "damp": _DOUBLE}
    operands = {k: Operand(v, core, dtypes.get(k, dtype)) for k, (v, core) in arrays.items()}
    return Batch(shape, m, n, dtype, operands, pattern)
