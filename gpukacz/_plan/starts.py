"""Whether the sweeps of a tall `solve` start from a fit to a sample of the rows."""

from __future__ import annotations

from .._stage import Start
from .call import Call
from .forcing import chosen
from .kernels import L2_BYTES
from .ladders import LIMITS, climb

# On a tall dense matrix, sweeps start from a fit to about this many rows for each column. The
# check that usually ends them at once costs this much for each entry, and for the chain.
SAMPLED_ROWS, CHECK_COST, CHAIN_COST = 1.5, 5, 12_000
# From this many columns on, the CPU first tries `gk` on a sample with so many rows for each. That
# pays if A comes from memory, and the sample stays near the core.
SWEPT_COLUMNS, SWEPT_ROWS = 160, 2
# Those sweeps may cost this many times the fit that would replace them, which cannot use their x.
SWEPT_OVERRUN = 2


def starts_for(call: Call) -> tuple[list[Start], float]:
    """The fits to a sample, if they pay; and what a chain then costs."""
    form, costs = call.form, call.costs
    step, sweeping = int(form.m / (SAMPLED_ROWS * form.n + 8)), costs.sweeps * costs.sweep
    is_plain = not (form.is_sparse or form.x0s or form.bounds or form.weights)
    if step < 2 or not (form.n and is_plain and chosen("sample", True)):
        return [], sweeping
    base = call.base._replace(is_start=True)
    fit = costs.direct / step + costs.gram * form.n / form.m + CHAIN_COST
    fits = climb("a sample", call._replace(form=form.sample(step), base=base))
    starts = [Start(step, stage) for stage in fits]
    if swept := chosen("swept_step", _swept_step(call)):
        budget = chosen("swept_sweeps", SWEPT_OVERRUN * fit * swept / costs.sweep)
        first = Start(swept, base._replace(max_sweeps=budget, has_fallback=True))
        return [first, *starts], sweeping
    if not starts or not chosen("sample", fit < sweeping):
        return [], sweeping
    if _checks_with_start(call):
        starts[0] = Start(step, starts[0].fit._replace(sample_step=step))
    return starts, fit + CHECK_COST * form.stored


def _swept_step(call: Call) -> int:
    """The distance between the rows of a sample for `gk`, or 0 if that would not pay."""
    form = call.form
    step = round(form.m / (SWEPT_ROWS * form.n))
    suits = call.backend == "cpu" and form.n >= SWEPT_COLUMNS and form.has_own_matrices
    # An atol stands for noise, which the sweeps over so few rows would not get down to.
    is_exact = not (call.base.atol or form.atols)
    pays = step >= 2 and 2 * L2_BYTES < form.matrix_bytes <= step * 4 * L2_BYTES
    return step if suits and is_exact and pays else 0


def _checks_with_start(call: Call) -> bool:
    """Whether one kernel fits the sample and checks that x (kernels/cpu/checked_start.h).

    It cannot pause within a chain. The sweeps check a shared matrix faster, for many b at once.
    """
    is_short = call.costs.passes + 4 * call.form.n**3 <= LIMITS[call.backend].gram
    suits = call.backend == "cpu" and is_short and call.form.has_own_matrices
    return suits and chosen("checked_start", True) and chosen("compiled", True)
