"""The choices for a batch: its device, and which methods run on which of its chains.

Costs are in multiply-adds of a blocked matrix product, for one chain.
"""

from __future__ import annotations

from typing import NamedTuple

from ._checks import ALWAYS_FITS, default_threads, fits_in_memory, memory_limit
from ._inputs.call import Settings
from ._job import Job
from ._methods import (
    BY_NAME,
    COLUMN_SWEEPS,
    EXTENDED,
    GRAM,
    HOUSEHOLDER,
    LAPACK,
    Recipe,
    recipe_of,
)
from ._outputs import HANDED_ON, bytes_per_chain
from ._result import Status

# A step of `gk`, with its share of the search: for each entry of its row, and for the step itself.
ENTRY_COST, SPARSE_ENTRY_COST, STEP_COST = 6, 24, 100
# A GPU spends a whole warp's time on each step's reduction.
GPU_STEP_COST = 1500
# On well-conditioned tall data `gk` needs about this many steps for each column.
STEPS_PER_COLUMN = 22
# What the Gram route adds to its products: for each entry of A, and of the Gram matrix.
PASS_COST, TRIANGLE_COST = 14, 30
# A dense chain sweeps for this many times as long as expected, and at most for as long as a
# factorisation takes, before it is factored after all. A sparse one always gets the second.
OVERRUN = 3
# On a tall dense matrix, sweeps start from a fit to about this many rows for each column. The
# check that usually ends them at once costs this much for each entry, and for the chain.
SAMPLED_ROWS, CHECK_COST, CHAIN_COST = 1.5, 5, 12_000
# From this many columns on, the CPU first tries `gk` on a sample with so many rows for each. That
# pays if A is above the first size, and so comes from memory, and the sample is below the second.
CYCLED_COLUMNS, CYCLED_ROWS = 160, 2
UNCACHED_BYTES, CYCLED_BYTES = 2 << 20, 4 << 20
# Those sweeps may cost this many times the fit that would replace them, which cannot use their x.
CYCLES_OVERRUN = 2
# `lstsq` factors a sparse matrix if that costs less than this, or than so many sweeps.
CHEAP, TYPICAL_SWEEPS = 1 << 31, 300
# Beyond this, a chain that stalls is left as it is.
AFFORDABLE, TRIANGLE_BYTES = 1 << 37, 2 << 30


class Limits(NamedTuple):
    """The largest factorisations that a backend runs itself. Larger ones use BLAS and LAPACK."""

    gram: int
    householder: int
    active_set: int


# A compiled kernel cannot pause within a factorisation, and on a GPU only one block works on it.
LIMITS = {
    "cpu": Limits(1 << 31, 1 << 26, 1 << 28),
    "cuda": Limits(1 << 27, 1 << 22, 1 << 22),
    "numpy": Limits(0, 1 << 21, 1 << 22),
    "cupy": Limits(0, 1 << 21, 1 << 22),
}
ARRAY_ACTIVE_SET_COLUMNS = 128
# A matrix product is faster for many right-hand sides once their matrix leaves the cache.
SHARED_BYTES, MANY_CHAINS = 1 << 20, 64

# Rough rates, which only have to say on which side of the bus a batch is solved sooner.
CPU_COST_PER_SECOND, BUS_BYTES_PER_SECOND, LAUNCH_SECONDS = 2e10, 12e9, 5e-4
# A GPU has a block for each chain, and with fewer chains than this most of it idles.
FEWEST_GPU_CHAINS = 64


class Stage(NamedTuple):
    recipe: Recipe
    takes: tuple[int, ...] = (HANDED_ON,)  # the statuses of its chains; the first stage has all
    in_double: bool = False
    in_arrays: bool = False  # runs as array code, whatever the backend
    max_sweeps: float | None = None
    starts: tuple[Stage, ...] = ()  # the first of these to succeed gives a chain its x0
    sample_step: int = 0  # a start fits the rows that are this far apart
    checks: bool = False  # and may check x on all rows in the same kernel


_GK, _RK = recipe_of(BY_NAME["gk"]), recipe_of(BY_NAME["rk"])
_ORTHOGONAL = [Stage(HOUSEHOLDER, in_double=True), Stage(EXTENDED, in_double=True)]


class _Costs(NamedTuple):
    gram: int  # to factor one matrix
    householder: int
    direct: float  # all of the Gram route, with the factorisation shared out
    sweep: int
    triangle_bytes: int
    table_bytes: int


