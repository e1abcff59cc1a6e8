"""The rungs that use A's sparsity, and what each costs for a chain."""

from __future__ import annotations

from .._checks import memory_limit
from .._matrices.sparsity import NARROW, Sparsity
from .._methods import AUGMENTED, BANDED, BANDS, CHOLESKY, EXTENDED_BANDED, SQUARE_LU, Recipe
from .._problem.call import Settings
from .._problem.problem import Form
from .._stage import Stage
from .call import Call
from .costs import AFFORDABLE, costs_of
from .forcing import chosen

# Below these, the dense route is done before a pattern has been looked at.
FEWEST_COLUMNS, LEAST_COST = 32, 1 << 24
# In the units of costs.py: a multiply-add of the banded kernel, alone and in a lane; one of a
# library's factorisation, and of its solves; and the Python around each factor.
SCALAR_COST, LANE_COST, FACTOR_COST, SOLVE_COST, CALL_COST = 16, 3, 16, 30, 4e7
EXTENDED_WORK = 6  # times as much in pairs of doubles
# The most for one chain of the banded kernel, which cannot pause: its work, and its band in bytes.
BANDED_LIMITS = {"cpu": (1 << 28, 256 << 20), "cuda": (1 << 21, 1 << 20)}


def may_use_sparsity(form: Form, settings: Settings) -> bool:
    """Whether it is worth looking at the pattern."""
    if not settings.wants_direct and (settings.recipe or settings.rtol == 0):
        return False
    if settings.limits_sweeps and not (settings.wants_direct or settings.least_squares):
        return False
    if form.constraints or settings.uncertainty or form.is_operator or not form.stored:
        return False
    if (form.damps and not settings.least_squares) or (form.bounds and not settings.bounds_error):
        return False
    is_costly = form.chains * costs_of(form).direct >= LEAST_COST
    return chosen("sparsity", form.n >= FEWEST_COLUMNS and is_costly)


def _sparsity(call: Call) -> Sparsity:
    assert call.sparsity is not None
    return call.sparsity


def _slots(call: Call) -> int:
    return call.machine.pack_bytes // 8 if call.backend == "cpu" and call.form.chains > 2 else 1


def _band_work(call: Call, recipe: Recipe) -> float:
    s = _sparsity(call)
    work = call.form.n * s.band * (1.5 * s.band + 8) + s.pairs + 40 * s.stored
    return work * (EXTENDED_WORK if recipe is EXTENDED_BANDED else 1)


def _factor_size(call: Call, recipe: Recipe) -> tuple[float, float]:
    """The multiply-adds and the entries of a factor from SciPy."""
    s, form = _sparsity(call), call.form
    if recipe is not AUGMENTED:
        return s.factor, s.fill
    # Each row is an unknown too, and pivoting may join all the rows of a column.
    growth = 2 + (form.m + form.n * bool(form.damps)) / form.n
    entries = growth * form.n * s.longest_column
    return growth**3 * s.factor + entries * s.longest_column, growth**2 * s.fill + entries


def cost_of(call: Call, recipe: Recipe) -> float:
    s, form = _sparsity(call), call.form
    if recipe in BANDS:
        is_scalar = _slots(call) == 1 and call.backend == "cpu"
        return _band_work(call, recipe) * (SCALAR_COST if is_scalar else LANE_COST)
    work, fill = _factor_size(call, recipe)
    users = form.chains if form.shares_gram and form.damps <= 1 else 1
    once = FACTOR_COST * work + SOLVE_COST * (s.pairs + 8 * fill) + CALL_COST
    once /= users * (16 if form.is_prepared and users == form.chains else 1)
    return once + SOLVE_COST * (4 * fill + 4 * s.stored + form.m)


def _stage(call: Call, recipe: Recipe, pays: bool) -> Stage | None:
    s, base = _sparsity(call), call.base
    if not chosen(recipe.name, chosen("sparsity", False) or pays):
        return None
    return base._replace(
        recipe=recipe,
        in_double=base.single,
        in_arrays=recipe not in BANDS,
        reads="sparse",
        band=s.band,
        longest_column=s.longest_column,
        slots=_slots(call) if recipe in BANDS else 1,
    )


def _band(call: Call, recipe: Recipe, rival: Recipe) -> Stage | None:
    s, form = _sparsity(call), call.form
    most_work, most_bytes = BANDED_LIMITS.get(call.backend, (0, 0))
    parts = 2 if recipe is EXTENDED_BANDED else 1
    size = 8 * _slots(call) * (form.n * (parts * (s.band + 1) + 4) + 2 * form.m + s.stored)
    can_run = _band_work(call, BANDED) <= most_work and size <= most_bytes
    if not can_run or form.is_complex or (form.m < form.n and not form.damps):
        return None
    cost = cost_of(call, recipe)
    beats_scipy = s.band <= NARROW or cost < cost_of(call, rival)
    return _stage(call, recipe, beats_scipy and 2 * cost < call.dense_cost)


def _by_scipy(call: Call, recipe: Recipe, rival_cost: float) -> Stage | None:
    work, fill = _factor_size(call, recipe)
    if not (FACTOR_COST * work < 8 * AFFORDABLE and 64 * fill < memory_limit()):
        return None
    return _stage(call, recipe, 2 * cost_of(call, recipe) < rival_cost)


def banded(call: Call) -> Stage | None:
    return _band(call, BANDED, CHOLESKY)


def extended_banded(call: Call) -> Stage | None:
    """It follows the band in double, but only where it is cheaper than SciPy's next factor."""
    return banded(call) and _band(call, EXTENDED_BANDED, CHOLESKY)


def lu(call: Call) -> Stage | None:
    stage = _by_scipy(call, SQUARE_LU, call.dense_cost)
    if stage is None or not stage.default_rcond:
        return stage
    # The default allows for a rounding in each of n columns. A square matrix has just one residual
    # to gather those in, where they largely cancel.
    return stage._replace(rcond=stage.rcond / call.form.n**0.5)


def cholesky(call: Call) -> Stage | None:
    return _by_scipy(call, CHOLESKY, call.dense_cost)


def augmented(call: Call) -> Stage | None:
    """Its rival is a dense QR, which does not gain from chains that share a matrix as much."""
    form = call.form
    is_tall = form.m >= form.n or form.damps
    rival = 4 * call.costs.householder if call.dense_cost < float("inf") else float("inf")
    return _by_scipy(call, AUGMENTED, rival) if is_tall else None
