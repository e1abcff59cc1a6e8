"""From a problem with gaps and a penalty to the plainer one that the backends solve.

    gaps                   weights of 0
    a complex A, a real x  the rows [Re A; Im A]
    penalty L              more rows, [A; L] x = [b; 0], of weight damp²
    weights, for sweeps    rows that are multiplied by their roots

Nothing is computed until a chunk of chains is taken, and what all chains share stays shared.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, converted, to_numpy
from .._matrices import Matrix
from .._matrices.kept import Kept
from .._numbers import exponent_of, power_of_two, wide
from .._operand import Derived, Operand
from .problem import Problem

_BOOL, _DOUBLE = np.dtype(bool), np.dtype(np.float64)


class Block(NamedTuple):
    """Some rows of the problem."""

    a: Matrix
    b: Operand
    weights: Operand | None


def _constant(value: float, length: int, dtype: np.dtype[Any]) -> Operand:
    return Operand(np.full(length, value, dtype), 1, dtype)


def with_gaps(problem: Problem, masks: list[Operand], omits_nan: bool) -> Problem:
    """Masked equations get a weight of 0, and with `omits_nan` so do those with a NaN in A."""
    if omits_nan:
        problem, masks = problem._replace(omits_nan=True), masks + _rows_with_nan(problem.a)
    return _without(problem, masks)


def without_nan(problem: Problem) -> Problem:
    """For the stages that do not look for gaps in b themselves."""
    if not problem.omits_nan:
        return problem
    gaps = Derived((problem.m,), _BOOL, lambda xp, _, b: b != b, problem.b)
    return _without(problem._replace(omits_nan=False), [gaps])


def _without(problem: Problem, masks: list[Operand]) -> Problem:
    if not masks:
        return problem

    def combine(xp: Any, _: np.dtype[Any], weights: Array, *gaps: Array) -> Array:
        for gap in gaps:
            weights = xp.where(gap, 0, weights)
        return weights

    weights = problem.weights or _constant(1, problem.m, problem.dtype)
    return problem._replace(weights=Derived((problem.m,), problem.dtype, combine, weights, *masks))


def _rows_with_nan(a: Matrix) -> list[Operand]:
    rows = Derived((a.m,), _BOOL, lambda xp, _, v: a.row_sums(v != v) > 0, a.values)
    if not rows.is_shared:
        return [rows]
    found = a.kept.get("rows with NaN", lambda: rows.take((), range(1)).values[0])
    return [Operand(found, 1, _BOOL)] * bool(found.any())


def _penalty_block(a: Matrix, penalty: Matrix, damp: Operand) -> Block:
    """L is brought to the size of A, so that only its weight says how much it counts."""
    rows, dtype, penalty = penalty.m, a.values.dtype, a.alike(penalty)

    def balance(xp: Any, _: np.dtype[Any], own: Array, other: Array) -> Array:
        first, second = a.column_peaks(wide(own)), penalty.column_peaks(wide(other))
        both = (first > 0) & (first < np.inf) & (second > 0)
        exponents = xp.where(both, exponent_of(first) - exponent_of(second), 0).sum(axis=1)
        return power_of_two(xp.clip(exponents // xp.maximum(both.sum(axis=1), 1), -100, 100))

    def squared(xp: Any, _: np.dtype[Any], damp: Array, scale: Array) -> Array:
        return (converted(damp, _DOUBLE) / scale)[:, None] ** 2 + xp.zeros(rows)

    def scaled(xp: Any, _: np.dtype[Any], values: Array, scale: Array) -> Array:
        return values * scale.reshape(-1, *[1] * (values.ndim - 1))

    scale: Operand = Derived((), _DOUBLE, balance, a.values, penalty.values)
    if scale.is_shared:
        whole, key = scale, (dtype, penalty.fingerprint())

        def kept(*_: Any) -> Array:
            return a.kept.get("balance", lambda: to_numpy(whole.take((), range(1)).values), key)

        scale = Derived((), _DOUBLE, kept)
    values = Derived(penalty.values.core, dtype, scaled, penalty.values, scale)
    weights = Derived((rows,), dtype, squared, damp, scale)
    return Block(penalty.with_values(values), _constant(0, rows, dtype), weights)


def _part(operand: Operand, name: str, dtype: np.dtype[Any]) -> Operand:
    return Derived(operand.core, dtype, lambda xp, _, v: getattr(v, name), operand)


def _joined(parts: list[Operand], dtype: np.dtype[Any]) -> Operand:
    """One after another along their first core axis."""

    def combine(xp: Any, dtype: np.dtype[Any], *values: Array) -> Array:
        count = max(map(len, values))
        return xp.concatenate(
            [xp.broadcast_to(converted(v, dtype), (count, *v.shape[1:])) for v in values], axis=1
        )

    return Derived(
        (sum(part.core[0] for part in parts), *parts[0].core[1:]), dtype, combine, *parts
    )


def stacked(problem: Problem, wants_real_rows: bool) -> Problem:
    """With the penalty as rows. Bounds on complex data need `wants_real_rows`."""
    problem, a, dtype = without_nan(problem), problem.a, problem.dtype
    splits = wants_real_rows and problem.lo is not None and dtype.kind == "c"
    if not (splits or problem.penalty):
        return problem
    blocks = [Block(a, problem.b, problem.weights)]
    changes: dict[str, Any] = dict(penalty=None)
    if problem.penalty and problem.damp:
        blocks.append(_penalty_block(a, problem.penalty, problem.damp))
        changes["damp"] = None
    if splits:
        dtype = np.finfo(dtype).dtype
        blocks = [
            Block(v.a.with_values(_part(v.a.values, name, dtype)), _part(v.b, name, dtype), v[2])
            for v in blocks
            for name in ("real", "imag")
        ]
        vectors = dict(x0=problem.x0, lo=problem.lo, hi=problem.hi)
        changes |= {name: _part(v, "real", dtype) for name, v in vectors.items() if v}
        for name, v in dict(c=problem.c, d=problem.d).items():
            changes[name] = v and _joined(
                [_part(v, part, dtype) for part in ("real", "imag")], dtype
            )
    if any(block.weights for block in blocks):
        weights = [v.weights or _constant(1, v.a.m, dtype) for v in blocks]
        changes["weights"] = _joined([_part(w, "real", dtype) for w in weights], dtype)
    whole = a.stacked([v.a for v in blocks], _joined([v.a.values for v in blocks], dtype))
    if problem.penalty and not splits:  # it does not depend on the damping
        whole.kept = a.kept.get("with a penalty", Kept, (dtype, problem.penalty.fingerprint()))
    b = _joined([v.b for v in blocks], dtype)
    return problem._replace(dtype=dtype, a=whole, b=b, is_prepared=False, **changes)


def with_weights_applied(problem: Problem, weights: Operand) -> Problem:
    """For sweeps. If the weights differ between chains, each chain of a chunk gets its own A."""
    a, dtype = problem.a, problem.dtype

    def scaled(xp: Any, _: np.dtype[Any], v: Array, w: Array) -> Array:
        return xp.where(w != 0, w.real**0.5 * v, 0)

    def scaled_rows(xp: Any, dtype: np.dtype[Any], values: Array, w: Array) -> Array:
        return scaled(xp, dtype, values, a.by_entry(w))

    return problem._replace(
        a=a.with_values(Derived(a.values.core, dtype, scaled_rows, a.values, weights)),
        b=Derived(problem.b.core, dtype, scaled, problem.b, weights),
        weights=None,
        is_prepared=False,
    )
