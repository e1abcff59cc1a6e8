"""Which methods run on which chains of a batch, and in what order."""

from __future__ import annotations

from typing import NamedTuple

from .._checks import ALWAYS_FITS, fits_in_memory, memory_limit
from .._headers import constant
from .._methods import (
    BOUNDED,
    BY_NAME,
    COLUMN_SWEEPS,
    DEPENDENT,
    EXTENDED,
    GRAM,
    HOUSEHOLDER,
    LAPACK,
    LSMR,
    recipe_of,
)
from .._problem.call import Settings
from .._problem.problem import Form
from .._result import Status
from .._stage import Stage, Start
from .costs import Costs, costs_of
from .kernels import searches_bounds

# A dense chain sweeps for this many times as long as expected, and at most for as long as a
# factorisation takes, before it is factored after all. A sparse one always gets the second.
OVERRUN = 3
# On a tall dense matrix, sweeps start from a fit to about this many rows for each column. The
# check that usually ends them at once costs this much for each entry, and for the chain.
SAMPLED_ROWS, CHECK_COST, CHAIN_COST = 1.5, 5, 12_000
# From this many columns on, the CPU first tries `gk` on a sample with so many rows for each. That
# pays if A comes from memory, and the sample stays near the core.
SWEPT_COLUMNS, SWEPT_ROWS = 160, 2
# Those sweeps may cost this many times the fit that would replace them, which cannot use their x.
SWEPT_OVERRUN = 2
# `lstsq` factors a sparse matrix if that costs less than this, or than so many sweeps.
CHEAP, TYPICAL_SWEEPS = 1 << 31, 300
# Beyond this, a chain that stalls is left as it is.
AFFORDABLE, TRIANGLE_BYTES = 1 << 37, 2 << 30


class Limits(NamedTuple):
    """The largest factorisations that a backend runs itself. Larger ones use BLAS and LAPACK."""

    gram: int
    householder: int
    active_set: int
    extended: int = 0  # for what LAPACK cannot certify


# A compiled kernel cannot pause within a factorisation, and on a GPU only one block works on it.
LIMITS = {
    "cpu": Limits(1 << 31, 1 << 26, 1 << 28, 1 << 29),
    "cuda": Limits(1 << 27, 1 << 22, 1 << 22),
    "numpy": Limits(0, 1 << 21, 1 << 22),
    "cupy": Limits(0, 1 << 21, 1 << 22),
}
# Each worker of the first stage for bounds has a copy of A, and three tables of n × n.
BOUNDED_COLUMNS, BOUNDED_BYTES = 1024, 128 << 20
# A matrix product is faster for many right-hand sides once their matrix leaves the cache.
L2_BYTES, MANY_CHAINS = constant("kL2Bytes"), 64

_GK, _RK = recipe_of(BY_NAME["gk"]), recipe_of(BY_NAME["rk"])
_RANK_ROUNDINGS = constant("kRankRoundings")


def plain_sweeps(form: Form, settings: Settings) -> Stage:
    """The default sweeps, with the call's tolerances. Every other stage is made from this one."""
    rtol, max_sweeps, rcond = settings.rtol, settings.max_sweeps, settings.rcond
    single = form.dtype.char in "fF"
    if rtol is None:
        rtol = 1e-5 if single else 1e-10 if settings.least_squares else 1e-7
    if max_sweeps is None:
        max_sweeps = max(10_000, 20 * min(form.m, form.n))
    if rcond is None:
        rcond = _RANK_ROUNDINGS * form.n**0.5 * (2.0**-23 if single else 2.0**-52)
    return Stage(
        recipe=COLUMN_SWEEPS if settings.least_squares else _RK if form.bounds else _GK,
        form=form,
        least_squares=settings.least_squares,
        answer_dtype=form.dtype,
        rtol=rtol,
        default_rtol=settings.rtol is None,
        atol=settings.atol,
        fixed_length=rtol == 0 and settings.atol == 0 and not form.atols,
        rcond=rcond,
        max_sweeps=max_sweeps,
        check_every=settings.check_every or 0.0,
        history=settings.history,
        threads=settings.threads,
        uncertainty=settings.uncertainty,
        marks_undetermined=settings.undetermined == "nan",
    )


def _gram_stages(form: Form, base: Stage, backend: str) -> list[Stage]:
    costs = costs_of(form)
    in_blas = form.shares_matrix and form.chains >= MANY_CHAINS and form.matrix_bytes > L2_BYTES
    in_blas |= costs.gram + costs.passes > LIMITS[backend].gram
    first = base._replace(recipe=GRAM, in_arrays=in_blas)
    return [first, first._replace(in_double=True)] if base.single and not form.bounds else [first]


