"""The stages that use A's sparsity, or the whole machine on one matrix, ahead of the usual ones."""

from __future__ import annotations

from .._checks import memory_limit
from .._matrices import Csr
from .._matrices.sparsity import NARROW, Sparsity, natural_band
from .._methods import BANDED, COLUMN_SWEEPS, GRAM, LIBRARY, LSMR
from .._problem.call import Settings
from .._problem.problem import Form
from .._result import Status
from .._stage import HANDED_ON, Machine, Stage
from .costs import costs_of
from .route import AFFORDABLE, LIMITS, stages_for

# Below these, the dense route is done before a pattern has been looked at.
FEWEST_COLUMNS, LEAST_COST = 32, 1 << 24
# In the units of costs.py: a multiply-add of the banded kernel, alone and in a lane; one of a
# library's factorisation, and of its solves; and the Python around each factor.
SCALAR_COST, LANE_COST, FACTOR_COST, SOLVE_COST, CALL_COST = 16, 3, 16, 30, 4e7
# The most for one chain of the banded kernel, which cannot pause: its work, and its band in bytes.
BANDED_LIMITS = {"cpu": (1 << 28, 256 << 20), "cuda": (1 << 21, 1 << 20)}
# A factorisation goes first if it costs no more than so many sweeps.
QUICK_SWEEPS = 60
# Estimating the fill of a large pattern takes about as long as those sweeps. So for a few
# right-hand sides they are tried first, unless the band is narrow as it stands.
TRIAL_ENTRIES, TRIAL_CHAINS, TRIAL_BAND, TRIAL_SWEEPS = 1 << 20, 4, 64, 100
UNFINISHED = tuple(map(int, (Status.STALLED, Status.DIVERGED, Status.MAX_SWEEPS)))


def may_use_sparsity(form: Form, settings: Settings) -> bool:
    """Whether it is worth looking at the pattern."""
    is_watched = settings.max_sweeps is not None or settings.check_every or settings.history
    if not settings.wants_direct and (settings.recipe or is_watched or settings.rtol == 0):
        return False
    if form.bounds or form.constraints or settings.uncertainty or form.is_operator:
        return False
    if form.n < FEWEST_COLUMNS or not form.stored or (form.damps and not settings.least_squares):
        return False
    return form.chains * costs_of(form).direct >= LEAST_COST


def trial_of_lsmr(form: Form, a: Csr, settings: Settings, backend: str) -> Stage | None:
    """A stage to run before the pattern is analysed, and the others are planned."""
    is_large = form.is_sparse and form.stored >= TRIAL_ENTRIES and form.chains <= TRIAL_CHAINS
    if not is_large or form.is_prepared or settings.undetermined == "nan":
        return None
    (first,) = _iterating(stages_for(form, settings, "cpu")[:1], form, settings)
    if first.recipe is not LSMR or natural_band(a.pattern) <= TRIAL_BAND:
        return None
    kernel = "normal_product" if backend == "cpu" and not form.is_complex else ""
    return first._replace(max_sweeps=TRIAL_SWEEPS, has_fallback=True, kernel=kernel)


def _factor_stages(
    form: Form, s: Sparsity, base: Stage, machine: Machine
) -> list[tuple[float, Stage]]:
    """With what each costs for a chain."""
    base = base._replace(
        in_double=base.single, reads="sparse", takes=(HANDED_ON,), has_fallback=False, starts=()
    )
    users = form.chains if form.shares_gram and form.damps <= 1 else 1
    once = FACTOR_COST * s.factor + SOLVE_COST * (s.pairs + 8 * s.fill) + CALL_COST
    once /= users * (16 if form.is_prepared and users == form.chains else 1)
    found = []
    if FACTOR_COST * s.factor < 8 * AFFORDABLE and 64 * s.fill < memory_limit():
        library = base._replace(recipe=LIBRARY, in_arrays=True, band=s.band)
        found.append((once + SOLVE_COST * (4 * s.fill + 4 * s.stored + form.m), library))
    work = form.n * s.band * (1.5 * s.band + 8) + s.pairs + 40 * s.stored
    most_work, most_bytes = BANDED_LIMITS.get(machine.backend, (0, 0))
    slots = machine.pack_bytes // 8 if machine.backend == "cpu" and form.chains > 2 else 1
    size = 8 * slots * (form.n * (s.band + 4) + 2 * form.m + s.stored)
    if (
        work <= most_work
        and size <= most_bytes
        and not form.is_complex
        and (form.m >= form.n or form.damps)
    ):
        banded = base._replace(
            recipe=BANDED,
            in_arrays=False,
            band=s.band,
            longest_column=s.longest_column,
            slots=slots,
        )
        cost = work * (SCALAR_COST if slots == 1 and machine.backend == "cpu" else LANE_COST)
        if not found or cost < found[0][0] or s.band <= NARROW:
            found.insert(0, (cost, banded))
    return found


def with_sparse_stages(
    stages: list[Stage], form: Form, sparsity: Sparsity | None, settings: Settings, machine: Machine
) -> list[Stage]:
    """`stages` treat A as dense, or sweep it. `form` is that of the problem for the new ones."""
    first, costs = stages[0], costs_of(form, machine.backend)
    if sparsity is None:
        is_large = costs.gram > LIMITS["cpu"].gram and machine.backend in ("cpu", "numpy")
        is_one = form.shares_gram and form.damps <= 1 and form.m >= form.n and not form.is_prepared
        if is_large and is_one and first.recipe is GRAM and not first.single:
            return [first._replace(recipe=LIBRARY, in_arrays=True, reads="sparse"), *stages]
        return stages
    usual = costs.direct if first.recipe.is_direct else float("inf")
    factors = [
        pair for pair in _factor_stages(form, sparsity, first, machine) if 2 * pair[0] < usual
    ]
    if first.recipe.is_direct or (factors and factors[0][0] <= QUICK_SWEEPS * costs.sweep):
        return [stage for _, stage in factors] + _iterating(stages, form, settings)
    stages = _iterating(stages, form, settings)
    if not factors or factors[0][0] > costs.direct:
        return stages
    # The iteration gets as long as the factorisation would take.
    budget = min(stages[0].max_sweeps, factors[0][0] / costs.sweep)
    (head, *ahead), rest = (stage for _, stage in factors), stages[1:] or stages
    ahead += [rest[0]._replace(takes=(HANDED_ON,)), *rest[1:]]
    return [
        stages[0]._replace(max_sweeps=budget, has_fallback=True),
        head._replace(takes=UNFINISHED),
        *ahead,
    ]


def _iterating(stages: list[Stage], form: Form, settings: Settings) -> list[Stage]:
    """LSMR in place of the column sweeps, where its products have one matrix to share out."""
    suits = form.shares_matrix and (form.m >= form.n or form.damps) and not settings.wants_direct
    return [
        stage._replace(recipe=LSMR, in_arrays=True, reads="given")
        if suits and stage.recipe is COLUMN_SWEEPS
        else stage
        for stage in stages
    ]
