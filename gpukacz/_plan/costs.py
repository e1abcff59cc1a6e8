"""What the routes cost, in multiply-adds of a blocked matrix product, for one chain."""

from __future__ import annotations

from typing import NamedTuple

from .._problem.problem import Form

# A step of `gk`, with its share of the search: for each entry of its row, and for the step itself.
ENTRY_COST, SPARSE_ENTRY_COST, STEP_COST = 6, 24, 100
# A GPU spends a whole warp's time on each step's reduction.
GPU_STEP_COST = 1500
# On well-conditioned tall data `gk` needs about this many steps for each column.
STEPS_PER_COLUMN = 22
# What the Gram route adds to its products: for each entry of A, and of the Gram matrix.
PASS_COST, TRIANGLE_COST = 14, 30


class Costs(NamedTuple):
    gram: int  # to factor one matrix
    householder: int
    passes: int  # what the Gram route adds to its factorisation, over A
    direct: float  # all of the Gram route, with the factorisation shared out
    sweep: int
    sweeps: float  # how many are expected
    triangle_bytes: int
    table_bytes: int


def costs_of(form: Form, backend: str = "cpu") -> Costs:
    m, n = form.m, form.n
    side, parts = min(m, n), 4 if form.is_complex else 1
    height = m + n * bool(form.damps)
    gram = parts * (m * n * side // 2 + side**3 // 3)
    users = max(1, form.chains) if form.shares_gram else 1
    entry = SPARSE_ENTRY_COST if form.is_sparse else ENTRY_COST
    # Even a Gaussian matrix grows ill-conditioned as it nears the square.
    steps = max(STEPS_PER_COLUMN, min(10 / (1 - (side / max(m, n, 1)) ** 0.5 + 1e-9), side))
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
