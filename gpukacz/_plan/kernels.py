"""The kernel of each stage, and its layout: how chains meet the threads and SIMD lanes.

cpu    lanes     a fit in each SIMD lane, or a chain of sweeps that all share the rows of one matrix
       chains    a small chain of sweeps in each SIMD lane, with its own seed or matrix
       alone     one chain at a time, with its columns across the lanes
       aligned   the same, and long sweeps read a copy of A whose rows start on cache lines
       panels    products for several packs of chains, each chain in a lane
       weighted  the same, and a chain with gaps or weights has its own small Gram matrix
cuda   thread4   a system of 4 columns in each thread, and so on
       targets4  a right-hand side in each thread, and one factor of 4 columns for the warp
       lanes8x13 a system of 13 columns for every 8 threads of a warp
       systems   a banded system in each thread, in global memory
       chip      a system in each block, in shared memory
       warps     a system with bounds in each warp, and their one matrix, all in shared memory
       block     a dense system in each block, in global memory
       csr       the same for sweeps on a sparse one
       team8x14  a chain for every 8 threads, each with 14 entries of a dense row in registers
       group     several chains in each block, which share the rows of one matrix
       csr_group the same for a sparse one
"""

from __future__ import annotations

import numpy as np

from .._checks import memory_limit
from .._headers import constant
from .._methods import BANDS, BOUNDED, LSMR, ORDERS, Recipe
from .._problem.problem import Form
from .._stage import Machine, Search, Stage, Start, padded
from .forcing import chosen

SHALLOW_DEPTH, DIRECTION_BYTES = 8, 512 << 20  # of one chain's search
# The most columns for which the Gram route is faster with one system in each SIMD lane.
LANE_COLUMNS = 32
# The same for sweeps whose chains have their own rows. Fewer groups would leave cores idle.
SWEPT_LANE_COLUMNS, FEWEST_LANE_GROUPS = constant("kMostLaneColumns"), 4
L2_BYTES, LINE_BYTES = constant("kL2Bytes"), constant("kLineBytes")

WARP, SECTOR_BYTES = 32, 32
SCHEDULERS = 4  # of a multiprocessor, each of which runs one warp at a time
WORKSPACE_BYTES = 3 << 29  # for all of a GPU's workers together, unless one alone needs more
GPU_DIRECTION_BYTES = 64 << 20  # for one chain, so that one search is over well within a launch
PLAIN_SHARED = 48 << 10  # the shared memory that every device allows without opting in
# A taller system is worth a block, however few its columns, unless there are as many systems as
# rows. Even then a warp's turn must end well within a launch.
THREAD_ROWS, MOST_THREAD_ROWS = 1024, 1 << 14
# The most columns for part of a warp, and for a thread that holds vectors alone.
WARP_COLUMNS = {"float32": 16, "float64": 16, "complex64": 12, "complex128": 8}
TARGET_COLUMNS = {"float32": 28, "float64": 11, "complex64": 12, "complex128": 5}
WARP_BYTES = 20 << 10  # of shared memory, so that a multiprocessor still holds several warps
# The most of a row that a thread holds: entries if a chain has part of a warp, or else bytes.
TEAM_ENTRIES = {"float32": 16, "float64": 14, "complex64": 12, "complex128": 7}
WARP_ROW_BYTES = 256
# In part of a warp, more bytes of four vectors would fill the shared memory that other warps need.
CROWDED_ROW_BYTES = 80
BOUNDED_WARP_COLUMNS = 64  # beyond these, one warp is too few threads
PENALTY_ENTRIES = 1 << 16  # the most that a kernel gets as a dense matrix
# The most columns for which a thread's registers hold a whole factorisation. "gram" is for plain
# tall dense fits, and "any_gram" for other tall ones.
THREAD_COLUMNS = {
    "gram": {"float32": 8, "float64": 5, "complex64": 4, "complex128": 3},
    "any_gram": {"float32": 7, "float64": 4, "complex64": 4, "complex128": 2},
}


