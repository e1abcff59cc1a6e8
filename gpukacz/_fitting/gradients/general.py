"""The derivatives of any fit, whatever its options, rank and condition.

Let M be [√W A; damp L] on the free columns, and r the residual of M x = [√W b; 0].
At constant rank, with v = M⁺ᴴg, z = M⁺v and h = g − Mᴴv,

    ⟨g, dx⟩ = ⟨v, d[√W b; 0] − dM x⟩ + ⟨r, dM z⟩ + ⟨M⁺ᴴ(x − x0), dM h⟩ + ⟨h, dx0⟩.

r vanishes for a consistent system, and h for a unique answer. With constraints, z is confined to
C z = 0, and their multipliers give the rest. The solves are calls of `lstsq` in double.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from ..._arrays import Array, module_of
from ..._errors import ConvergenceError
from ..._matrices import BatchedCSR
from ..._numbers import norm, peak
from ..._problem import checked
from ..._problem.call import Arrays, Settings
from ..._result import Status, failure_report
from ..call import run
from .matrices import Dense, Matrix, Solution, as_matrix, diagonal, joined


def _wide(v: Array) -> Array:
    return v.astype(np.promote_types(v.dtype, np.float64))


def _unless_noise(v: Array, scale: Array, tolerance: float) -> Array:
    """v, or 0 in the chains where it is only the error of a solve."""
    size = scale.shape[-1] ** 0.5 * tolerance * peak(scale, -1)
    return module_of(v).where(norm(v, keepdims=True) <= size, 0, v)


def _moved(xp: Any, given: Arrays) -> Arrays:
    def move(v: Any) -> Any:
        if isinstance(v, BatchedCSR):
            return dataclasses.replace(v, data=move(v.data))
        return xp.asarray(v) if isinstance(v, (np.ndarray, np.generic)) else v

    return Arrays(*map(move, given))


def _as_penalty(penalty: Any) -> Matrix:
    is_diagonal = not isinstance(penalty, BatchedCSR) and penalty.ndim == 1
    return diagonal(penalty) if is_diagonal else as_matrix(penalty)


class Derivative:
    def __init__(self, given: Arrays, settings: Settings, found: Solution, used: Array) -> None:
        """It works where `found` is: on the host, or on a GPU."""
        self.xp = module_of(found.x)
        given = _moved(self.xp, given)
        single = found.x.dtype.char in "fF"
        n, eps = found.x.shape[-1], float(np.finfo(found.x.dtype).eps)
        self.given, self.settings, self.rank = given, settings, found.rank[..., None]
        self.rcond = 4 * n**0.5 * eps if settings.rcond is None else settings.rcond
        self.tolerance = 2e-5 if single else 2e-10  # twice lstsq's default
        self.used = used[..., None]
        self.x, self.is_unique = (
            self.xp.where(self.used, _wide(found.x), 0),
            (self.rank == n) | ~self.used,
        )

        a, b = as_matrix(given.a), _wide(given.b)
        self.w = self.xp.ones(1) if given.weights is None else _wide(given.weights)
        if settings.nan_policy == "omit" and ((b != b).any() or (a.values != a.values).any()):
            gaps = a._replace(values=(a.values != a.values) * 1.0).times(self.xp.ones(n)) > 0
            self.counts = ~(gaps | (b != b))
        else:
            self.counts = self.xp.ones(1, bool)
        self.w = self.w * self.counts
        self.a = a._replace(values=self.xp.nan_to_num(_wide(a.values), posinf=0, neginf=0))
        self.b = self.xp.nan_to_num(b, posinf=0, neginf=0)
        self.damp = self.xp.zeros(1) if given.damp is None else _wide(given.damp)[..., None]
        self.l = _as_penalty(self.xp.ones(n) if given.penalty is None else given.penalty)
        self.c = (
            None if given.c is None else Dense(_wide(checked.constraints(given.c, given.d, n)[0]))
        )

        self.at_bound = {
            name: found.x == self.xp.asarray(checked.bound(side, bound, n, found.x.dtype))
            for side, (name, bound) in enumerate((("lo", given.lo), ("hi", given.hi)))
            if bound is not None
        }
        self.free = self.xp.ones(1, bool)
        for reached in self.at_bound.values():
            self.free = self.free & ~reached
        if self.at_bound and any(
            v is not None and v.values.dtype.kind == "c"
            for v in (self.a, self.l, self.c, Dense(self.b))
        ):
            raise TypeError(
                "there is no gradient through bounds on complex data; pass [Re; Im] as real rows"
            )

    def solve(self, matrix: Matrix, rhs: Array, **more: Any) -> Array:
        own = Settings(
            None,
            True,
            backend=self.settings.backend,
            threads=self.settings.threads,
            rcond=self.rcond,
        )
        result = run(Arrays(matrix.argument(), rhs, **more), own._replace(on_failure="ignore"))
        if report := failure_report(result, True, (Status.NONFINITE_INPUT,)):
            raise ConvergenceError(f"in the derivative, {report}", result)
        # A gradient that has overflowed must stay visible to a loss scaler.
        return self.xp.where(self.xp.isfinite(rhs).all(axis=-1, keepdims=True), result.x, np.nan)

    def x0(self) -> Array:
        return self.xp.zeros(1) if self.given.x0 is None else self.given.x0

    def is_wide_ridge(self) -> bool:
        (m, n), given = self.a.shape, self.given
        is_plain = all(v is None for v in (given.weights, given.penalty, self.c))
        return bool(
            m < n and is_plain and self.damp.any() and self.counts.all() and not self.at_bound
        )

    def wide_ridge(self) -> tuple[Matrix, Array, Array]:
        """F = [A, damp I] stays well conditioned as damp tends to 0, and F [x; s] = b.

        Returns Fᴴ, the u with Fᴴu = [x; s], and the residual of that system.
        """
        damped, r = self.damp > 0, self.b - self.a.times(self.x)
        flipped = self.a.adjoint().above(diagonal(self.damp * self.xp.ones(self.a.shape[0])))
        s = self.xp.where(damped, r / self.xp.where(damped, self.damp, 1), 0)
        u = self.solve(flipped, joined(self.x - self.xp.where(damped, 0, self.x0()), s) * self.used)
        return (
            flipped,
            u,
            self.xp.where(damped | ~self.used, 0, _unless_noise(r, self.b, self.tolerance)),
        )

    def stack(self) -> tuple[Matrix, Array]:
        """[√W A; damp L], and the factors for its columns that give M; 0 for those at a bound."""
        whole = (
            self.a.scaled(self.w**0.5) if self.w.size > 1 or bool((self.w != 1).any()) else self.a
        )
        whole = whole.above(self.l.scaled(self.damp)) if self.damp.any() else whole
        # Where x is unique, unit columns keep a weak one from passing for noise in Mᴴ.
        sizes = whole.column_sizes()
        units = (
            2.0 ** -self.xp.frexp(self.xp.where(sizes > 0, sizes, 1))[1]
            if self.is_unique.all()
            else 1.0
        )
        return whole, self.free * units

    def split(self, matrix: Matrix, units: Array, g: Array) -> tuple[Array, Array]:
        """v and h, with g = Mᴴv + h, and a part of Cᴴ if there are constraints."""
        both = (matrix if self.c is None else matrix.above(self.c.scaled(columns=units))).adjoint()
        v = self.solve(both, g)
        h = self.xp.where(self.is_unique, 0, _unless_noise(g - both.times(v), g, self.tolerance))
        recipe = self.settings.recipe
        picks_least = (
            self.c is None and self.free.all() and (recipe is None or recipe.traits.least_norm)
        )
        if h.any() and not picks_least:
            raise RuntimeError(
                "the answer is not unique, and this method or these constraints do not pick one "
                "that can be differentiated; add damp, or use the default method"
            )
        return v[..., : matrix.shape[0]], h

    def residual(self) -> Array:
        meets_all = (self.rank == self.a.shape[0]) & self.free.all() & (self.c is None)
        is_consistent = (self.damp == 0) & ((not self.settings.least_squares) | meets_all)
        return self.xp.where(self.used & ~is_consistent, self.b - self.a.times(self.x), 0)

    def multipliers(self, units: Array, pull: Array) -> Array:
        assert self.c is not None
        return self.solve(self.c.scaled(columns=units).adjoint(), pull * units)

    def downhill(self, r: Array) -> Array:
        return self.a.adjoint().times(self.w * r) - self.damp**2 * self.l.adjoint().times(
            self.l.times(self.x)
        )

    def forward(self, changes: Arrays, changed: set[str]) -> Array:
        """dx = M⁺(rows + M⁺ᴴ pull) + (I − M⁺M) drift."""
        a, x, w, damp, (m, n) = self.a, self.x, self.w, self.damp, self.a.shape
        changes = _moved(self.xp, changes)

        def change(name: str, shape: tuple[int, ...] = ()) -> Array:
            return _wide(getattr(changes, name)) if name in changed else self.xp.zeros(shape)

        da = as_matrix(changes.a) if "a" in changed else a._replace(values=0 * a.values)
        rows = self.xp.where(w > 0, w**0.5 * (change("b") - da.times(x)), 0) * self.used
        dx0 = self.xp.where(damp > 0, 0, change("x0", (n,)))
        ddamp = change("damp")[..., None]
        if self.is_wide_ridge():
            flipped, u, r = self.wide_ridge()
            drift = joined(da.adjoint().times(u) + dx0, ddamp * u)
            rows = (
                rows - ddamp * damp * u + self.solve(flipped, joined(da.adjoint().times(r), 0 * u))
            )
            return (drift + self.solve(flipped.adjoint(), rows - flipped.adjoint().times(drift)))[
                ..., :n
            ]

        (whole, units), r, lx = self.stack(), self.residual(), self.l.times(x)
        matrix, drift, equality = whole.scaled(columns=units), 0 * x, {}
        pull = da.adjoint().times(w * r) + a.adjoint().times(change("weights") * self.counts * r)
        if damp.any():
            dl = _as_penalty(changes.penalty) if "penalty" in changed else self.l.scaled(0.0)
            rows = joined(rows, -2 * ddamp * lx - damp * dl.times(x))
            pull = pull - damp**2 * dl.adjoint().times(lx)
        held = 0 * x
        for name, reached in reversed(self.at_bound.items()):
            held = self.xp.where(reached, change(name), held)
        if not self.is_unique.all():
            probe = self.xp.asarray(np.random.default_rng(0).standard_normal(n)) * units * self.used
            if self.split(matrix, units, probe)[1].any():
                u = self.solve(matrix.adjoint(), (x - self.x0()) * self.used)[..., :m]
                drift = self.xp.where(self.is_unique, 0, da.adjoint().times(w**0.5 * u) + dx0)
        if self.c is not None:
            of_c, of_d = checked.constraints(changes.c, changes.d, n)
            dc = Dense(of_c * ("c" in changed))
            pull = pull - dc.adjoint().times(self.multipliers(units, self.downhill(r)))
            target = of_d * ("d" in changed) - dc.times(x) - self.c.times(held)
            equality = dict(c=self.c.scaled(columns=units).values, d=target * self.used)
        if pull.any():
            both = matrix.above(Dense(equality["c"])) if equality else matrix
            rows = rows + self.solve(both.adjoint(), pull * units)[..., : matrix.shape[0]]
        start = held + drift
        return start + units * self.solve(matrix, rows - whole.times(start), **equality)

    def backward(self, g: Array, wanted: set[str]) -> dict[str, Array]:
        """The gradients for each chain, but those of matrices for each matrix."""
        a, x, w, damp, c, (m, n), g = (
            self.a,
            self.x,
            self.w,
            self.damp,
            self.c,
            self.a.shape,
            _wide(g),
        )
        if self.is_wide_ridge():
            (flipped, u, r), g = self.wide_ridge(), joined(g, self.xp.zeros(m))
            v = self.solve(flipped, g)
            h = g - flipped.times(v)
            z = self.solve(flipped.adjoint(), v)[..., :n] if r.any() else 0 * x
            return {
                "a": a.outer(u, h[..., :n]) - a.outer(v, x) + a.outer(r, z),
                "b": v,
                "x0": self.xp.where(damp > 0, 0, h[..., :n]),
                "damp": (u.conj() * (h[..., n:] - damp * v)).real.sum(axis=-1),
            }

        whole, units = self.stack()
        matrix, z = whole.scaled(columns=units), None
        v, h = self.split(matrix, units, g * units)
        if c is not None:
            z = self.solve(matrix, v, c=c.scaled(columns=units).values, d=self.xp.zeros(c.shape[0]))
            v = matrix.times(z)
        elif wanted - {"b", "x0"}:
            z = self.solve(matrix, v)
        found = {
            "b": w**0.5 * v[..., :m],
            "x0": self.xp.where(damp > 0, 0, h),
        }
        if z is None:
            return found

        z, lx, r = z * units, self.l.times(x), self.residual()
        az, lz = a.times(z), self.l.times(z)
        found["a"] = a.outer(w * r, z) - a.outer(found["b"], x)
        if h.any():
            found["a"] = found["a"] + a.outer(
                w**0.5 * self.solve(matrix.adjoint(), (x - self.x0()) * self.used)[..., :m], h
            )
        found["weights"] = (az.conj() * r).real * self.counts
        found["damp"] = -2 * (damp * (lz.conj() * lx).real).sum(axis=-1)
        found["penalty"] = -self.l.outer(damp**2 * lx, z) - self.l.outer(damp**2 * lz, x)
        pull = g - whole.adjoint().times(v)  # what the constraints and the bounds take up
        if c is not None:
            found["d"] = self.multipliers(units, pull)
            found["c"] = -c.outer(found["d"], x) - c.outer(
                self.multipliers(units, self.downhill(r)), z
            )
            pull = pull - c.adjoint().times(found["d"])
        for name, reached in self.at_bound.items():
            found[name], pull = self.xp.where(reached, pull, 0), self.xp.where(reached, 0, pull)
        return found
