"""What the loop of sweeping.py needs from a matrix: one sweep, and the residual."""

from __future__ import annotations

import abc
from typing import Any

import numpy as np

from .. import _engine
from .._arrays import Array, converted, module_of, to_numpy
from .._backends.array.order import uniform_entries
from .._backends.beams import projector_for
from .._backends.beams.projector import PROJECT, SWEEP, Projector
from .._matrices import Csr, as_matrix
from .._monitor import Monitor
from .._numbers import norm, row_squares
from .._operand import Operand
from .._problem.call import Settings
from .._problem.problem import Problem
from .._stage import Stage
from .products import rows_of, times


class Sweeper(abc.ABC):
    """Numbers for each chain are on the host."""

    b_norm: Array

    def __init__(self, problem: Problem, xp: Any) -> None:
        self.problem, self.xp, self.has_start = problem, xp, bool(problem.x0 or problem.lo)
        self.atols = rows_of(np, problem, problem.atols) if problem.atols else None
        self.bounds = [rows_of(xp, problem, v).real for v in (problem.lo, problem.hi) if v]

    def read(self, skips_nan: bool) -> tuple[Array, Array]:
        """b, with NaN for each missing equation, and x0."""
        xp, problem = self.xp, self.problem
        b = rows_of(xp, problem, problem.b)
        is_missing = rows_of(xp, problem, problem.weights) == 0 if problem.weights else None
        is_usable = xp.isfinite(b) if not skips_nan else xp.abs(b) != np.inf
        is_finite = (is_usable if is_missing is None else is_usable | is_missing).all(axis=1)
        x = xp.zeros((len(b), problem.n), problem.dtype)
        if problem.x0:
            is_finite &= xp.isfinite(x0 := rows_of(xp, problem, problem.x0)).all(axis=1)
            x = xp.where(is_finite[:, None], x0, x)
        self.is_finite = to_numpy(is_finite)
        return b if is_missing is None else xp.where(is_missing, np.nan, b), x

    def clipped(self, x: Array) -> Array:
        return self.xp.clip(x.real, *self.bounds) if self.bounds else x

    @abc.abstractmethod
    def x(self) -> Array:
        """A new array (chains, n)."""

    @abc.abstractmethod
    def restart(self, x: Array) -> None: ...

    @abc.abstractmethod
    def sweep(self, turn: int, share: float) -> None: ...

    @abc.abstractmethod
    def residual_norms(self) -> Array: ...


def projector_of(problem: Problem, backend: str, slices: int, threads: int) -> Projector:
    assert problem.a.geometry
    return projector_for(backend, problem.a.geometry, problem.dtype, slices, threads)


class BeamSweeper(Sweeper):
    def __init__(self, problem: Problem, stage: Stage, projector: Projector) -> None:
        super().__init__(problem, projector.xp)
        self.projector, self.relax = projector, stage.recipe.options["relax"]
        self.seed = rows_of(np, problem, problem.seed)[:1]
        b, x = self.read(skips_nan=True)
        self.sinogram, self.limits = projector.side_by_side(b), None
        self.b_norm = self.norms(self.sinogram)
        if self.bounds:
            is_even = all(bool((v == v[:, :1]).all()) for v in self.bounds)
            self.limits = [
                projector.side_by_side(v[:, :1]) if is_even else projector.as_image(v)
                for v in self.bounds
            ]
        self.restart(x)
        self.has_start = bool(self.image.any())

    def norms(self, sinogram: Array) -> Array:
        """Without the missing rays."""
        xp, width = self.xp, self.projector.width
        squares, size = xp.zeros(width), (1 << (16 if xp is np else 24)) // width
        for start in range(0, len(sinogram), size):
            own = self.sinogram[start : start + size]
            part = xp.where(own == own, sinogram[start : start + size], 0).astype(float)
            squares += row_squares(part.swapaxes(0, 1))
        return to_numpy(squares)[: self.problem.chains] ** 0.5

    def x(self) -> Array:
        return self.projector.as_rows(self.image, self.problem.chains)

    def restart(self, x: Array) -> None:
        self.image = self.projector.as_image(self.clipped(x))

    def sweep(self, turn: int, share: float) -> None:
        views = self.projector.geometry.shuffled_views(
            uniform_entries(np, self.seed, turn + 1)[0, -1]
        )
        views = views[: int(share * len(views))]
        self.projector.run(SWEEP, self.image, self.sinogram, views, self.relax, self.limits)

    def residual_norms(self) -> Array:
        self.projector.run(PROJECT, self.image, residual := self.projector.zeros(self.problem.m))
        residual -= self.sinogram
        return self.norms(residual)


def _with_slack(problem: Problem) -> Problem:
    """[A, damp I], whose further unknowns must last from one sweep to the next."""
    from scipy import sparse

    assert problem.damp
    a, damp = problem.a, float(to_numpy(problem.damp.array).ravel()[0])
    values = to_numpy(a.values.take((), range(1)).values[0]).astype(problem.dtype)
    if isinstance(a, Csr):
        own = a.pattern.to_scipy(values)
        whole = sparse.hstack([own, damp * sparse.identity(a.m)]).astype(problem.dtype)
    else:
        whole = np.hstack([values, damp * np.eye(a.m, dtype=problem.dtype)])
    return problem._replace(a=as_matrix(whole)[0], damp=None, lo=None, hi=None)


class StoredSweeper(Sweeper):
    """Each sweep is a call of the engine."""

    def __init__(self, problem: Problem, settings: Settings, xp: Any) -> None:
        super().__init__(problem, xp)
        self.b, x = self.read(skips_nan=False)
        self.b_norm, self.seeds = self.norms(self.b), rows_of(np, problem, problem.seed)
        self.swept = (_with_slack(problem) if problem.damp else problem)._replace(
            atols=None, is_prepared=True
        )
        self.settings = settings._replace(
            rtol=0.0, atol=0.0, check_every=None, history=False, callback=None
        )
        self.state = xp.zeros((len(x), self.swept.n), problem.dtype)
        self.restart(x * (problem.damp is None))

    def norms(self, v: Array) -> Array:
        return to_numpy(norm(self.xp.where(self.b == self.b, v, 0)))

    def x(self) -> Array:
        x = self.state[:, : self.problem.n]
        return (x.real if self.bounds else x).copy()

    def restart(self, x: Array) -> None:
        self.state[:, : self.problem.n] = converted(self.clipped(x), self.state.dtype)

    def sweep(self, turn: int, share: float) -> None:
        seeds = self.seeds + np.uint64(turn * 0x9E3779B97F4A7C15 % 2**64)
        seed = (
            Operand(seeds[:1], 0, seeds.dtype)
            if self.swept.seed.is_shared
            else self.swept.per_chain(seeds, seeds.dtype)
        )
        problem = self.swept.with_rows(x0=self.state)._replace(seed=seed)
        settings = self.settings._replace(max_sweeps=share)
        found = _engine.solve(
            problem, settings, module_of(self.state), Monitor(0, False, None)
        ).out.arrays
        self.is_finite &= to_numpy(found["residual"] == found["residual"]) | (turn > 0)
        self.state[...] = found["x"]
        self.restart(self.x())

    def residual_norms(self) -> Array:
        return self.norms(self.b - times(self.xp, self.swept, self.state))