def with_kernel(stage: Stage, form: Form, machine: Machine) -> Stage:
    starts = (
        Start(k, with_kernel(fit, form if fit.sample_step else form.sample(k), machine))
        for k, fit in stage.starts
    )
    stage = stage._replace(starts=tuple(starts))
    form = form.in_double() if stage.in_double else form
    if not stage.recipe.is_direct and stage.recipe is not LSMR:
        if form.weights:  # they are multiplied into A
            form = form._replace(
                matrices=max(form.matrices, form.weights), weights=0, is_prepared=False
            )
        stage = stage._replace(search=_search(stage.recipe, form, machine))
    stage = stage._replace(form=form)
    if form.is_operator:  # a beam has a projector for each backend
        return stage._replace(layout=machine.backend)
    if stage.in_arrays or machine.backend not in _CHOOSERS:
        return stage
    kernel = stage.recipe.kernel
    kernel = "wide_gram" if kernel == "gram" and form.m < form.n else kernel
    return _CHOOSERS[machine.backend](stage._replace(kernel=kernel), form, machine)


def _search(recipe: Recipe, form: Form, machine: Machine) -> Search:
    m, n, damped, room = form.m, form.n, bool(form.damps), DIRECTION_BYTES
    if machine.multiprocessors:  # a share of the workspace for each chain that can be running
        running = max(1, min(form.chains, 8 * machine.multiprocessors))
        room = min(GPU_DIRECTION_BYTES, WORKSPACE_BYTES // 2 // running)
    length = padded(n) + damped * padded(m)
    if recipe.sweeps_columns:
        length = padded(m) + (1 + damped) * padded(n)
    # Complex vectors are searched as real ones of twice the length.
    rank = (min(m, n) if not damped else n if recipe.sweeps_columns else m) * (1 + form.is_complex)
    depth = recipe.depth if recipe.traits.searches else 0
    if depth is None:
        depth = room // max(1, length * form.dtype.itemsize)
        if depth < rank:
            # Short of full depth there is no finite end to aim for, so the search may not cost
            # more than a few sweeps.
            depth = min(depth, 4 * form.stored // length)
        depth = max(depth, SHALLOW_DEPTH)
    depth, segment, short_sweeps = min(depth, max(rank, 1)), max(n, 32), 8
    if depth >= rank and not form.is_sparse and m:
        # With every direction kept, the search ends however short its segments. Those cost a sparse
        # matrix more in searching than they save in steps.
        short_sweeps = max(8, 3 * rank * segment // (2 * m))
    return Search(length, depth, segment, short_sweeps, 100 + recipe.traits.patience * rank)


def _shares_rows(recipe: Recipe, form: Form) -> bool:
    """Whether several chains run plain projections, and all visit the same rows of one matrix."""
    is_weighted = recipe.options.get("order_kind") == ORDERS.index("weighted")
    same_order = form.seeds == 1 and not (is_weighted and form.damps > 1)
    return recipe.traits.projects and form.chains > 1 and form.shares_matrix and same_order


def _slot_bytes(stage: Stage, form: Form) -> int:
    """Roughly, of one chain of sweeps."""
    return ((stage.search.depth + 16) * stage.search.length + 8 * form.m) * form.dtype.itemsize


def _suits_lanes(stage: Stage, form: Form, lanes: int) -> bool:
    """Whether chains that each visit their own rows gain from taking their steps together."""
    is_plain = not (form.is_sparse or form.is_complex or form.damps or form.bounds)
    is_small = 0 < form.n <= SWEPT_LANE_COLUMNS and form.matrix_bytes <= L2_BYTES
    is_many = form.chains >= FEWEST_LANE_GROUPS * lanes and not stage.starts
    return stage.recipe.traits.shares_lanes and is_plain and is_small and is_many


def _on_cpu(stage: Stage, form: Form, machine: Machine) -> Stage:
    recipe, size = stage.recipe, form.dtype.itemsize
    lanes = machine.pack_bytes // (size // (1 + form.is_complex))
    if recipe in BANDS:
        return stage._replace(layout="lanes" if stage.slots > 1 else "alone")
    if recipe.is_direct:
        in_lanes = recipe.name == "gram" and min(form.m, form.n) <= LANE_COLUMNS and form.chains > 1
    else:
        in_lanes = _shares_rows(recipe, form) and form.chains > lanes // (2 + 2 * form.is_sparse)
        in_lanes &= lanes * _slot_bytes(stage, form) < memory_limit() // 2
    converts = stage.in_double and stage.single and form.has_own_matrices and not form.is_sparse
    stage = stage._replace(
        widens=converts
        and form.chains > 1
        and (lanes if in_lanes else 1) * form.matrix_bytes <= L2_BYTES
    )
    if in_lanes:
        return stage._replace(layout="lanes", slots=lanes)
    if not recipe.is_direct and _suits_lanes(stage, form, lanes):
        return stage._replace(
            layout="chains", slots=lanes, setups=1 if form.shares_matrix else lanes
        )
    # Long rows that straddle cache lines cost a fifth more, unless memory is the limit anyway.
    aligns = form.n * size >= 4 * LINE_BYTES and form.matrix_bytes <= 2 * L2_BYTES
    aligns |= stage.is_start
    aligns &= not (recipe.is_direct or recipe.sweeps_columns or form.is_sparse)
    return stage._replace(layout="aligned" if aligns else "alone")


def team_for(recipe: Recipe, n: int, dtype: str, fewest: float = 0) -> tuple[int, int] | None:
    """The threads for a chain, and each one's entries, if a row fits in their registers.

    Few threads spend least on reductions. kernels/cuda/register_rows.h explains the rounding.
    """
    size = np.dtype(dtype).itemsize
    in_load, most = 16 // size, TEAM_ENTRIES[dtype]
    if recipe.traits.holds_many:
        most = min(most, CROWDED_ROW_BYTES // size)
    for lanes, unit in (4, 4), (8, in_load), (16, in_load):
        entries = max(1, -(-n // (lanes * unit))) * unit
        if entries <= most and lanes >= fewest:
            return lanes, entries
    entries = -(-n // WARP)
    return (WARP, entries) if entries * size <= WARP_ROW_BYTES else None


def runs_in_groups(recipe: Recipe) -> bool:
    """One warp would make a search of long vectors for several chains far too slowly."""
    return recipe.traits.projects and not recipe.traits.searches


def holds_x_of_group(n: int, shared_bytes: int) -> bool:
    return n * SECTOR_BYTES + (8 << 10) <= shared_bytes


def lanes_for(n: int, size: int) -> int:
    """The fewest threads for a system with which a warp's tables and strips fit in WARP_BYTES."""
    side = -(-n // 4) * 4

    def warp_bytes(lanes: int) -> int:
        strip = SECTOR_BYTES * min(lanes // 2, 4)
        return WARP // lanes * ((2 * side * size + strip) * (side + 1) + 3 * strip + 8 * n * size)

    return next((lanes for lanes in (4, 8) if warp_bytes(lanes) <= WARP_BYTES), 16)


def _suits_a_warp(form: Form) -> bool:
    """Whether several of its systems can share a warp, given that they have few columns."""
    is_short = form.m <= max(THREAD_ROWS, min(form.chains, MOST_THREAD_ROWS))
    return is_short and form.m >= form.n and (form.shares_matrix or not form.is_sparse)


def searches_bounds(form: Form, stage: Stage, backend: str) -> bool:
    """Whether the Gram route finds which bounds hold, and does not just hand those chains on."""
    is_fit = stage.least_squares and stage.default_rtol and not stage.uncertainty
    is_small = form.n <= WARP_COLUMNS[form.dtype.name] and _suits_a_warp(form)
    suits = backend == "cuda" and form.bounds and is_fit and is_small and not form.is_complex
    return bool(suits and chosen("gram_searches_bounds", True))


def with_given_rows(stage: Stage, given: Form) -> Stage:
    """A GPU's tall Gram kernels read a penalty and the gaps in b themselves."""
    form = stage.form
    if stage.kernel not in ("any_gram", "bounded_gram") or stage.in_double or stage.starts:
        return stage
    if form.dtype != given.dtype or (form.m - given.m) * form.n > PENALTY_ENTRIES:
        return stage
    if not (given.penalties or given.omits_nan):
        return stage
    own = form._replace(penalties=given.penalties, omits_nan=given.omits_nan)
    return stage._replace(reads="given", form=own)


def _gram_on_gpu(stage: Stage, form: Form, machine: Machine) -> Stage:
    kernel, dtype, size, n = stage.kernel, form.dtype.name, form.dtype.itemsize, form.n
    changes_rows = form.weights or form.constraints
    if kernel == "gram" and searches_bounds(form, stage, "cuda"):
        kernel = "bounded_gram"
    elif kernel == "gram" and (
        stage.uncertainty or form.bounds or form.x0s or form.is_sparse or changes_rows
    ):
        kernel = "any_gram"
    layout = "chip" if 2 * min(form.m, n) ** 2 * size < machine.shared_bytes else "block"
    if _suits_a_warp(form):
        has_one_factor = form.shares_matrix and form.damps <= 1 and not changes_rows
        if (
            kernel in THREAD_COLUMNS
            and has_one_factor
            and form.chains > 1
            and n <= TARGET_COLUMNS[dtype]
        ):
            layout = f"targets{n}"
        elif n <= THREAD_COLUMNS.get(kernel, {}).get(dtype, 0) and not form.constraints:
            layout = f"thread{n}"
        elif n <= WARP_COLUMNS[dtype]:
            layout = f"lanes{lanes_for(n, size)}x{n}"
    return stage._replace(kernel=kernel, layout=layout)


def _on_gpu(stage: Stage, form: Form, machine: Machine) -> Stage:
    recipe, dtype, size = stage.recipe, form.dtype.name, form.dtype.itemsize
    if recipe.name == "gram":
        return _gram_on_gpu(stage, form, machine)
    if recipe is BOUNDED and form.shares_gram and form.equalities <= 1 and form.chains > 1:
        fits = form.n <= BOUNDED_WARP_COLUMNS and 8 * form.m * (form.n + 4) < machine.shared_bytes
        return stage._replace(layout="warps" if fits else "block")
    if recipe.is_direct:
        return stage._replace(layout="systems" if recipe in BANDS else "block")
    is_plain = not (form.is_sparse or form.damps or form.bounds or recipe.sweeps_columns)
    # A pass over all rows is faster with more threads. So a chain gets those that would idle, and a
    # whole warp if it has a start, as its one check is then most of the work.
    spare_lanes = SCHEDULERS * machine.multiprocessors * WARP / max(form.chains, 1)
    if is_plain and (
        team := team_for(recipe, form.n, dtype, WARP if stage.starts else spare_lanes)
    ):
        lanes, entries = team
        chains = WARP // lanes
        return stage._replace(layout=f"team{lanes}x{entries}", slots=chains, setups=chains)
    slots = SECTOR_BYTES // size
    # With fewer groups than this, most multiprocessors would idle.
    fills = form.chains >= slots * max(0.5, machine.multiprocessors / 8)
    fills &= form.is_sparse or holds_x_of_group(form.n, machine.shared_bytes)
    if fills and _shares_rows(recipe, form) and runs_in_groups(recipe):
        return stage._replace(layout="csr_group" if form.is_sparse else "group", slots=slots)
    return stage._replace(layout="csr" if form.is_sparse else "block")


_CHOOSERS = {"cpu": _on_cpu, "cuda": _on_gpu}
