"""The stages that take one large matrix at a time: a factor from SciPy, or an iteration."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...._arrays import Array, to_numpy
from ...._checks import default_threads
from ...._headers import constant
from ...._methods import AUGMENTED, LSMR, SQUARE_LU
from ...._monitor import Monitor
from ...._outputs import Outputs
from ...._problem.problem import Problem
from ...._result import Status
from ...._stage import HANDED_ON, Stage
from ...native.cpu_products import normal_product
from ..direct.judge import Misfit, is_accurate, judge, needs_misfit, relative_error
from ..direct.products import PLAIN_RESIDUAL
from .columns import Chains, as_columns, parts_by_matrix
from .dependent import usable_factor
from .factor import Factor
from .fit import Fit, Solution, Solver
from .iteration import Iteration
from .lsmr import Lsmr
from .pivoting import within_bounds
from .products import Products, Threads
from .system import System

LARGEST_MISMATCH = constant("kLargestMismatch")


def _system(xp: Any, problem: Problem, stage: Stage, threads: Threads) -> System:
    dtype = np.promote_types(problem.dtype, float)
    a = Products(xp, problem.a, dtype, threads, stage.layout)
    penalty = Products(xp, problem.penalty, dtype, threads) if problem.penalty else None
    weights, damp = (as_columns(xp, problem, v) for v in (problem.weights, problem.damp))
    system = System(a, penalty, None if weights is None else weights.real, damp)
    if stage.kernel == "normal_product" and a.host:
        count = stage.threads or default_threads()
        system.normal_product = normal_product(a.host.plain, system.weights, count)
    return system


def _by_factor(stage: Stage, places: Array | None, monitor: Monitor) -> Solver:
    # These import much of SciPy.
    from .cholesky import cholesky
    from .lu import augmented_lu, square_lu

    make = {SQUARE_LU: square_lu, AUGMENTED: augmented_lu}.get(stage.recipe, cholesky)

    def solve(system: System, chains: Chains, x: Array) -> Solution:
        def usable() -> Factor | None:
            return usable_factor(system, stage, lambda own: make(own, stage, places))

        monitor.poll()
        is_wanted = chains.is_finite.any() and system.is_free.any() and not monitor.stop
        factor = system.kept(stage.recipe.name, usable, stage.rcond) if is_wanted else None
        if factor is None:
            return Solution.without_estimate(x, 0 * chains.b_norm, chains.is_finite * 0)
        if not factor.nullity and x.any():  # then a start has no effect, but for its rounding
            x = x * ~system.is_free
        return Fit(stage, system, factor, chains.b, chains.b_norm, x).solve(chains.is_finite)

    return solve


def _status(system: System, chains: Chains, found: Solution, x: Array) -> tuple[Array, Array]:
    """With the norm of the residual in the caller's rows. x is rounded."""
    stage, e = chains.stage, found.estimate
    r = system.residual(chains.b, x)
    r_norm = system.lengths(r[: stage.data_rows])
    size = chains.b_norm + system.lengths(system.norms * x)
    # Plain sums give too few digits of a small residual, but an operator may have no better.
    is_blurred = (r_norm < PLAIN_RESIDUAL[False] * system.rounding(False) * size) & (r_norm > 0)
    if (is_blurred & found.accurate).any():
        r = system.measure(chains.b, chains.b_norm, x, True).r
        r_norm = system.lengths(r[: stage.data_rows])
    if stage.recipe is LSMR and not stage.bounds_error:
        return found.ended, r_norm
    misfit = None
    if needs_misfit(stage):
        objective, optimality = system.lengths(r), 0.0
        if stage.least_squares:
            gradient = system.adjoint_times(r) / np.where(system.is_free, system.norms, 1)
            optimality = system.lengths(gradient) / system.n**0.5
        least = np.minimum(objective, e.r_norm) - e.in_fit - stage.answer_eps * size
        is_onto = found.factor is not None and system.n - found.factor.nullity == system.height
        most = 0.0 if is_onto and system.is_free.all() else np.minimum(objective, e.r_norm)
        misfit = Misfit(objective, optimality, least, most, size, chains.b_scale, chains.atol)
    accurate = found.accurate
    if x is not found.x:  # it may be too small or too large for the caller's type
        moved = np.maximum(system.lengths(x - found.x) - stage.answer_eps * e.x_norm, 0)
        accurate = accurate & is_accurate(stage, e._replace(in_x=e.in_x + moved))
    status = judge(stage, accurate, misfit, is_final=stage.recipe is LSMR)
    if not stage.least_squares and found.factor is not None:  # its residual is enough
        status[judge(stage, accurate, misfit, is_final=True) == 0] = Status.CONVERGED
    return np.where((status != 0) & (found.ended != 0), found.ended, status), r_norm


