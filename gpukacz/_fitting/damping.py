"""Choosing each chain's damping: by generalised cross-validation, or by the size of its noise."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import _engine, _plan
from .._arrays import Array, to_numpy
from .._backends.array.direct.decompose import decomposition
from .._backends.array.direct.inputs import Chunk, in_chunks
from .._backends.array.direct.products import Projected, chunks, on_device
from .._backends.array.direct.residuals import residual_norms
from .._engine import Solved
from .._headers import by_precision
from .._matrices.standard_form import Penalty
from .._methods import PRODUCTS
from .._monitor import Monitor
from .._numbers import norm, wide
from .._outputs import Outputs
from .._problem.call import Settings
from .._problem.problem import Problem
from .._result import Status
from .._stage import HANDED_ON, Stage
from .products import rows_of
from .spectrum import Spectrum, shows_every_direction

LEVEL_ERROR = by_precision("kLevelError")
_LOG_RANGE = 60.0  # a damping this far from the first trial is as good as 0 or infinite
_MOST_TRIALS, _LONGEST_STRIDE = 80, 5.0


def solve(problem: Problem, settings: Settings, xp: Any, monitor: Monitor) -> Solved:
    choice = _Choice(problem, settings, xp, monitor)
    can_factor = _plan.can_factor(problem.form) or (problem.a.has_rows and not problem.a.is_sparse)
    if problem.noise is None and not can_factor:
        raise ValueError(
            "damp='gcv' needs a factorisation, and A is too large; "
            "use damp=gpukacz.Discrepancy(norm)"
        )
    with np.errstate(all="ignore"):
        if not (problem.chains and problem.m and problem.n):
            choice.fit(None)
        elif can_factor and not (problem.lo or problem.c):
            choice.by_spectrum()
        else:
            choice.by_trials(np.arange(problem.chains))
    return choice.finished()


class _Choice:
    """Holds each chain's damping on the host, and the fit at that damping."""

    def __init__(self, problem: Problem, settings: Settings, xp: Any, monitor: Monitor) -> None:
        self.settings, self.xp, self.monitor = settings, xp, monitor
        self.damp, self.reached = np.zeros(problem.chains), np.ones(problem.chains, bool)
        self.problem = problem._replace(
            noise=None, damp=problem.per_chain(self.damp, self.damp.dtype)
        )
        self.levels: Array = problem.noise and rows_of(np, problem, problem.noise)
        self.stage = _plan.plain_sweeps(problem.form, settings)
        self.tolerance = LEVEL_ERROR[self.stage.single]
        self.solved: Solved | None = None
        self.b_norms: Array = None

    def fit(self, chosen: Array | None, start: Array = None) -> Outputs:
        """Solves these chains, or all, at their present damping."""
        problem, is_whole = self.problem.select(chosen), chosen is None or self.solved is None
        problem = problem if start is None else problem.with_rows(x0=start)
        settings = self.settings if is_whole else self.settings._replace(history=False)
        monitor = self.monitor if chosen is None else Monitor(0, False, None)
        solved = _engine.solve(problem, settings, self.xp, monitor)
        self.monitor.learn_from(monitor)
        if self.solved is None or chosen is None:
            self.solved = solved
        else:
            self.solved.out.replace(chosen, solved.out)
        return solved.out

    def finished(self) -> Solved:
        assert self.solved is not None
        arrays, xp = self.solved.out.arrays, self.xp
        arrays["damp"] = xp.asarray(self.damp)
        if not self.reached.all():
            arrays["status"][(arrays["status"] == 0) & ~xp.asarray(self.reached)] = int(
                Status.INFEASIBLE
            )
            self.monitor.saw_failure = True
        return self.solved

    def chosen_from(self, spectrum: Spectrum, chains: Any, xp: Any, scale: Any = 1) -> Array:
        if self.levels is None:
            return spectrum.cross_validated(self.stage.single)
        return spectrum.at_level(
            xp.asarray(self.levels[chains]) * scale, self.stage.single, self.tolerance / 10
        )

    def by_spectrum(self) -> None:
        backend, (first, *_), *_ = _engine.planned(
            self.problem, _engine.for_damping(self.problem, self.settings), self.xp
        )
        in_place = (backend.name in ("cuda", "cupy")) == (self.xp is not np)
        fits_too = (
            first.recipe is PRODUCTS
            and first.in_arrays
            and in_place
            and not self.settings.is_watched
        )
        out = Outputs.handed_on(first, self.problem.chains, self.xp) if fits_too else None
        if len(lacking := self.by_products(first, out)):
            self.by_own_rows(lacking)
        if out is None:
            self.fit(None)
        else:
            self.solved = Solved(out, first, backend.name)
            if len(rest := np.flatnonzero(to_numpy(out.arrays["status"]) == HANDED_ON)):
                self.fit(rest)
        if self.levels is not None:
            assert self.solved is not None
            every = np.arange(self.problem.chains)
            excess = self.residuals(self.solved.out, every) / self.levels - 1
            if len(missed := np.flatnonzero(np.abs(excess) > self.tolerance)):
                self.by_trials(missed)

    def by_products(self, first: Stage, out: Outputs | None) -> Array:
        """Chooses for the chains that share one decomposition, and returns the others.

        With `out`, it also fits them, while their right-hand sides are at hand.
        """
        problem, xp, form = self.problem, self.xp, self.problem.form
        known = (
            decomposition(problem, first)
            if form.shares_gram and _plan.can_decompose(form)
            else None
        )
        if known is None or not shows_every_direction(known, self.stage.rcond):
            return np.arange(problem.chains)
        known, lacking = on_device(xp, problem, known), []
        for start, stop in chunks(problem):
            part = Projected(xp, problem, first, known, start, stop)
            damp = self.chosen_from(
                Spectrum.of_products(part, self.stage.rcond), slice(start, stop), xp
            )
            damp = xp.where((part.b_squares > 1e-200) & (part.b_squares < 1e200), damp, np.nan)
            self.damp[start:stop] = to_numpy(damp)
            lacking.append(start + np.flatnonzero(np.isnan(self.damp[start:stop])))
            if out is not None:
                out.put(start, part.solve(damp))
            self.monitor.poll()
        return np.concatenate(lacking)

    def by_own_rows(self, chosen: Array) -> None:
        given = self.problem.penalty
        penalty = None if given is None else Penalty.of(wide(given.on_host(self.problem.dtype)))

        def choose(p: Chunk, chains: slice) -> Array:
            spectrum, scale = Spectrum.of_rows(p, penalty)
            return p.by_matrix(self.chosen_from(spectrum, chosen[chains], p.xp, scale)[:, None])

        found = in_chunks(self.xp, self.problem.select(chosen), self.stage, choose)[:, 0]
        self.damp[chosen] = np.nan_to_num(to_numpy(found))

    def residuals(self, out: Outputs, chosen: Array) -> Array:
        """‖b − Ax‖, from the outputs of these chains."""
        if self.b_norms is None:
            self.b_norms = to_numpy(residual_norms(self.xp, self.problem, self.stage, None)[1])
        return to_numpy(out.arrays["residual"]) * (self.b_norms + (self.b_norms == 0))[chosen]

    def by_trials(self, chosen: Array) -> None:
        """Finds the damping at which ‖r‖ is its level (Morozov's principle), by repeated fits.

        The logarithm of ‖r‖² less its least value is nearly linear in that of the damping. So the
        secant method is used on those, within a bracket once there is one.
        """
        guess, self.damp[chosen], problem = self.damp[chosen], 0, self.problem
        out = self.fit(chosen)
        least, levels, x = (
            self.residuals(out, chosen),
            self.levels[chosen],
            out.arrays["x"],
        )
        self.reached[chosen] = np.abs(least / levels - 1) <= self.tolerance
        self.reached[chosen] |= least == levels
        wanted, seen = levels**2 - least**2, wide(x)
        if problem.penalty:
            seen = seen @ self.xp.asarray(problem.penalty.on_host(problem.dtype).T)
        # The damped objective is at most that of this x, so half this damping is not yet enough.
        guess = np.where(guess > 0, guess, 2 * wanted**0.5 / to_numpy(norm(seen)))
        first = np.log(np.where(np.isfinite(guess), guess, 1))
        state = np.array(
            [
                chosen,
                least,
                wanted,
                levels,
                first,
                first,
                *[first + v for v in (-np.inf, np.inf, np.nan, np.nan)],
            ]
        )
        pending = least < levels * (1 - self.tolerance)
        for _ in range(_MOST_TRIALS):
            state, x = state[:, pending], x[self.xp.asarray(np.flatnonzero(pending))]
            if not len(x) or self.monitor.stop:
                break
            places, least, wanted, levels, first, trial, low, high, before, earlier = state
            self.damp[at := places.astype(int)] = np.exp(trial)
            out = self.fit(at, x if problem.lo and not problem.penalty else None)
            r, x = self.residuals(out, at), out.arrays["x"]
            self.reached[at] = np.abs(r / levels - 1) <= self.tolerance
            excess = np.log(np.maximum(r**2 - least**2, 1e-30 * wanted) / wanted)
            low[excess < 0], high[excess >= 0] = trial[excess < 0], trial[excess >= 0]
            slope = (excess - earlier) / (trial - before)
            slope = np.maximum(np.where(np.isnan(slope), 2.5, slope), 1e-3)
            step = trial - np.clip(excess / slope, -_LONGEST_STRIDE, _LONGEST_STRIDE)
            pending = (
                ~self.reached[at]
                & np.isfinite(r)
                & (np.abs(trial - first) < _LOG_RANGE)
                & (high - low > 1e-12)
            )
            before[:], earlier[:] = trial, excess
            trial[:] = np.where((low < step) & (step < high), step, (low + high) / 2)
            self.monitor.poll()
        if self.settings.is_watched:
            self.fit(None)