def _costs(job: Job, backend: str = "cpu") -> _Costs:
    batch = job.batch
    m, n, operands = batch.m, batch.n, batch.operands
    side, parts = min(m, n), 4 if batch.dtype.kind == "c" else 1
    height = m + n * ("damp" in operands)
    gram = parts * (m * n * side // 2 + side**3 // 3)
    is_shared = operands["a"].count == 1 and (
        "weights" not in operands or operands["weights"].count == 1
    )
    users = max(1, batch.chains) if is_shared else 1
    entry = ENTRY_COST if batch.pattern is None else SPARSE_ENTRY_COST
    return _Costs(
        gram,
        parts * height * n * min(height, n),
        gram / users + parts * (PASS_COST * m * n + TRIANGLE_COST * side**2),
        parts * entry * batch.stored + (GPU_STEP_COST if backend == "cuda" else STEP_COST) * m,
        64 * parts * side**2,
        32 * parts * min(height, 6 * n) * n,
    )


def _gram_stages(job: Job, costs: _Costs, backend: str, step: int = 0) -> list[Stage]:
    """For all rows, or for those that are `step` apart."""
    batch, a, share = job.batch, job.batch.operands["a"], 1 / (step or 1)
    work = share * (costs.gram + PASS_COST * batch.m * batch.n)
    work += batch.n**3 // 3 if step else 0  # the factor does not shrink with the sample
    shared = a.count == 1 and batch.chains >= MANY_CHAINS and share * a.item_bytes > SHARED_BYTES
    first = Stage(GRAM, in_arrays=work > LIMITS[backend].gram or shared, sample_step=step)
    in_double = job.single and "lo" not in batch.operands
    return [first, first._replace(in_double=True)] if in_double else [first]


def _direct_stages(job: Job, costs: _Costs, backend: str) -> tuple[list[Stage], list[Stage]]:
    """The stages on the Gram matrix, and those that finish what they hand on."""
    batch, limits = job.batch, LIMITS[backend]
    bounded, entries = "lo" in batch.operands, batch.m * batch.n
    grams = _gram_stages(job, costs, backend)
    # For a wide A, the Gram matrix is that of the rows, and serves neither of these.
    if batch.constraints or (
        batch.m < batch.n and (job.uncertainty or "weights" in batch.operands)
    ):
        grams = []
    if costs.householder + 16 * entries > (limits.active_set if bounded else limits.householder):
        return grams * (entries > 0), [Stage(LAPACK, in_double=True, in_arrays=True)]
    return grams * (entries > 0), _ORTHOGONAL


def _expected_sweeps(job: Job) -> float:
    batch = job.batch
    side, ratio = min(batch.m, batch.n), min(batch.m, batch.n) / max(batch.m, batch.n, 1)
    # Even a Gaussian matrix grows ill-conditioned as it nears the square.
    steps = max(STEPS_PER_COLUMN, min(10 / (1 - ratio**0.5 + 1e-9), side))
    return max(1, steps * side / max(batch.m, 1))


def _starts(job: Job, costs: _Costs, backend: str, sweeping: float) -> tuple[list[Stage], float]:
    """The stages that fit a sample of the rows, if that pays; and what a chain then costs."""
    batch, operands = job.batch, job.batch.operands
    step = int(batch.m / (SAMPLED_ROWS * batch.n + 8))
    if (
        step < 2
        or batch.pattern is not None
        or not batch.n
        or operands.keys() & {"x0", "lo", "weights"}
    ):
        return [], sweeping
    fit = costs.direct / step + costs.gram * batch.n / batch.m + CHAIN_COST
    cycle_step = _cycle_step(job, backend)
    if not cycle_step and fit >= sweeping:
        return [], sweeping
    first, *rest = _gram_stages(job, costs, backend, step)
    if cycle_step:
        budget = CYCLES_OVERRUN * fit * cycle_step / costs.sweep
        return [Stage(_GK, max_sweeps=budget, sample_step=cycle_step), first, *rest], sweeping
    first = first._replace(checks=_checks_with_start(job, backend))
    return [first, *rest], fit + CHECK_COST * batch.stored


def _cycle_step(job: Job, backend: str) -> int:
    """The distance between the rows of a sample for `gk`, or 0 if that would not pay."""
    batch, size = job.batch, job.batch.operands["a"].item_bytes
    step = round(batch.m / (CYCLED_ROWS * batch.n))
    suits = backend == "cpu" and batch.n >= CYCLED_COLUMNS and batch.takes_each_once("a")
    # An atol stands for noise, which the sweeps over so few rows would not get down to.
    is_exact = not job.atol and "atols" not in batch.operands
    pays = step >= 2 and UNCACHED_BYTES < size <= step * CYCLED_BYTES
    return step if suits and is_exact and pays else 0


def _checks_with_start(job: Job, backend: str) -> bool:
    """Whether one kernel fits the sample and checks that x (kernels/cpu/checked_start.h).

    It cannot pause within a chain. The sweeps check a shared matrix faster, for many b at once.
    """
    batch = job.batch
    is_short = PASS_COST * batch.stored + 4 * batch.n**3 <= LIMITS[backend].gram
    return backend == "cpu" and is_short and batch.takes_each_once("a")


def prefers_gpu(job: Job, settings: Settings, on_gpu: bool) -> bool:
    """The batch stays where it is, unless moving it clearly pays."""
    batch = job.batch
    if batch.chains < FEWEST_GPU_CHAINS and not on_gpu:
        return False
    costs, first = _costs(job), route(job, settings, "cpu")[0]
    sweeps = job.max_sweeps if job.fixed_length else _expected_sweeps(job)
    work = batch.chains * (costs.direct if first.recipe.is_direct else sweeps * costs.sweep)
    cpu_seconds = work / (CPU_COST_PER_SECOND * (job.threads or default_threads()))
    moved = sum(
        v.count * v.item_bytes for v in batch.operands.values()
    ) + batch.chains * bytes_per_chain(job)
    worth_moving = cpu_seconds > 2 * (moved / BUS_BYTES_PER_SECOND + LAUNCH_SECONDS)
    if on_gpu:
        return batch.chains >= FEWEST_GPU_CHAINS or first.in_arrays or not worth_moving
    return worth_moving


def sweeps_for(job: Job) -> Recipe:
    if job.least_squares:
        return COLUMN_SWEEPS
    return _RK if "lo" in job.batch.operands else _GK


def route(job: Job, settings: Settings, backend: str) -> list[Stage]:
    stages = _stages(job, settings, backend)
    wanted = "equality" if job.batch.constraints else "uncertainty" if job.uncertainty else None
    if wanted is None or stages[-1].recipe.is_direct:
        return stages
    if settings.recipe is None and not job.fixed_length:
        raise ValueError(
            f"{wanted} needs a factorisation, and this one is too large for method='auto'; "
            "method='direct' tries it"
        )
    raise ValueError(
        f"{wanted} needs a factorisation, so it does not work with method='gk' or rtol=0"
    )


def can_factor(job: Job) -> bool:
    costs = _costs(job)
    return costs.householder < AFFORDABLE and costs.table_bytes < TRIANGLE_BYTES


def _stages(job: Job, settings: Settings, backend: str) -> list[Stage]:
    if settings.recipe is not None and not settings.wants_direct:
        return [Stage(job.recipe)]
    batch, sweeps = job.batch, sweeps_for(job)
    is_projection = batch.dtype.kind == "c" and "lo" in batch.operands
    if settings.recipe is None and (job.fixed_length or job.is_damped_solve or is_projection):
        return [Stage(sweeps)]
    costs, bounded = _costs(job, backend), "lo" in batch.operands
    grams, finishers = _direct_stages(job, costs, backend)
    if settings.wants_direct:
        fits_in_memory("the triangular factor", costs.triangle_bytes, "use method='gk'")
        return grams + finishers

    def fits(cost: float, size: int) -> bool:
        if size < ALWAYS_FITS and cost < AFFORDABLE:
            return True
        affordable = cost < AFFORDABLE or (batch.pattern is None and job.least_squares)
        return affordable and size <= min(TRIANGLE_BYTES, memory_limit() // 4)

    finishes = fits(costs.householder, costs.table_bytes)
    # The active set in array code is slow on a wide table, where sweeps can take its place.
    finishes &= not (
        bounded and finishers[0].recipe == LAPACK and batch.n > ARRAY_ACTIVE_SET_COLUMNS
    )
    if not fits(costs.gram, costs.triangle_bytes) or ((bounded or not grams) and not finishes):
        return [Stage(sweeps)]
    watched = settings.max_sweeps is not None or job.check_every or job.history
    cheap = batch.pattern is None or costs.direct <= max(CHEAP, TYPICAL_SWEEPS * costs.sweep)
    sweeping = _expected_sweeps(job) * costs.sweep
    starts: list[Stage] = []
    if not (job.least_squares or watched):
        starts, sweeping = _starts(job, costs, backend, sweeping)
    factors_first = cheap and (job.least_squares or (not bounded and sweeping > costs.direct))
    if (factors_first and not watched) or (finishes and batch.constraints):
        return grams + (finishers if finishes else [Stage(sweeps)])
    if not finishes:
        return [Stage(sweeps)]

    takes, budget = [Status.STALLED, Status.DIVERGED], None
    if job.least_squares:
        takes.append(Status.CONVERGED)
    if not watched:
        takes.append(Status.MAX_SWEEPS)
        budget = min(job.max_sweeps, costs.direct / max(costs.sweep, 1))
        if batch.pattern is None:
            budget = min(budget, OVERRUN * _expected_sweeps(job))
    first, *rest = grams + finishers
    return [
        Stage(sweeps, max_sweeps=budget, starts=tuple(starts)),
        first._replace(takes=tuple(map(int, takes))),
        *rest,
    ]
