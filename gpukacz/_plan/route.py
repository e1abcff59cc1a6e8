"""The stages of a call: its ladder of factors, and the iterations before and after that."""

from __future__ import annotations

from .._checks import ALWAYS_FITS, fits_in_memory, memory_limit
from .._headers import constant
from .._matrices import Csr
from .._matrices.sparsity import Sparsity, natural_band
from .._methods import BY_NAME, COLUMN_SWEEPS, EXTENDED, LAPACK, LARGE, LSMR, recipe_of
from .._problem.call import MOST_SWEEPS, Settings
from .._problem.problem import Form
from .._result import Status
from .._stage import SINGLE_RTOL, Machine, Stage
from . import sparse
from .call import Call
from .costs import AFFORDABLE, costs_of
from .forcing import chosen
from .ladders import TRIANGLE_BYTES, dense_factors, sparse_factors
from .starts import starts_for

# A dense chain sweeps for this many times as long as expected, and at most for as long as a
# factorisation takes, before it is factored after all. A sparse one always gets the second.
OVERRUN = 3
# `lstsq` makes a sparse matrix dense at once if its factor costs less than this, or than so many
# sweeps. A sparse factor goes first if it costs no more than the last many.
CHEAP, TYPICAL_SWEEPS, QUICK_SWEEPS = 1 << 31, 300, 60
# Estimating the fill of a large pattern takes about as long as those sweeps. So for a few
# right-hand sides they are tried first, unless the band is narrow as it stands.
TRIAL_ENTRIES, TRIAL_CHAINS, TRIAL_BAND, TRIAL_SWEEPS = 1 << 20, 4, 64, 100
# An operator is stored if it has no more entries than this, and its factor costs a few seconds.
STORED_ENTRIES, STORED_COLUMNS, STORED_COST = 1 << 24, 1 << 13, 1 << 33

UNFINISHED = tuple(map(int, (Status.STALLED, Status.DIVERGED, Status.MAX_SWEEPS)))
_GK, _RK = recipe_of(BY_NAME["gk"]), recipe_of(BY_NAME["rk"])
_RANK_ROUNDINGS = constant("kRankRoundings")


def default_rcond(n: int, single: bool) -> float:
    return _RANK_ROUNDINGS * n**0.5 * (2.0**-23 if single else 2.0**-52)


def plain_sweeps(form: Form, settings: Settings) -> Stage:
    """The default sweeps, with the call's tolerances. Every other stage is made from this one."""
    rtol, max_sweeps, rcond = settings.rtol, settings.max_sweeps, settings.rcond
    single = form.dtype.char in "fF"
    if rtol is None:
        rtol = SINGLE_RTOL if single else 1e-10 if settings.least_squares else 1e-7
    if max_sweeps is None:
        max_sweeps = max(MOST_SWEEPS, 20 * min(form.m, form.n))
    return Stage(
        recipe=COLUMN_SWEEPS if settings.least_squares else _RK if form.bounds else _GK,
        form=form,
        least_squares=settings.least_squares,
        answer_dtype=form.dtype,
        rtol=rtol,
        default_rtol=settings.rtol is None,
        atol=settings.atol,
        fixed_length=rtol == 0 and settings.atol == 0 and not form.atols,
        rcond=default_rcond(form.n, single) if rcond is None else rcond,
        default_rcond=rcond is None,
        max_sweeps=max_sweeps,
        check_every=settings.check_every or 0.0,
        history=settings.history,
        threads=settings.threads,
        uncertainty=settings.uncertainty,
        marks_undetermined=settings.undetermined == "nan",
    )


def can_factor(form: Form) -> bool:
    costs = costs_of(form)
    is_small = costs.householder < AFFORDABLE and costs.table_bytes < TRIANGLE_BYTES
    return is_small and not form.is_operator


def _bounds_error(form: Form, settings: Settings) -> bool:
    return settings.bounds_error and not form.atols


def _lsmr(form: Form, settings: Settings) -> Stage:
    stage = plain_sweeps(form, settings)._replace(recipe=LSMR, in_arrays=True)
    stage = stage._replace(reads="stacked" if form.bounds else "given")
    if not _bounds_error(form, settings):
        return stage
    most = MOST_SWEEPS if settings.max_sweeps is None else stage.max_sweeps
    return stage._replace(
        bounds_error=True, ends_early=settings.max_sweeps is None, max_sweeps=most
    )


