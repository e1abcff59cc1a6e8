"""From a problem with gaps, a penalty and constraints to the plainer one that the backends solve.

    gaps                   weights of 0
    a complex A, a real x  the rows [Re A; Im A]
    penalty L              more rows, [A; L] x = [b; 0], of weight damp²
    constraints C x = d    the last rows, which the Householder route meets exactly
    weights, for sweeps    rows that are multiplied by their roots

Nothing is computed until a chunk of chains is taken, and what all chains share stays shared.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .arrays import Array, converted, to_numpy
from .batch import Batch
from .derived import Derived
from .operand import Operand
from .sparse import Pattern


class Block(NamedTuple):
    """Some rows of the problem."""

    a: Operand
    pattern: Pattern | None
    b: Operand
    weights: Operand | None


def _constant(value: float, length: int, dtype: np.dtype[Any]) -> Operand:
    return Operand(np.full(length, value, dtype), 1, dtype)


def without_gaps(batch: Batch, omits_nan: bool) -> Batch:
    """Masked equations, and with `omits_nan` those that hold a NaN, get a weight of 0."""
    if not omits_nan and "mask of A" not in batch.operands and "mask of b" not in batch.operands:
        return batch
    operands = dict(batch.operands)
    gaps = [operands.pop(name) for name in list(operands) if name.startswith("mask of")]
    if omits_nan:
        gaps += [Derived((batch.m,), np.dtype(bool), lambda xp, _, b: b != b, operands["b"])]
        gaps += _rows_with_nan(batch)

    def combine(xp: Any, _: np.dtype[Any], weights: Array, *masks: Array) -> Array:
        for mask in masks:
            weights = xp.where(mask, 0, weights)
        return weights

    weights = operands.get("weights") or _constant(1, batch.m, batch.dtype)
    operands["weights"] = Derived((batch.m,), batch.dtype, combine, weights, *gaps)
    return dataclasses.replace(batch, operands=operands)


def _rows_with_nan(batch: Batch) -> list[Operand]:
    def find(xp: Any, _: np.dtype[Any], a: Array) -> Array:
        if batch.pattern is None:
            return (a != a).any(axis=2)
        found = xp.zeros((len(a), 1), "int64"), xp.cumsum(a != a, axis=1)
        counts = xp.concatenate(found, axis=1)[:, xp.asarray(batch.pattern.starts)]
        return counts[:, 1:] > counts[:, :-1]

    rows = Derived((batch.m,), np.dtype(bool), find, batch.operands["a"])
    return [
        rows
        if rows.count > 1
        else Operand(rows.take(batch.shape, range(1)).values[0], 1, rows.dtype)
    ]


def _penalty_block(batch: Batch) -> Block:
    operands, dtype = batch.operands, batch.dtype
    matrix, pattern = operands["penalty"], batch.penalty_pattern
    rows = matrix.core[0] if pattern is None else pattern.m
    if pattern is None and batch.pattern is not None:
        from scipy import sparse

        csr = sparse.csr_array(to_numpy(matrix.array).astype(dtype))
        matrix = Operand(csr.data, 1, dtype)
        pattern = Pattern(csr.indptr.astype(np.int64), csr.indices.astype(np.int32), *csr.shape)
    elif pattern is not None and batch.pattern is None:
        dense = np.zeros((rows, batch.n), matrix.array.dtype)
        dense[pattern.rows, pattern.columns] = to_numpy(matrix.array)
        matrix, pattern = Operand(dense, 2, dtype), None

    def squared(xp: Any, _: np.dtype[Any], damp: Array) -> Array:
        return converted(damp, np.dtype(float))[:, None] ** 2 + xp.zeros(rows)

    return Block(
        matrix,
        pattern,
        _constant(0, rows, dtype),
        Derived((rows,), dtype, squared, operands["damp"]),
    )


def _constraint_block(batch: Batch) -> Block:
    c, pattern = batch.operands["c"], None
    rows, n = c.core
    if batch.pattern is not None:
        c = Derived((rows * n,), batch.dtype, lambda xp, _, v: v.reshape(len(v), rows * n), c)
        pattern = Pattern(
            n * np.arange(rows + 1), np.tile(np.arange(n, dtype=np.int32), rows), rows, n
        )
    return Block(c, pattern, batch.operands["d"], None)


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


def stacked(batch: Batch, wants_real_rows: bool) -> Batch:
    """With the penalty and constraints as rows. Bounds on complex data need `wants_real_rows`."""
    operands, dtype = batch.operands, batch.dtype
    splits = wants_real_rows and dtype.kind == "c" and "lo" in operands
    if not splits and "penalty" not in operands and "c" not in operands:
        return batch
    operands = dict(operands)
    blocks = [Block(operands["a"], batch.pattern, operands["b"], operands.get("weights"))]
    if "penalty" in operands and "damp" in operands:
        blocks.append(_penalty_block(batch))
        del operands["damp"]
    constraints = 0
    if "c" in operands:
        blocks.append(_constraint_block(batch))
        constraints = operands["c"].core[0] * (1 + splits)
    operands = {name: v for name, v in operands.items() if name not in ("penalty", "c", "d")}
    if splits:
        dtype = np.finfo(dtype).dtype
        blocks = [
            block._replace(a=_part(block.a, name, dtype), b=_part(block.b, name, dtype))
            for block in blocks
            for name in ("real", "imag")
        ]
        operands |= {
            k: _part(operands[k], "real", dtype) for k in operands.keys() & {"x0", "lo", "hi"}
        }

    operands["a"], operands["b"] = (
        _joined([v.a for v in blocks], dtype),
        _joined([v.b for v in blocks], dtype),
    )
    if any(block.weights for block in blocks):
        weights = [v.weights or _constant(1, v.b.core[0], dtype) for v in blocks]
        operands["weights"] = _joined([_part(w, "real", dtype) for w in weights], dtype)
    m, pattern = operands["b"].core[0], None
    if patterns := [block.pattern for block in blocks if block.pattern is not None]:
        starts = np.cumsum(np.concatenate([[0], *(np.diff(p.starts) for p in patterns)]))
        pattern = Pattern(starts, np.concatenate([p.columns for p in patterns]), m, batch.n)
    return dataclasses.replace(
        batch, m=m, dtype=dtype, operands=operands, pattern=pattern, constraints=constraints
    )


def with_weights_applied(batch: Batch) -> Batch:
    """For sweeps. If the weights differ between chains, each chain of a chunk gets its own A."""
    operands, pattern = dict(batch.operands), batch.pattern
    weights = operands.pop("weights")

    def scaled(xp: Any, _: np.dtype[Any], v: Array, w: Array) -> Array:
        return xp.where(w != 0, w.real**0.5 * v, 0)

    def scaled_rows(xp: Any, dtype: np.dtype[Any], a: Array, w: Array) -> Array:
        return scaled(
            xp, dtype, a, w[:, :, None] if pattern is None else w[:, xp.asarray(pattern.rows)]
        )

    for name, combine in {"a": scaled_rows, "b": scaled}.items():
        operands[name] = Derived(operands[name].core, batch.dtype, combine, operands[name], weights)
    return dataclasses.replace(batch, operands=operands)
