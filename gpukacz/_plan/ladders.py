"""For each kind of matrix, its factors from the cheapest to the safest.

A rung gives its stage, or None if it does not suit the call. Each stage hands on the chains whose
error it cannot bound.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from .._methods import (
    BOUNDED,
    CHOLESKY,
    DEPENDENT,
    EXTENDED,
    GRAM,
    HOUSEHOLDER,
    LAPACK,
)
from .._stage import Stage
from . import sparse
from .call import Call
from .forcing import chosen
from .kernels import L2_BYTES, searches_bounds


class Limits(NamedTuple):
    """The largest factorisations that a backend runs itself. Larger ones use BLAS and LAPACK."""

    gram: int
    householder: int
    active_set: int
    extended: int = 0


# A compiled kernel cannot pause within a factorisation, and on a GPU only one block works on it.
LIMITS = {
    "cpu": Limits(1 << 31, 1 << 26, 1 << 28, 1 << 29),
    "cuda": Limits(1 << 27, 1 << 22, 1 << 22),
    "numpy": Limits(0, 1 << 21, 1 << 22),
    "cupy": Limits(0, 1 << 21, 1 << 22),
}
# Array code takes seconds over this much work in pairs of doubles.
EXTENDED_IN_ARRAYS = 1 << 26
TRIANGLE_BYTES = 2 << 30
# Each worker of the first stage for bounds has a copy of A, and three tables of n × n.
BOUNDED_COLUMNS, BOUNDED_BYTES = 1024, 128 << 20
# A matrix product is faster for this many right-hand sides once their matrix leaves the cache.
MANY_CHAINS = 64


def _limits(call: Call) -> Limits:
    own = LIMITS[call.backend]
    return own if chosen("compiled", True) else Limits(0, 0, 0, own.extended)


def _one_cholesky(call: Call) -> Stage | None:
    """One large system takes the whole machine."""
    form, base = call.form, call.base
    is_large = call.costs.gram > LIMITS["cpu"].gram and call.backend in ("cpu", "numpy")
    is_one = form.shares_gram and form.damps <= 1 and form.m >= form.n and not form.is_prepared
    is_plain = not (form.bounds or form.constraints or base.uncertainty or base.single)
    suits = is_large and is_one and is_plain and not call.sparsity and not form.is_sparse
    return base._replace(recipe=CHOLESKY, in_arrays=True, reads="sparse") if suits else None


def _gram(call: Call) -> Stage | None:
    form, base, costs = call.form, call.base, call.costs
    # For a wide A, the Gram matrix is that of the rows, which serves none of these.
    needs_columns = base.uncertainty or base.marks_undetermined or form.weights or form.constraints
    if not (form.m and form.n and chosen("gram", True)) or (form.m < form.n and needs_columns):
        return None
    in_blas = form.shares_matrix and form.chains >= MANY_CHAINS and form.matrix_bytes > L2_BYTES
    in_blas |= costs.gram + costs.passes > _limits(call).gram
    return base._replace(recipe=GRAM, in_arrays=in_blas)


def _gram_in_double(call: Call) -> Stage | None:
    first = _gram(call) if call.base.single and not call.form.bounds else None
    return first and first._replace(in_double=True)


def _wide_gram(call: Call) -> Stage | None:
    return _gram(call) if call.form.m < call.form.n else None


def _bounded(call: Call) -> Stage | None:
    """It also takes the constraints that the Gram stages hand on."""
    form, base = call.form, call.base
    suits = base.least_squares and base.default_rtol and not form.is_complex and form.m and form.n
    if not (suits and (form.bounds or form.constraints)) or 32 * form.n**2 > TRIANGLE_BYTES:
        return None
    work = form.n**2 * (form.m // 2 + min(form.m, form.n)) + call.costs.passes
    is_large = form.n > BOUNDED_COLUMNS or 8 * form.m * form.n > BOUNDED_BYTES
    in_arrays = is_large or work > _limits(call).gram
    return base._replace(recipe=BOUNDED, in_double=True, in_arrays=in_arrays)


def _dependent(call: Call) -> Stage | None:
    """It only saves time, and only in compiled code."""
    form, base = call.form, call.base
    is_plain = not (form.bounds or form.constraints or form.damps or form.is_complex)
    is_short = 0 < 8 * call.costs.householder <= _limits(call).gram and form.n <= BOUNDED_COLUMNS
    suits = is_plain and is_short and base.least_squares and base.default_rtol and form.m >= form.n
    return base._replace(recipe=DEPENDENT, in_double=True) if suits else None


def _qr_work(call: Call) -> int:
    return call.costs.householder + 16 * call.form.m * call.form.n


def _runs_own_qr(call: Call) -> bool:
    limits = _limits(call)
    return _qr_work(call) <= (limits.active_set if call.form.bounds else limits.householder)


def _qr(call: Call) -> Stage:
    """Householder's, in the backend's own code or in LAPACK's."""
    stage = call.base._replace(in_double=True, has_fallback=_extended(call) is not None)
    if _runs_own_qr(call):
        return stage._replace(recipe=HOUSEHOLDER)
    return stage._replace(recipe=LAPACK, in_arrays=True)


def _extended(call: Call) -> Stage | None:
    stage, work = call.base._replace(recipe=EXTENDED, in_double=True), _qr_work(call)
    if _runs_own_qr(call):
        return stage
    if not chosen("extended", work <= max(_limits(call).extended, EXTENDED_IN_ARRAYS)):
        return None
    return stage._replace(in_arrays=work > _limits(call).extended)


Rung = Callable[[Call], Stage | None]

# A sparse matrix goes on to the dense factors where those are affordable. An iteration that bounds
# its error comes after any ladder that does not end in a QR; route.py adds it.
LADDERS: dict[str, tuple[Rung, ...]] = {
    "sparse": (sparse.banded, sparse.extended_banded, sparse.cholesky, sparse.augmented),
    "square sparse": (sparse.banded, sparse.extended_banded, sparse.lu, sparse.cholesky),
    "dense": (_one_cholesky, _gram, _gram_in_double, _bounded, _dependent, _qr, _extended),
    # With one Gram matrix for all, the stage for bounds also finds the fits that meet none quickly.
    "dense, shared, with bounds": (_bounded, _wide_gram, _qr, _extended),
    "dense, without room for a QR": (_one_cholesky, _gram, _gram_in_double),
    "a sample": (_gram, _gram_in_double),
}


def climb(kind: str, call: Call) -> list[Stage]:
    return [stage for rung in LADDERS[kind] if (stage := rung(call))]


def sparse_factors(call: Call) -> list[Stage]:
    if not call.sparsity:
        return []
    is_square = call.form.m == call.form.n and not call.form.damps
    return climb("square sparse" if is_square else "sparse", call)


def dense_factors(call: Call, has_room_for_qr: bool) -> list[Stage]:
    form, base = call.form, call.base
    if not has_room_for_qr:
        return [] if form.bounds else climb("dense, without room for a QR", call)
    shares_bounds = form.bounds and form.shares_gram and not base.uncertainty and _bounded(call)
    bounds_first = shares_bounds and not searches_bounds(form, base, call.backend)
    return climb("dense, shared, with bounds" if bounds_first else "dense", call)
