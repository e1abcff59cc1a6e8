"""From a call's arrays to a Problem, checked before any work is done."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arrays import Array, unwrap, unwrap_masked
from .._matrices import Matrix, as_matrix, as_penalty, is_sparse
from .._matrices.prepared import Prepared
from .._methods import LSMR, VIEWS
from .._operand import Operand, working_dtype
from . import checked
from .call import INPUTS, Arrays, Settings
from .checked import check_last_axis, distinct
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
    _check_combination(problem, settings)
    return with_gaps(problem, masks, settings.nan_policy == "omit")


def _check_combination(problem: Problem, settings: Settings) -> None:
    """Refuses the options that cannot work together."""
    is_damped = problem.damp or settings.chooses_damp
    if settings.uncertainty and is_damped:
        raise ValueError(
            "uncertainty does not work with damp: damping biases x, and error bars would hide that"
        )
    if problem.c and settings.rtol:
        raise ValueError(
            "rtol does not work with equality: the gradient of a constrained fit does not vanish"
        )
    if problem.penalty and not is_damped:
        raise ValueError("penalty has no effect without damp; pass damp=1 to use it as it is")
    if settings.chooses_damp == "gcv" and (problem.lo or problem.c):
        raise ValueError(
            "damp='gcv' does not work with bounds or equality; use damp=gpukacz.Discrepancy(norm)"
        )
    if settings.loss:
        clashes = {
            "a chosen damping": settings.chooses_damp,
            "complex data": problem.dtype.kind == "c",
            "an iterative method": settings.recipe and not settings.wants_direct,
            "rtol": settings.rtol is not None,
            "atol": settings.atol or problem.atols,
            "max_sweeps": settings.max_sweeps is not None,
            "check_every": settings.check_every,
            "history": settings.history,
        }
        if named := [name for name, is_given in clashes.items() if is_given]:
            raise ValueError(
                f"loss does not work with {' or '.join(named)}: it repeats a direct fit of real "
                "data, at one damping, until the weights settle"
            )
    _check_matrix(problem, settings)


def _check_sweeps(problem: Problem, settings: Settings) -> None:
    """Of a beam, or with a prior."""
    recipe, is_beam = settings.recipe, problem.a.geometry is not None
    if is_beam and (problem.damp or problem.dtype.kind == "c" or settings.undetermined == "nan"):
        raise ValueError(
            "the sweeps of a ParallelBeam take no damp, complex data or undetermined='nan'; use "
            "gpukacz.lstsq, or pass A.tocsr()"
        )
    if settings.prior and (
        recipe is None or recipe.name != "rk" or not (is_beam or problem.a.has_rows)
    ):
        raise ValueError("prior needs method 'rk' or 'auto', and the rows of A")
    if problem.damp and not (problem.damp.is_shared and problem.a.values.is_shared):
        raise ValueError("with a prior and damp, all systems must share A and damp")
    if check := getattr(settings.prior, "_shape_for", None):
        check(problem.n)


def _check_matrix(problem: Problem, settings: Settings) -> None:
    """Refuses the methods and options that this kind of matrix cannot serve."""
    recipe, a = settings.recipe, problem.a
    order = recipe.options.get("order_kind") if recipe and recipe.name == "rk" else None
    if order == VIEWS and not a.geometry:
        raise ValueError("RK(order='views') needs a ParallelBeam; for a matrix use 'shuffle'")
    sweeps_beam = (
        a.geometry and not settings.least_squares and (recipe is None or order in (0, VIEWS))
    )
    if recipe and recipe is not LSMR and not (a.has_rows or sweeps_beam):
        takes = "a ParallelBeam takes RK(order='views') or 'lsmr', so pass A.tocsr()"
        raise ValueError(
            f"method={recipe.public_name!r} needs the rows of A; "
            + (takes if a.geometry else "an operator takes method='lsmr'")
        )
    if sweeps_beam or settings.prior:
        _check_sweeps(problem, settings)
    elif recipe is LSMR or not a.has_rows:
        clashes = {
            "bounds": problem.lo,
            "equality": problem.c,
            "uncertainty": settings.uncertainty,
            "undetermined='nan'": settings.undetermined == "nan",
            "loss": settings.loss,
            "damp='gcv'": settings.chooses_damp == "gcv" and not problem.a.has_rows,
            "damp in solve": problem.damp and not settings.least_squares,
        }
        if named := [name for name, is_given in clashes.items() if is_given]:
            whose = "method='lsmr'" if problem.a.has_rows else "an operator"
            raise ValueError(
                f"{whose} does not work with {' or '.join(named)}, which needs the rows of A"
                + "; pass A.tocsr()" * bool(a.geometry)
            )
