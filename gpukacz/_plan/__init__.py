"""The only place that chooses: a batch's device, its route, and each stage's kernel and layout."""

from __future__ import annotations

import functools

from .._checks import default_threads
from .._matrices.sparsity import Sparsity
from .._outputs import bytes_per_chain
from .._problem.call import Settings
from .._problem.problem import Form
from .._stage import Machine, Stage
from . import forcing
from .costs import cost_of_stage
from .forcing import forced
from .kernels import with_given_rows, with_kernel
from .products import can_decompose, product_stage
from .route import (
    UNFINISHED,
    can_factor,
    default_rcond,
    plain_sweeps,
    stages_for,
    trial_on_operator,
    trial_on_pattern,
)
from .sparse import may_use_sparsity

__all__ = [
    "UNFINISHED",
    "can_decompose",
    "can_factor",
    "default_rcond",
    "forced",
    "may_use_sparsity",
    "plain_sweeps",
    "plan",
    "prefers_gpu",
    "trial_on_operator",
    "trial_on_pattern",
    "with_kernel",
]

# Rough rates, which only have to say on which side of the bus a batch is solved sooner.
CPU_COST_PER_SECOND, BUS_BYTES_PER_SECOND, LAUNCH_SECONDS = 2e10, 12e9, 5e-4
# A GPU has a block for each chain, and with fewer chains than this most of it idles.
FEWEST_GPU_CHAINS = 64


def plan(
    given: Form,
    form: Form,
    settings: Settings,
    machine: Machine,
    sparse: tuple[Form, Sparsity] | None = None,
) -> tuple[Stage, ...]:
    """`form` is `given` after its transforms, and `sparse` is that in CSR, if it may be of use.

    `settings` must have no callback, to be kept.
    """
    return _plan(given, form, settings, machine, sparse, forcing.state())


@functools.lru_cache(64)
def _plan(
    given: Form,
    form: Form,
    settings: Settings,
    machine: Machine,
    sparse: tuple[Form, Sparsity] | None,
    _: object,
) -> tuple[Stage, ...]:
    forms = {"given": given, "stacked": form, "sparse": sparse[0] if sparse else form}
    stages = stages_for(form, settings, machine, sparse and sparse[1])
    first = stages[0]
    products = (
        product_stage(given, first, machine) if first.recipe.is_direct and not first.band else None
    )
    # With bounds, complex rows become two real ones.
    data_rows = given.m * (2 if given.is_complex and not form.is_complex else 1)
    stages = [with_kernel(v._replace(data_rows=data_rows), forms[v.reads], machine) for v in stages]
    stages[0] = with_given_rows(stages[0], given)
    return (products._replace(reads="given"), *stages) if products else tuple(stages)


@functools.lru_cache(64)
def prefers_gpu(form: Form, settings: Settings, on_gpu: bool) -> bool:
    """The batch stays where it is, unless moving it clearly pays."""
    if form.is_beam:  # even one slice fills a GPU
        return (
            on_gpu or form.chains * form.m * form.n**0.5 > LAUNCH_SECONDS * CPU_COST_PER_SECOND * 16
        )
    if form.is_operator or (form.chains < FEWEST_GPU_CHAINS and not on_gpu):
        return on_gpu
    first = stages_for(form, settings, Machine("cpu", 32))[0]
    work = form.chains * cost_of_stage(form, first)
    cpu_seconds = work / (CPU_COST_PER_SECOND * (first.threads or default_threads()))
    moved = form.matrices * form.matrix_bytes + form.chains * bytes_per_chain(first)
    moved += (form.chains + form.weights) * form.m * form.dtype.itemsize
    worth_moving = cpu_seconds > 2 * (moved / BUS_BYTES_PER_SECOND + LAUNCH_SECONDS)
    if on_gpu:
        return form.chains >= FEWEST_GPU_CHAINS or first.in_arrays or not worth_moving
    return worth_moving
