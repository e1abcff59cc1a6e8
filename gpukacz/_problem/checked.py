"""The inputs other than A and b: each unwrapped and checked, or refused with what would do."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arrays import Array, on_device, to_numpy, unwrap

SEED = np.dtype(np.uint64)


def check_last_axis(name: str, shape: tuple[int, ...], size: int, meaning: str) -> None:
    if shape and shape[-1] == size:
        return
    hint = ""
    if len(shape) > 1 and shape[-2] == size:
        hint = (
            f"; for a column vector pass {name}[..., 0], or for an np.matrix {name}.A1"
            if shape[-1] == 1
            else f"; if each column is one vector, pass {name}.T ({name}.mT in a batch)"
        )
    raise ValueError(
        f"{name} must have shape (..., {size}), its last axis being the {meaning} of A, "
        f"got {shape}{hint}"
    )


def distinct(array: Array) -> Array:
    """The array without the repeats of a broadcast."""
    return array[tuple(slice(None) if step else slice(1) for step in array.strides)]


def split_bounds(bounds: Any) -> tuple[Any, Any]:
    if bounds is None:
        return None, None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # SciPy's Bounds
        return bounds.lb, bounds.ub
    return _pair("bounds", bounds, "(lo, hi), such as (0, None)")


def split_equality(equality: Any) -> tuple[Any, Any]:
    if equality is None:
        return None, None
    c, d = _pair("equality", equality, "(C, d), for C x = d")
    if c is None or d is None:
        raise TypeError("equality must be a pair (C, d), and neither may be None")
    return c, d


def _pair(name: str, value: Any, form: str) -> tuple[Any, Any]:
    is_sequence = isinstance(value, (tuple, list)) or getattr(value, "ndim", 0) > 0
    if not is_sequence or len(value) != 2:
        raise TypeError(f"{name} must be a pair {form}; got {value!r}")
    return value[0], value[1]


def seeds(seed: Any) -> Array:
    if type(seed) is int and 0 <= seed < 2**64:
        return np.array(seed, SEED)
    wanted = "seed must be an integer from 0 to 2**64 - 1, or an array of them"
    try:
        values = unwrap("seed", seed)
    except TypeError:
        raise TypeError(f"{wanted}; got {seed!r}") from None
    if values.size and values.dtype.kind not in "iu":
        raise TypeError(f"{wanted}; got {values.dtype}")
    if values.size and (least := int(distinct(values).min())) < 0:
        raise ValueError(f"{wanted}; got {least}")
    return values


def non_negative(name: str, value: Any) -> Array:
    values = unwrap(name, value)
    if values.dtype.kind == "c":
        raise TypeError(f"{name} must be real, got {values.dtype}")
    seen = distinct(values)
    can_view = seen.dtype.isnative and (not on_device(seen) or seen.flags.c_contiguous)
    if seen.size and seen.ndim and seen.dtype.char in "fd" and can_view:
        # One pass instead of two: as bits, every finite number from 0 up sorts below infinity.
        bits = f"u{seen.itemsize}"
        if int(seen.view(bits).max()) < int(np.array(np.inf, seen.dtype).view(bits)):
            return values
    for extreme in (float(seen.min()), float(seen.max())) if seen.size else ():
        if not 0 <= extreme < np.inf:
            raise ValueError(f"{name} must be finite and >= 0, got {extreme}")
    return values


def damping(damp: Any) -> Array | None:
    if damp is None or (type(damp) in (int, float) and damp == 0):
        return None
    values = non_negative("damp", damp)
    return values if values.ndim or values.any() else None


def bound(side: int, value: Any, n: int, dtype: np.dtype[Any]) -> Array:
    name, outward = f"bounds[{side}]", (-np.inf, np.inf)[side]
    given = to_numpy(unwrap(name, outward if value is None else value))
    if given.dtype.kind == "c":
        raise ValueError(f"{name} is complex; bounds are real, and with them so is x")
    if given.ndim and given.shape[-1] != 1:
        check_last_axis(name, given.shape, n, "columns")
    with np.errstate(over="ignore"):
        values = distinct(given).astype(np.finfo(dtype).dtype)
    if np.isnan(values).any() or (values == -outward).any():
        raise ValueError(f"{name} holds NaN or {-outward} in {dtype}; pass None for no bound")
    return np.broadcast_to(values, (*given.shape[:-1], n))


def finite(name: str, values: Array) -> Array:
    if not np.isfinite(to_numpy(distinct(values))).all():
        raise ValueError(f"{name} holds a NaN or an infinity")
    return values


def constraints(c: Any, d: Any, n: int) -> tuple[Array, Array]:
    """C as (..., p, n) and d as (..., p). One constraint may come as (n,) and a scalar."""
    c = unwrap("equality's C", c.toarray() if hasattr(c, "toarray") else c)
    d = unwrap("equality's d", d)
    check_last_axis("equality's C", c.shape, n, "columns")
    if c.ndim == 1:
        c, d = c[None], d if d.shape[-1:] == (1,) else d[..., None]
    elif d.ndim == 0:
        d = np.broadcast_to(to_numpy(d), c.shape[-2:-1])
    if d.shape[-1] != c.shape[-2]:
        raise ValueError(
            f"equality's d must have shape (..., {c.shape[-2]}), one for each row of C; "
            f"got {d.shape}"
        )
    return finite("equality's C", c), finite("equality's d", d)
