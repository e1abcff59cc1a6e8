"""The derivatives of x with respect to the inputs, for PyTorch and JAX.

A sparse matrix is a BatchedCSR here. Complex gradients follow PyTorch's convention.
"""

from __future__ import annotations

import math

import numpy as np

from ..._arrays import Array, module_of
from ..._errors import ConvergenceError
from ..._matrices import BatchedCSR, is_operator
from ..._problem.call import INPUTS, Arrays, Settings
from ..call import run
from . import normal
from .general import Derivative
from .matrices import Solution, summed_to
from .normal import Library

__all__ = ["DIFFERENTIABLE", "Library", "Solution", "check_differentiable", "gradients", "tangent"]

DIFFERENTIABLE = tuple(name for name, kind in INPUTS.items() if kind.has_gradient)
_NUMPY = Library(np, lambda value: value, True)


def check_differentiable(arrays: Arrays, settings: Settings) -> None:
    if settings.chooses_damp:
        raise TypeError("there is no gradient through a chosen damping; pass Result.damp as damp")
    if settings.prior or is_operator(arrays.a):
        raise TypeError("there is no gradient through a prior, an operator or a ParallelBeam")
    if settings.loss:
        raise TypeError("there is no gradient through loss; pass Result.weights as weights")
    if settings.recipe is not None and not settings.recipe.traits.uses_every_row:
        raise TypeError(f"there is no gradient through method {settings.recipe.name!r}")
    if not settings.least_squares and (arrays.lo is not None or arrays.hi is not None):
        raise TypeError(
            "there is no gradient through bounds in solve; use lstsq, or detach the inputs"
        )


def _without_nan(given: Arrays, settings: Settings, found: Solution) -> Solution:
    """The derivative is that of the answer of least norm, which NaN may have replaced in x."""
    if settings.undetermined != "nan" or bool((found.x == found.x).all()):
        return found
    quiet = dict(undetermined="least-norm", on_failure="ignore", progress=False, callback=None)
    x = run(given, settings._replace(**quiet)).x  # type: ignore[arg-type]
    return found._replace(x=module_of(found.x).asarray(x))


def gradients(
    given: Arrays,
    settings: Settings,
    found: Solution,
    g: Array,
    wanted: set[str],
    library: Library = _NUMPY,
) -> dict[str, Array]:
    """The gradient of ⟨g, x⟩ for each wanted input, in its shape and in any array library."""
    check_differentiable(given, settings)
    xp, unwrapped, _ = library
    has_entries = math.prod(g.shape) and given.b.shape[-1]
    with np.errstate(all="ignore"):
        terms = normal.terms(library, given, settings, found, g, wanted) if has_entries else {}
        if terms is None:
            given, found, g = (
                Arrays(*map(unwrapped, given)),
                Solution(*map(unwrapped, found)),
                unwrapped(g),
            )
            g = (
                module_of(g).where(found.x == found.x, g, 0)
                if settings.undetermined == "nan"
                else g
            )
            found = _without_nan(given, settings, found)
            used, xp = (
                (g != 0).any(axis=-1),
                module_of(g),
            )  # a chain that is masked out may hold NaN
            if count := int(((found.status != 0) & used).sum()):
                raise ConvergenceError(
                    f"{count} systems did not converge, so x has no gradient there; "
                    "leave them out of the loss with Result.converged"
                )
            terms = Derivative(given, settings, found, used).backward(g, wanted)
    out = {}
    for name in wanted:
        like = getattr(given, name)
        like = like.data if isinstance(like, BatchedCSR) else like
        term = terms.get(name, np.zeros(()))
        if name == "d" and name in terms and given.c.ndim == 1 and like.shape[-1:] != (1,):
            term = term[..., 0]  # one constraint, whose d came without that axis
        term = term if "complex" in str(like.dtype) else term.real
        out[name] = summed_to(tuple(like.shape), term, xp if name in terms else np)
    return out


def tangent(
    given: Arrays, settings: Settings, found: Solution, changes: Arrays, changed: set[str]
) -> Array:
    """The change in x when the inputs named in `changed` move along `changes`.

    The arrays are NumPy's or CuPy's. It is NaN for a chain that did not converge.
    """
    check_differentiable(given, settings)
    xp, used = module_of(found.x), found.status == 0
    change = xp.zeros(found.x.shape, found.x.dtype)
    if found.x.size and given.b.shape[-1]:
        with np.errstate(all="ignore"):
            found = _without_nan(given, settings, found)
            change = Derivative(given, settings, found, used).forward(changes, changed)
    return xp.where(used[..., None], change, np.nan).astype(found.x.dtype, order="C")
