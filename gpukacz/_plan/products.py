"""Whether a call begins with products against a decomposed matrix, and in which code."""

from __future__ import annotations

from .._checks import memory_limit
from .._methods import PRODUCTS
from .._problem.problem import Form
from .._stage import Machine, Stage
from .forcing import chosen
from .kernels import L2_BYTES

# A decomposition pays once the chains of its matrix have read this many of its entries in all, and
# are at least a share of its columns in number. A prepared matrix need only be above the last size.
FEWEST_ENTRIES, CHAINS_PER_COLUMN, PREPARED_ENTRIES = 1 << 20, 0.5, 1 << 11
# The CPU's kernel reads b in place. Beyond these columns BLAS is faster, though it needs a copy.
KERNEL_COLUMNS, WEIGHTED_COLUMNS = 128, 32
# A GPU's own kernels keep the fits of fewer columns than this.
GPU_COLUMNS = 96


def _pays(form: Form, machine: Machine) -> bool:
    users, side = form.chains / max(form.matrices, 1), min(form.m, form.n)
    if machine.backend == "cuda" and side < GPU_COLUMNS:
        return False
    if form.is_prepared and form.shares_matrix:
        return form.stored >= PREPARED_ENTRIES or users * form.stored >= FEWEST_ENTRIES
    if form.damps > 1:  # any other stage factors again for each
        return users >= 8 and users * (form.stored + side**3) >= FEWEST_ENTRIES
    enough = CHAINS_PER_COLUMN * form.n * (1 + 7 * (form.m < form.n or bool(form.damps)))
    return users >= max(16, enough) and users * form.stored >= FEWEST_ENTRIES * (
        1 + 3 * (form.matrices > 1)
    )


def can_decompose(form: Form) -> bool:
    """A wide A with a penalty needs a direction for each column."""
    size = 64 * form.n * max(form.m, form.n * form.penalties) * (1 + form.is_complex)
    return (
        not form.is_sparse and form.stored > 0 and (size < L2_BYTES or size < memory_limit() // 2)
    )


def product_stage(form: Form, direct: Stage, machine: Machine) -> Stage | None:
    """For the problem as it was given. `direct` is the stage that would otherwise come first."""
    has_gaps = form.weights > 1 or form.omits_nan
    if (
        form.bounds
        or form.x0s
        or form.equalities > 1
        or (form.damps and (form.equalities or (direct.marks_undetermined and form.m < form.n)))
    ):
        return None
    if not (can_decompose(form) and chosen("products", _pays(form, machine))) or (
        direct.least_squares and not direct.default_rtol
    ):
        return None
    own = form._replace(matrices=1, weights=form.weights * (form.weights > 1))
    stage = direct._replace(recipe=PRODUCTS, form=own, in_double=False, in_arrays=True)
    users = form.chains // form.matrices
    is_small = form.n <= KERNEL_COLUMNS and 8 * form.stored <= 4 * L2_BYTES
    if machine.backend != "cpu" or form.is_complex or not is_small or users * 20_000 < form.stored:
        return None if form.weights > 1 else stage
    table_bytes = 4 * form.stored * (form.n + 3)
    weighs = (
        has_gaps and not (form.damps or form.equalities) and form.n <= min(form.m, WEIGHTED_COLUMNS)
    )
    weighs &= table_bytes <= 8 * L2_BYTES
    if form.weights > 1 and not weighs:
        return None
    # Rows of b that are far apart are read a few cache lines at a time.
    block = (4 if machine.pack_bytes == 64 else 2) * machine.pack_bytes // 8
    slots = 128 if form.is_time_first else block
    return stage._replace(
        in_arrays=False, kernel="products", layout="weighted" if weighs else "panels", slots=slots
    )