def _bounded_stages(form: Form, base: Stage, costs: Costs, backend: str) -> list[Stage]:
    """It also takes the constraints that the Gram stages hand on."""
    suits = base.least_squares and base.default_rtol and not form.is_complex and form.m and form.n
    if not (suits and (form.bounds or form.constraints)) or 32 * form.n**2 > TRIANGLE_BYTES:
        return []
    work = form.n**2 * (form.m // 2 + min(form.m, form.n)) + costs.passes
    in_arrays = (
        work > LIMITS[backend].gram
        or form.n > BOUNDED_COLUMNS
        or 8 * form.m * form.n > BOUNDED_BYTES
    )
    return [base._replace(recipe=BOUNDED, in_double=True, in_arrays=in_arrays)]


def _tries_dependent(form: Form, base: Stage, costs: Costs, backend: str) -> bool:
    """That stage only saves time, and only in compiled code."""
    is_plain = not (form.bounds or form.constraints or form.damps or form.is_complex)
    is_short = 0 < 8 * costs.householder <= LIMITS[backend].gram and form.n <= BOUNDED_COLUMNS
    return is_plain and is_short and base.least_squares and base.default_rtol and form.m >= form.n


def _direct_stages(
    form: Form, base: Stage, costs: Costs, backend: str
) -> tuple[list[Stage], list[Stage]]:
    """The stages on the Gram matrix, and those that finish what they hand on."""
    limits, entries = LIMITS[backend], form.m * form.n
    # For a wide A, the Gram matrix is that of the rows, which serves none of these.
    needs_columns = base.uncertainty or base.marks_undetermined or form.weights or form.constraints
    grams = (
        []
        if not entries or (form.m < form.n and needs_columns)
        else _gram_stages(form, base, backend)
    )
    if bounded := _bounded_stages(form, base, costs, backend):
        # With one Gram matrix for all, that stage also finds the fits that meet no bound quickly.
        is_first = form.bounds and form.shares_gram and not base.uncertainty
        is_first = is_first and not searches_bounds(form, base, backend)
        grams = [*bounded, *grams * (form.m < form.n)] if is_first else grams + bounded
    elif _tries_dependent(form, base, costs, backend):
        grams = [*grams, base._replace(recipe=DEPENDENT, in_double=True)]
    base, work = base._replace(in_double=True), costs.householder + 16 * entries
    extended = base._replace(recipe=EXTENDED)
    if work > (limits.active_set if form.bounds else limits.householder):
        goes_on = work <= limits.extended
        return grams, [
            base._replace(recipe=LAPACK, in_arrays=True, has_fallback=goes_on),
            *[extended] * goes_on,
        ]
    # Array code has no bound for the heavy rows that stand for constraints, in double.
    return grams, [extended] if form.constraints and backend in ("numpy", "cupy") else [
        base._replace(recipe=HOUSEHOLDER),
        extended,
    ]


def _starts(form: Form, base: Stage, costs: Costs, backend: str) -> tuple[list[Start], float]:
    """The fits to a sample of the rows, if they pay; and what a chain then costs."""
    step, sweeping = int(form.m / (SAMPLED_ROWS * form.n + 8)), costs.sweeps * costs.sweep
    if step < 2 or not form.n or form.is_sparse or form.x0s or form.bounds or form.weights:
        return [], sweeping
    sample, base = form.sample(step), base._replace(is_start=True)
    fit = costs.direct / step + costs.gram * form.n / form.m + CHAIN_COST
    starts = [Start(step, stage) for stage in _gram_stages(sample, base, backend)]
    if swept := _swept_step(form, base, backend):
        budget = SWEPT_OVERRUN * fit * swept / costs.sweep
        return [
            Start(swept, base._replace(max_sweeps=budget, has_fallback=True)),
            *starts,
        ], sweeping
    if fit >= sweeping:
        return [], sweeping
    if _checks_with_start(form, costs, backend):
        starts[0] = Start(step, starts[0].fit._replace(sample_step=step))
    return starts, fit + CHECK_COST * form.stored


def _swept_step(form: Form, base: Stage, backend: str) -> int:
    """The distance between the rows of a sample for `gk`, or 0 if that would not pay."""
    step = round(form.m / (SWEPT_ROWS * form.n))
    suits = backend == "cpu" and form.n >= SWEPT_COLUMNS and form.has_own_matrices
    # An atol stands for noise, which the sweeps over so few rows would not get down to.
    is_exact = not (base.atol or form.atols)
    pays = step >= 2 and 2 * L2_BYTES < form.matrix_bytes <= step * 4 * L2_BYTES
    return step if suits and is_exact and pays else 0


def _checks_with_start(form: Form, costs: Costs, backend: str) -> bool:
    """Whether one kernel fits the sample and checks that x (kernels/cpu/checked_start.h).

    It cannot pause within a chain. The sweeps check a shared matrix faster, for many b at once.
    """
    is_short = costs.passes + 4 * form.n**3 <= LIMITS[backend].gram
    return backend == "cpu" and is_short and form.has_own_matrices


def can_factor(form: Form) -> bool:
    costs = costs_of(form)
    is_small = costs.householder < AFFORDABLE and costs.table_bytes < TRIANGLE_BYTES
    return is_small and not form.is_operator


def stages_for(form: Form, settings: Settings, backend: str) -> list[Stage]:
    stages = _stages(form, settings, backend)
    needs = {
        "equality": form.constraints,
        "uncertainty": settings.uncertainty,
        "undetermined='nan'": settings.undetermined == "nan",
    }
    wanted = next((name for name, given in needs.items() if given), None)
    if wanted is None or stages[-1].recipe.is_direct:
        return stages
    if settings.recipe is None and not stages[-1].fixed_length:
        raise ValueError(
            f"{wanted} needs a factorisation, and this one is too large for method='auto'; "
            "method='direct' tries it"
        )
    raise ValueError(
        f"{wanted} needs a factorisation, so it does not work with rtol=0, or a method such as 'gk'"
    )


def _stages(form: Form, settings: Settings, backend: str) -> list[Stage]:
    sweeps, is_fit = plain_sweeps(form, settings), settings.least_squares
    if form.is_beam and settings.would_sweep_a_beam:
        return [sweeps._replace(recipe=settings.recipe or _RK)]
    if form.is_operator or settings.recipe is LSMR:
        return [sweeps._replace(recipe=LSMR, in_arrays=True, reads="given")]
    if settings.recipe is not None and not settings.wants_direct:
        return [sweeps._replace(recipe=settings.recipe)]
    only_sweeps = sweeps.fixed_length or (form.damps and not is_fit)
    if settings.recipe is None and (only_sweeps or (form.is_complex and form.bounds)):
        return [sweeps]
    costs = costs_of(form, backend)
    grams, finishers = _direct_stages(form, sweeps, costs, backend)
    if settings.wants_direct:
        fits_in_memory("the triangular factor", costs.triangle_bytes, "use method='gk'")
        return grams + finishers

    def fits(cost: float, size: int) -> bool:
        # Sweeps could not keep the promise of a dense fit.
        if (is_fit and not form.is_sparse) or (size < ALWAYS_FITS and cost < AFFORDABLE):
            return True
        return cost < AFFORDABLE and size <= min(TRIANGLE_BYTES, memory_limit() // 4)

    finishes = fits(costs.householder, costs.table_bytes)
    if is_fit and not form.is_sparse:
        fits_in_memory(
            "the factorisation",
            costs.table_bytes,
            "method='gk' needs less, but certifies only the gradient",
        )
    if not fits(costs.gram, costs.triangle_bytes) or ((form.bounds or not grams) and not finishes):
        return [sweeps]
    watched = settings.max_sweeps is not None or settings.check_every or settings.history
    cheap = not form.is_sparse or costs.direct <= max(CHEAP, TYPICAL_SWEEPS * costs.sweep)
    starts, sweeping = ([], 0.0) if is_fit or watched else _starts(form, sweeps, costs, backend)
    factors_first = cheap and (is_fit or (not form.bounds and sweeping > costs.direct))
    if (factors_first and not watched) or (
        finishes and (form.constraints or sweeps.marks_undetermined)
    ):
        return grams + (finishers if finishes else [sweeps])
    if not finishes:
        return [sweeps]

    # A converged fit is still factored, to certify x, unless that would cost many times as much.
    takes = [Status.STALLED, Status.DIVERGED, *[Status.CONVERGED] * (is_fit and cheap)]
    if not watched:
        takes.append(Status.MAX_SWEEPS)
        budget = min(sweeps.max_sweeps, costs.direct / max(costs.sweep, 1))
        budget = budget if form.is_sparse else min(budget, OVERRUN * costs.sweeps)
        sweeps = sweeps._replace(max_sweeps=budget, has_fallback=True, starts=tuple(starts))
    first, *rest = grams + finishers
    return [sweeps, first._replace(takes=tuple(map(int, takes))), *rest]
