"""What the routes cost, in multiply-adds of a blocked matrix product, for one chain."""

from __future__ import annotations

import math
from typing import NamedTuple

from .._problem.problem import Form
from .._stage import Stage

# A step of `gk`, with its share of the search: for each entry of its row, and for the step itself.
ENTRY_COST, SPARSE_ENTRY_COST, STEP_COST = 6, 24, 100
# A GPU spends a whole warp's time on each step's reduction.
GPU_STEP_COST = 1500
# On well-conditioned tall data `gk` needs about this many steps for each column.
STEPS_PER_COLUMN = 22
# `rk` needs this many, and near the square the second many over the square of the edge below.
RK_STEPS_PER_COLUMN, RK_STEPS_NEAR_SQUARE = 32, 10
# Those counts are for this rtol.
PRICED_RTOL = 1e-7
# What the Gram route adds to its products: for each entry of A, and of the Gram matrix.
PASS_COST, TRIANGLE_COST = 14, 30

AFFORDABLE = 1 << 37  # `auto` makes no sparse matrix dense for a factor that costs more


class Costs(NamedTuple):
    gram: int  # to factor one matrix
    householder: int
    passes: int  # what the Gram route adds to its factorisation, over A
    direct: float  # all of the Gram route, with the factorisation shared out
    sweep: int
    sweeps: float  # how many are expected
    triangle_bytes: int
    table_bytes: int


def _edge(form: Form) -> float:
    """A Gaussian matrix's least singular value over its typical one. It nears 0 at the square."""
    return 1 - (min(form.m, form.n) / max(form.m, form.n, 1)) ** 0.5 + 1e-9


def costs_of(form: Form, backend: str = "cpu") -> Costs:
    m, n = form.m, form.n
    side, parts = min(m, n), 4 if form.is_complex else 1
    height = m + n * bool(form.damps)
    gram = parts * (m * n * side // 2 + side**3 // 3)
    users = max(1, form.chains) if form.shares_gram else 1
    entry = SPARSE_ENTRY_COST if form.is_sparse else ENTRY_COST
    steps = max(STEPS_PER_COLUMN, min(10 / _edge(form), side))
    return Costs(
        gram,
        parts * height * n * min(height, n),
        PASS_COST * m * n,
        gram / users + parts * (PASS_COST * m * n + TRIANGLE_COST * side**2),
        parts * entry * form.stored + (GPU_STEP_COST if backend == "cuda" else STEP_COST) * m,
        max(1, steps * side / max(m, 1)),
        64 * parts * side**2,
        32 * parts * min(height + form.constraints, 6 * n) * n,
    )


def _expected_sweeps(form: Form, stage: Stage) -> float:
    if stage.fixed_length:
        return stage.max_sweeps
    traits = stage.recipe.traits
    if traits.searches or stage.in_arrays:
        sweeps = costs_of(form).sweeps
    else:
        steps = max(RK_STEPS_PER_COLUMN, RK_STEPS_NEAR_SQUARE / _edge(form) ** 2)
        sweeps = traits.price.sweeps * steps * min(form.m, form.n) / max(form.m, 1)
        sweeps = max(sweeps, traits.price.fewest_sweeps)
    share_of_digits = math.log(stage.rtol or PRICED_RTOL) / math.log(PRICED_RTOL)
    # Every chain ends with a check of all its rows.
    return max(1, min(sweeps * share_of_digits, stage.max_sweeps))


def cost_of_stage(form: Form, stage: Stage) -> float:
    """On the CPU."""
    costs, recipe = costs_of(form), stage.recipe
    if recipe.is_direct:
        return costs.direct
    step = recipe.traits.price.step * min(recipe.rows_in_step, form.m)
    return _expected_sweeps(form, stage) * step * costs.sweep
