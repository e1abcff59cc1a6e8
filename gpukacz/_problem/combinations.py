"""Refuses the options that cannot work together, or with this kind of matrix."""

from __future__ import annotations

from .._methods import LSMR, VIEWS
from .call import Settings
from .problem import Problem


def check_combination(problem: Problem, settings: Settings) -> None:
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
    sweeps_beam = a.geometry and settings.would_sweep_a_beam and (not recipe or order in (0, VIEWS))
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
