"""From a call's arrays to a Problem, checked before any work is done."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arrays import Array, unwrap, unwrap_masked
from .._matrices import Matrix, as_matrix, as_penalty, is_sparse
from .._matrices.prepared import Prepared
from .._operand import Operand, working_dtype
from . import checked
from .call import INPUTS, Arrays, Settings
from .checked import check_last_axis, distinct
from .combinations import check_combination
from .nan_options import with_failures, without_nan_options
from .problem import Problem
from .transforms import with_gaps

_DEFAULT_SEED = Operand(checked.seeds(0), 0, checked.SEED)


def with_terms(dtype: np.dtype[Any], terms: list[np.dtype[Any]]) -> np.dtype[Any]:
    """A penalty or an equality can make the problem complex, but never changes its precision."""
    is_complex = any(term.kind == "c" for term in terms)
    return np.promote_types(dtype, np.complex64) if is_complex else dtype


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


def _options(given: Arrays, m: int, n: int) -> dict[str, Array]:
    """The inputs that need no knowledge of the problem's type."""
    arrays = {}
    if type(given.seed) is not int or given.seed:
        arrays["seed"] = checked.seeds(given.seed)
    if (damp := checked.damping(given.damp)) is not None:
        arrays["damp"] = damp
    if given.x0 is not None:
        arrays["x0"] = unwrap("x0", given.x0)
        check_last_axis("x0", arrays["x0"].shape, n, "columns")
    if given.weights is not None:
        weights, mask = unwrap_masked("weights", given.weights)
        check_last_axis("weights", weights.shape, m, "rows")
        weights = weights if mask is None else np.where(mask, 0, weights)
        arrays["weights"] = checked.non_negative("weights", weights)
    if given.c is not None:
        arrays["c"], arrays["d"] = checked.constraints(given.c, given.d, n)
    for name, value in (("atols", given.atols), ("noise", given.noise)):
        if value is not None:
            arrays[name] = checked.non_negative(INPUTS[name].shown, value)
    return arrays


def make_problem(given: Arrays, settings: Settings) -> Problem:
    """Its penalty and constraints are still as they were given."""
    prepared = given.a if isinstance(given.a, Prepared) else None
    a, masked_rows = (prepared._matrix, prepared._masked_rows) if prepared else as_matrix(given.a)
    if type(given.b) is not np.ndarray and is_sparse(given.b):
        raise TypeError("b must be dense; pass b.toarray(), with the equations on the last axis")
    b, masked_b = unwrap_masked("b", given.b)
    if (scan := a.geometry) and b.shape[-1:] != (a.m,):
        raise ValueError(
            f"b must have shape (..., {a.m}): {len(scan.views)} views of {len(scan.offsets)} rays, "
            f"one view after another; got {b.shape}. Reshape (..., views, rays) to that"
        )
    check_last_axis("b", b.shape, a.m, "rows")
    try:
        return _problem(given, settings, a, b, masks := [masked_rows, masked_b])
    except ValueError:  # looking for NaN in every option would slow all other calls
        if (cleaned := without_nan_options(given, settings.nan_policy == "omit")) is None:
            raise
    return with_failures(_problem(cleaned[0], settings, a, b, masks), cleaned[1])


def _problem(
    given: Arrays, settings: Settings, a: Matrix, b: Array, gaps: list[Array | None]
) -> Problem:
    prepared = given.a if isinstance(given.a, Prepared) else None
    arrays = {"b": b, **_options(given, a.m, a.n)}
    kinds = (prepared or a.values).dtype, b.dtype, (b if given.x0 is None else arrays["x0"]).dtype
    dtype = working_dtype(*kinds)

    penalty = None if given.penalty is None else as_penalty(given.penalty, a.n)
    if prepared and penalty is None and settings.takes_penalty(arrays.get("damp")):
        penalty = prepared._penalty
    if penalty or "c" in arrays:
        terms = penalty.values if penalty else None, arrays.get("c"), arrays.get("d")
        dtype = with_terms(dtype, [v.dtype for v in terms if v is not None])
    if given.lo is not None or given.hi is not None:
        arrays["lo"] = checked.bound(0, given.lo, a.n, dtype)
        arrays["hi"] = checked.bound(1, given.hi, a.n, dtype)

    operands: dict[str, Any] = {"seed": _DEFAULT_SEED}
    leading, masks = {"A": a.values.leading}, []
    for name, values in arrays.items():
        kind = INPUTS[name]
        operand = Operand(values, len(kind.axes), dtype if kind.dtype is None else kind.dtype)
        operands[name], leading[kind.shown] = operand, operand.leading
    for mask in gaps:
        if mask is not None:
            masks.append(Operand(mask, 1, mask.dtype))
    shape = broadcast(leading)
    if "lo" in arrays and (distinct(arrays["lo"]) > distinct(arrays["hi"])).any():
        raise ValueError("bounds must have lo <= hi everywhere")
    problem = Problem(
        shape,
        dtype,
        a.of_type(dtype),
        penalty=penalty and penalty.of_type(dtype),
        is_prepared=prepared is not None,
        **operands,
    )
    check_combination(problem, settings)
    return with_gaps(problem, masks, settings.nan_policy == "omit")
