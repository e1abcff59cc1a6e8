"""Element-wise helpers, norms, and products with more digits than their factors."""

from __future__ import annotations

from typing import Any

import numpy as np

from ._arrays import Array, converted, module_of, on_device

HUGE = float(np.finfo(float).max)
SPLITTING_GAIN = 2.0**-16  # the least by which `precise_product` is better than double


def abs2(v: Array) -> Array:
    return v.real**2 + v.imag**2 if v.dtype.kind == "c" else v * v


def conj(v: Array) -> Array:
    return v.conj() if v.dtype.kind == "c" else v


def adjoint(v: Array) -> Array:
    return conj(v.swapaxes(-1, -2))


def wide(v: Array) -> Array:
    return converted(v, np.promote_types(v.dtype, np.float64))


def norm(v: Array, axis: int = -1, keepdims: bool = False) -> Array:
    return abs2(wide(v)).sum(axis=axis, keepdims=keepdims) ** 0.5


def row_squares(v: Array) -> Array:
    """CuPy's einsum would need cuBLAS."""
    return abs2(v).sum(axis=1) if on_device(v) else np.einsum("ij,ij->i", v, conj(v)).real


def length(v: Array) -> Array:
    """Of the columns of a stack of matrices, with that axis kept."""
    return norm(v, -2, keepdims=True)


def peak(v: Array, axis: int) -> Array:
    """The largest real or imaginary part in magnitude; NaN if there is one. The axis is kept."""
    xp = module_of(v)
    if not v.shape[axis]:
        return v.real.sum(axis=axis, keepdims=True)
    if v.dtype.kind == "c":
        return xp.maximum(peak(v.real, axis), peak(v.imag, axis))
    return xp.maximum(v.max(axis=axis, keepdims=True), -v.min(axis=axis, keepdims=True))


def exponent_of(v: Array) -> Array:
    return module_of(v).frexp(v)[1] - 1


def power_of_two(exponent: Array) -> Array:
    xp = module_of(exponent)
    return xp.ldexp(xp.ones(exponent.shape), exponent)


def normaliser(v: Array) -> Array:
    """The power of two that brings a magnitude into [1, 2), as far as the range allows."""
    return power_of_two(module_of(v).clip(-exponent_of(v), -1000, 1000))


def times_power_of_two(v: Array, exponent: Array) -> Array:
    """In two halves, as the whole may not be representable."""
    half = exponent // 2
    return v * power_of_two(half) * power_of_two(exponent - half)


def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """a + b, and its rounding error."""
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


def _halves(v: Array) -> tuple[Array, Array]:
    spread = v * 134217729.0
    upper = spread - (spread - v)
    return upper, v - upper


def exact_product(a: Array, b: Array) -> tuple[Array, Array]:
    """Dekker's product, and its rounding error."""
    if a.dtype.kind == b.dtype.kind == "c":
        (re, re_error), (im, im_error) = exact_product(a.real, b), exact_product(a.imag, b)
        total, error = two_sum(re, 1j * im)
        return total, error + (re_error + 1j * im_error)
    (a1, a2), (b1, b2), product = _halves(a), _halves(b), a * b
    return product, ((a1 * b1 - product) + a1 * b2 + a2 * b1) + a2 * b2


def leading_part(v: Array, size: Array, bits: int) -> Array:
    """v rounded to a grid that gives numbers up to `size` that many bits."""
    grid: Any = 2.0 ** (54 - bits) / normaliser(size)
    grid = grid * (1 + 1j) if v.dtype.kind == "c" else grid
    return (v + grid) - grid


def precise_product(a: Array, v: Array) -> tuple[Array, Array]:
    """a @ v as the sum of two parts, about 20 bits better than double (Ozaki's splitting).

    The leading parts of the factors are so short that any matrix product of them is exact.
    """
    bits = (51 - (2 * a.shape[-1]).bit_length()) // 2
    a1, v1 = leading_part(a, peak(a, -1), bits), leading_part(v, peak(v, -2), bits)
    return a1 @ v1, a1 @ (v - v1) + (a - a1) @ v