def _enter(out: Outputs, at: Any, system: System, chains: Chains, found: Solution) -> None:
    xp, stage, arrays, factor = system.xp, chains.stage, out.arrays, found.factor
    x = chains.rounded(found.x)
    if (overflows := ~np.isfinite(system.lengths(x))).any():
        x = xp.where(xp.asarray(overflows), 0, x)
    status, r_norm = _status(system, chains, found, x)
    if stage.recipe is LSMR:
        status = np.where(overflows, int(Status.DIVERGED), status)
        status = np.where(chains.is_finite, status, int(Status.NONFINITE_INPUT))
    arrays["x"][at], arrays["status"][at] = to_numpy(x / chains.unit).T, status
    arrays["residual"][at] = np.where(chains.is_finite, r_norm / chains.b_scale, np.nan)
    arrays["sweeps"][at], e = found.sweeps, found.estimate
    arrays["error"][at] = relative_error(stage, e.in_x, e.x_norm)
    arrays["rank"][at], arrays["condition"][at] = -1, np.nan
    if factor is None:
        return
    unused = to_numpy((system.norms == 0).sum(axis=0))
    rank = system.n - unused - factor.nullity
    lost_rank = (factor.nullity != 0) | (unused > 0)
    if stage.recipe is LSMR:
        lost_rank = lost_rank & (system.height >= system.n)
    else:
        lost_rank = rank < min(system.height, system.n)
        arrays["rank"][at] = rank if found.is_whole else -1
    arrays["condition"][at] = np.where(lost_rank, np.inf, factor.condition)
    if "determined" in arrays:
        arrays["determined"][at] = (factor.determined & to_numpy(system.norms > 0)).T


def _outputs(
    xp: Any, problem: Problem, stage: Stage, threads: Threads, monitor: Monitor
) -> Outputs:
    system = _system(xp, problem, stage, threads)
    out = Outputs.empty(
        stage._replace(form=stage.form._replace(dtype=problem.dtype)), problem.chains, np
    )
    is_operator = not system.a.host and problem.m and problem.n
    if is_operator and system.adjoint_mismatch() > LARGEST_MISMATCH:
        monitor.adjoint_mismatch = system.adjoint_mismatch()
    chains = Chains(problem, stage, system)
    curves = out if stage.history and stage.recipe is LSMR else None

    def by_iteration(system: System, chains: Chains, x: Array) -> Solution:
        found = (Iteration if stage.bounds_error else Lsmr)(system, chains, monitor, curves).solve(
            x
        )
        if monitor.stop:
            found.ended[found.ended == Status.MAX_SWEEPS] = Status.STOPPED
        return found

    solver = by_iteration if stage.recipe is LSMR else _by_factor(stage, problem.places, monitor)
    if problem.lo:
        for k, found in enumerate(within_bounds(system, chains, solver, stage.recipe is not LSMR)):
            _enter(out, slice(k, k + 1), system.only(xp.asarray([k])), chains.only(k), found)
    else:
        _enter(out, slice(None), system, chains, solver(system, chains, chains.x0))
    if curves:
        out.add_points(np.arange(problem.chains), out.arrays["sweeps"], out.arrays["residual"])
    if len(handed_on := np.flatnonzero(out.arrays["status"] == HANDED_ON)):
        out.clear(handed_on)
    return out


def solve_large(
    xp: Any, problem: Problem, stage: Stage, monitor: Monitor
) -> Iterator[tuple[Array, Outputs]]:
    """A factor is made on the host, for one set of weights and one damping."""
    form, is_iteration = stage.form, stage.recipe is LSMR
    one_by_one = not is_iteration and (form.weights > 1 or form.damps > 1)
    with Threads(stage.threads) as threads:
        for places, part in parts_by_matrix(problem, one_by_one):
            yield places, _outputs(xp if is_iteration else np, part, stage, threads, monitor)