def _iteration(form: Form, settings: Settings) -> list[Stage]:
    """The stages that fit or solve without a factor."""
    sweeps = plain_sweeps(form, settings)
    if _bounds_error(form, settings) and form.bounds:
        # The sweeps find the active bounds, and LSMR then bounds the error on the other unknowns.
        return [sweeps, _taking(_lsmr(form, settings), Status.CONVERGED, *UNFINISHED)]
    # LSMR's products have one matrix to share out.
    is_faster = form.shares_matrix and (form.m >= form.n or form.damps) and not form.bounds
    takes_lsmr = _bounds_error(form, settings) or (settings.least_squares and is_faster)
    return [_lsmr(form, settings) if takes_lsmr else sweeps]


def _taking(stage: Stage, *statuses: int) -> Stage:
    return stage._replace(takes=tuple(map(int, statuses)))


def _after(opening: list[Stage], rest: list[Stage], *statuses: int) -> list[Stage]:
    return [*opening, _taking(rest[0], *statuses), *rest[1:]]


def _affordable_dense_factors(call: Call, settings: Settings) -> list[Stage]:
    form, costs = call.form, call.costs
    is_dense_fit = settings.least_squares and not form.is_sparse

    def fits(cost: float, size: int) -> bool:
        if size < ALWAYS_FITS and (cost < AFFORDABLE or is_dense_fit):
            return True
        if is_dense_fit:  # an iteration would be far slower, however large it is
            return size <= memory_limit()
        return cost < AFFORDABLE and size <= min(TRIANGLE_BYTES, memory_limit() // 4)

    if not chosen("dense", fits(costs.gram, costs.triangle_bytes)):
        return []
    return dense_factors(call, fits(costs.householder, costs.table_bytes))


def _ends_in_qr(stages: list[Stage]) -> bool:
    return bool(stages) and stages[-1].recipe in (EXTENDED, LAPACK)


def _unwatched(call: Call, settings: Settings, dense: list[Stage]) -> list[Stage]:
    form, costs, is_fit = call.form, call.costs, settings.least_squares
    is_cheap = not form.is_sparse or costs.direct <= max(CHEAP, TYPICAL_SWEEPS * costs.sweep)
    starts, sweeping = ([], 0.0) if is_fit else starts_for(call)
    dense_first = is_cheap and (is_fit or (not form.bounds and sweeping > costs.direct))
    dense_first = bool(dense) and (dense_first or _needs_factor(form, settings) is not None)
    if dense_first and form.bounds and not chosen("sparsity", False):
        call = call._replace(sparsity=None)  # a factor for each chain's active set is far slower
    factors = sparse_factors(call._replace(dense_cost=costs.direct) if dense_first else call)
    iteration, cost = _iteration(form, settings), costs.direct
    if factors:
        cost = sparse.cost_of(call, factors[0].recipe)
    ladder = factors + dense + ([] if _ends_in_qr(dense) else iteration)
    is_quick = dense_first or (bool(factors) and cost <= QUICK_SWEEPS * costs.sweep)
    if not chosen("iteration_first", not is_quick) or _needs_factor(form, settings):
        return ladder
    if not (factors or _ends_in_qr(dense)):
        return iteration

    # The iteration gets as long as the factorisation would take.
    budget = min(cost, costs.direct) / max(costs.sweep, 1)
    budget = budget if form.is_sparse else min(budget, OVERRUN * costs.sweeps)
    if chosen("iteration_first", False):
        budget = max(TYPICAL_SWEEPS * form.is_sparse, OVERRUN * costs.sweeps)
    opening = [
        v._replace(max_sweeps=min(v.max_sweeps, budget), has_fallback=True) for v in iteration
    ]
    opening[0] = opening[0]._replace(starts=tuple(starts))
    return _after(opening, ladder, *UNFINISHED)


def _needs_factor(form: Form, settings: Settings) -> str | None:
    # An iteration that bounds its error finds the null space too.
    probes = _bounds_error(form, settings) and not form.bounds
    needs = {
        "equality": form.constraints,
        "uncertainty": settings.uncertainty,
        "undetermined='nan'": settings.undetermined == "nan" and not probes,
    }
    return next((name for name, given in needs.items() if given), None)


def _stages(call: Call, settings: Settings) -> list[Stage]:
    form, sweeps, is_fit = call.form, call.base, settings.least_squares
    if form.is_beam and settings.would_sweep_a_beam:
        return [sweeps._replace(recipe=settings.recipe or _RK)]
    if form.is_operator or settings.recipe is LSMR:
        return [_lsmr(form, settings)]
    if settings.wants_direct:
        if call.sparsity and not can_factor(form):  # but a sparse factor may do
            found = _stages(call, settings._replace(recipe=None))
            if found[0].recipe.is_direct:
                return found
        fits_in_memory("the triangular factor", call.costs.triangle_bytes, "use method='gk'")
        factors = sparse_factors(call._replace(dense_cost=call.costs.direct))
        return factors + dense_factors(call, True)
    if settings.recipe is not None:
        return [sweeps._replace(recipe=settings.recipe)]
    if sweeps.fixed_length or (form.damps and not is_fit) or (form.is_complex and form.bounds):
        return [sweeps]
    dense = _affordable_dense_factors(call, settings)
    if not settings.limits_sweeps or form.constraints or sweeps.marks_undetermined:
        return _unwatched(call, settings, dense)

    # Sweeps go first, so that those options keep their meaning. A fit is then judged as usual.
    if _bounds_error(form, settings):
        most = settings.max_sweeps if (settings.max_sweeps or 0) > MOST_SWEEPS else None
        rest = settings._replace(max_sweeps=most, check_every=None, history=False)
        later = [v._replace(history=sweeps.history) for v in _unwatched(call, rest, dense)]
        later = later[1:] if later[0].recipe is COLUMN_SWEEPS else later
        return _after([sweeps], later, Status.CONVERGED, Status.STALLED, Status.DIVERGED)
    if not _ends_in_qr(dense):
        return [sweeps]
    is_wanted = (
        [Status.CONVERGED] if is_fit and (settings.uncertainty or not form.is_sparse) else []
    )
    return _after([sweeps], dense, Status.STALLED, Status.DIVERGED, *is_wanted)


def stages_for(
    form: Form, settings: Settings, machine: Machine, sparsity: Sparsity | None = None
) -> list[Stage]:
    stages = _stages(Call(form, plain_sweeps(form, settings), machine, sparsity), settings)
    for k, stage in enumerate(stages):
        follows_sweeps = any(earlier.recipe is COLUMN_SWEEPS for earlier in stages[:k])
        if form.bounds and stage.recipe in LARGE and follows_sweeps:
            stages[k] = stage._replace(takes_guess=True)
    if (wanted := _needs_factor(form, settings)) is None or stages[-1].recipe.is_direct:
        return stages
    if settings.recipe is None and not stages[-1].fixed_length:
        raise ValueError(
            f"{wanted} needs a factorisation, and this one is too large for method='auto'; "
            "method='direct' tries it"
        )
    raise ValueError(
        f"{wanted} needs a factorisation, so it does not work with rtol=0, or a method such as 'gk'"
    )


def trial_on_pattern(form: Form, a: Csr, settings: Settings, machine: Machine) -> Stage | None:
    """LSMR, to run before a large pattern is analysed and the other stages are planned."""
    is_large = form.stored >= TRIAL_ENTRIES and form.chains <= TRIAL_CHAINS
    if not (form.is_sparse and chosen("trial", is_large)) or form.is_prepared:
        return None
    if _needs_factor(form, settings) or settings.limits_sweeps:
        return None
    first = stages_for(form, settings, machine)[0]
    if first.recipe is not LSMR or natural_band(a.pattern) <= TRIAL_BAND:
        return None
    kernel = "normal_product" if machine.backend == "cpu" and not form.is_complex else ""
    return first._replace(max_sweeps=TRIAL_SWEEPS, has_fallback=True, kernel=kernel)


def trial_on_operator(form: Form, settings: Settings) -> Stage | None:
    """LSMR, if `auto` may store the operator and factor it for the chains that are left."""
    if not form.is_operator or settings.recipe or settings.rtol == 0:
        return None
    if form.is_beam and settings.would_sweep_a_beam:
        return None
    entries, side = form.m * form.n, min(form.m, form.n)
    is_small = (
        entries <= STORED_ENTRIES and form.n <= STORED_COLUMNS and entries * side <= STORED_COST
    )
    if not (entries and chosen("stored_copy", is_small)):
        return None
    stage = _lsmr(form, settings)._replace(has_fallback=True)
    # Storing it takes n products.
    return stage if settings.limits_sweeps else stage._replace(max_sweeps=max(form.n, TRIAL_SWEEPS))
