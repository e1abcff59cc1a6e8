"""Arrays of pairs of doubles, and the few functions that must work on those and on plain ones."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ...._arrays import Array, module_of
from ...._numbers import exact_product, leading_part, two_sum

Number = Any  # an Array or an Extended


class Extended:
    """hi + lo. In arithmetic it must stand on the left of a plain array."""

    def __init__(self, hi: Array, lo: Array = None) -> None:
        self.hi, self.lo = hi, module_of(hi).zeros(hi.shape, hi.dtype) if lo is None else lo
        self.shape = hi.shape

    def __getitem__(self, index: Any) -> Extended:
        return Extended(self.hi[index], self.lo[index])

    def __setitem__(self, index: Any, value: Extended) -> None:
        self.hi[index], self.lo[index] = value.hi, value.lo

    def __neg__(self) -> Extended:
        return Extended(-self.hi, -self.lo)

    def __add__(self, other: Number) -> Extended:
        other = extended(other)
        total, error = two_sum(self.hi, other.hi)
        return _normalised(total, error + (self.lo + other.lo))

    def __sub__(self, other: Number) -> Extended:
        return self + -other

    def __mul__(self, other: Number) -> Extended:
        other = extended(other)
        product, error = exact_product(self.hi, other.hi)
        return _normalised(product, error + (self.hi * other.lo + self.lo * other.hi))

    def __matmul__(self, other: Number) -> Extended:
        terms = self[..., None] * other[..., None, :, :]
        size = module_of(terms.hi).abs(terms.hi).sum(axis=-2, keepdims=True)
        coarse = leading_part(terms.hi, size, 50)  # these add up exactly
        rest = (terms.hi - coarse) + terms.lo
        return Extended(*two_sum(coarse.sum(axis=-2), rest.sum(axis=-2)))


def _normalised(hi: Array, lo: Array) -> Extended:
    total = hi + lo
    return Extended(total, lo - (total - hi))


def extended(v: Number) -> Extended:
    return v if isinstance(v, Extended) else Extended(v)


def rounded(v: Number) -> Array:
    return v.hi if isinstance(v, Extended) else v


def like(model: Number, v: Array) -> Number:
    """v in the precision of `model`."""
    return Extended(v) if isinstance(model, Extended) else v


def on_parts(f: Callable[..., Array], *values: Number) -> Number:
    """Applies a function that rounds nothing: it moves entries, or scales by powers of two."""
    if not any(isinstance(v, Extended) for v in values):
        return f(*values)
    parts = [extended(v) for v in values]
    return Extended(f(*(v.hi for v in parts)), f(*(v.lo for v in parts)))


def scaled(v: Number, power_of_two: Array) -> Number:
    return on_parts(lambda part: part * power_of_two, v)


def where(mask: Array, a: Number, b: Number) -> Number:
    return on_parts(lambda *parts: module_of(mask).where(mask, *parts), a, b)


def kept(mask: Array, v: Number) -> Number:
    """v, and 0 outside the mask."""
    return on_parts(lambda part: module_of(mask).where(mask, part, 0), v)


def inverse(v: Number) -> Number:
    """One Newton step from the value in double; likewise `root`."""
    guess = like(v, 1 / rounded(v))
    return guess - guess * (v * guess - (0 * guess.hi + 1)) if isinstance(v, Extended) else guess


def root(v: Number) -> Number:
    guess = like(v, rounded(v) ** 0.5)
    return guess + (v - guess * guess).hi / (2 * guess.hi) if isinstance(v, Extended) else guess
