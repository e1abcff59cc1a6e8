"""The gradient of ⟨g, x⟩ with respect to the inputs, for PyTorch and JAX. It works on the host.

Let M be [√W A; damp L] on the free columns, and r the residual of M x = [√W b; 0].
At constant rank, with v = M⁺ᴴg, z = M⁺v and h = g − Mᴴv,

    ⟨g, dx⟩ = ⟨v, d[√W b; 0] − dM x⟩ + ⟨r, dM z⟩ + ⟨M⁺ᴴ(x − x0), dM h⟩ + ⟨h, dx0⟩.

r vanishes for a consistent system, and h for a unique answer. With constraints, z is confined to
C z = 0, and their multipliers give the rest. The solves are calls of `lstsq` in double.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array
from ..._errors import ConvergenceError
from ..._matrices import BatchedCSR
from ..._problem import checked
from ..._problem.call import INPUTS, Arrays, Settings
from ..._result import Status, failure_report
from ..call import run
from .matrices import Dense, Matrix, as_matrix, diagonal, joined, summed_to

DIFFERENTIABLE = tuple(name for name, kind in INPUTS.items() if kind.has_gradient)


class Solution(NamedTuple):
    x: Array
    status: Array
    rank: Array


def check_differentiable(arrays: Arrays, settings: Settings) -> None:
    if settings.chooses_damp:
        raise TypeError("there is no gradient through a chosen damping; pass Result.damp as damp")
    if settings.recipe is not None and not settings.recipe.traits.uses_every_row:
        raise TypeError(f"there is no gradient through method {settings.recipe.name!r}")
    if not settings.least_squares and (arrays.lo is not None or arrays.hi is not None):
        raise TypeError(
            "there is no gradient through bounds in solve; use lstsq, or detach the inputs"
        )


def _wide(v: Array) -> Array:
    return v.astype(np.promote_types(v.dtype, np.float64))


def _unless_noise(v: Array, scale: Array, tolerance: float) -> Array:
    """v, or 0 in the chains where it is only the error of a solve."""
    size = tolerance * np.abs(scale).max(axis=-1, keepdims=True, initial=0)
    return np.where(
        np.linalg.norm(v, axis=-1, keepdims=True) <= scale.shape[-1] ** 0.5 * size, 0, v
    )


class _Derivative:
    def __init__(self, given: Arrays, settings: Settings, found: Solution, g: Array) -> None:
        single = found.x.dtype.char in "fF"
        n, eps = g.shape[-1], float(np.finfo(found.x.dtype).eps)
        self.given, self.settings, self.rank = given, settings, found.rank[..., None]
        self.rcond = 4 * n**0.5 * eps if settings.rcond is None else settings.rcond
        self.tolerance = 2e-5 if single else 2e-10  # twice lstsq's default
        self.used = (g != 0).any(axis=-1, keepdims=True)  # a chain that is masked out may hold NaN
        self.x, self.g = np.where(self.used, _wide(found.x), 0), _wide(g)

        a, b = as_matrix(given.a), _wide(given.b)
        self.w = np.ones(1) if given.weights is None else _wide(given.weights)
        if settings.nan_policy == "omit" and (np.isnan(b).any() or np.isnan(a.values).any()):
            gaps = a._replace(values=np.isnan(a.values) * 1.0).times(np.ones(n)) > 0
            self.counts = ~(gaps | np.isnan(b))
        else:
            self.counts = np.ones(1, bool)
        self.w = self.w * self.counts
        self.a = a._replace(values=np.nan_to_num(_wide(a.values), posinf=0, neginf=0))
        self.b = np.nan_to_num(b, posinf=0, neginf=0)
        self.damp = np.zeros(1) if given.damp is None else _wide(given.damp)[..., None]
        self.l: Matrix = diagonal(np.ones(n))
        if given.penalty is not None:
            is_diagonal = not isinstance(given.penalty, BatchedCSR) and given.penalty.ndim == 1
            self.l = diagonal(given.penalty) if is_diagonal else as_matrix(given.penalty)
        self.c = (
            None if given.c is None else Dense(_wide(checked.constraints(given.c, given.d, n)[0]))
        )

        self.at_bound = {
            name: found.x == checked.bound(side, bound, n, found.x.dtype)
            for side, (name, bound) in enumerate((("lo", given.lo), ("hi", given.hi)))
            if bound is not None
        }
        self.free = (
            ~np.logical_or.reduce([*self.at_bound.values()]) if self.at_bound else np.ones(1, bool)
        )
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
            raise ConvergenceError(f"in the backward pass, {report}", result)
        # A gradient that has overflowed must stay visible to a loss scaler.
        return np.where(np.isfinite(rhs).all(axis=-1, keepdims=True), result.x, np.nan)

    def of_wide_damped(self) -> dict[str, Array]:
        """By way of [A, damp I] [x; s] = b, which stays well conditioned as damp tends to 0."""
        (m, n), x, damped = self.a.shape, self.x, self.damp > 0
        flipped = self.a.adjoint().above(diagonal(self.damp * np.ones(m)))
        g, r = joined(self.g, np.zeros(m)), self.b - self.a.times(x)
        v = self.solve(flipped, g)
        h = g - flipped.times(v)
        x0 = np.where(damped, 0, self.x0())
        u = self.solve(
            flipped,
            joined(x - x0, np.where(damped, r / np.where(damped, self.damp, 1), 0)) * self.used,
        )
        r = np.where(damped | ~self.used, 0, _unless_noise(r, self.b, self.tolerance))
        z = self.solve(flipped.adjoint(), v)[..., :n] if r.any() else 0 * x
        return {
            "a": self.a.outer(u, h[..., :n]) - self.a.outer(v, x) + self.a.outer(r, z),
            "b": v,
            "x0": np.where(damped, 0, h[..., :n]),
            "damp": (u.conj() * (h[..., n:] - self.damp * v)).real.sum(axis=-1),
        }

    def x0(self) -> Array:
        return (
            np.zeros(1)
            if self.given.x0 is None
            else np.where(self.b.any(axis=-1, keepdims=True), self.given.x0, 0)
        )

    def of_all(self, wanted: set[str]) -> dict[str, Array]:
        a, x, w, damp, c, free = self.a, self.x, self.w, self.damp, self.c, self.free
        (m, n), is_damped = a.shape, bool(damp.any())
        if (
            is_damped
            and m < n
            and all(v is None for v in (self.given.weights, self.given.penalty, c))
            and not self.at_bound
            and self.counts.all()
        ):
            return self.of_wide_damped()
        weighted = a.scaled(w**0.5) if w.size > 1 or w.item() != 1 else a
        whole = weighted.above(self.l.scaled(damp)) if is_damped else weighted
        # Where x is unique, unit columns keep a weak one from passing for noise in Mᴴ.
        is_unique = (self.rank == n) | ~self.used
        sizes = whole.column_sizes()
        units = free * (
            2.0 ** -np.frexp(np.where(sizes > 0, sizes, 1))[1] if is_unique.all() else 1.0
        )
        matrix, g = whole.scaled(columns=units), self.g * units

        h, z, multipliers = 0 * g, None, {}
        if c is None:
            v = self.solve(matrix.adjoint(), g)
            h = np.where(
                is_unique, 0, _unless_noise(g - matrix.adjoint().times(v), g, self.tolerance)
            )
            if wanted - {"b", "x0"}:
                z = self.solve(matrix, v)
        else:
            both, flipped = (
                matrix.above(c.scaled(columns=units)).adjoint(),
                c.scaled(columns=units).adjoint(),
            )
            v = self.solve(both, g)
            h = np.where(is_unique, 0, _unless_noise(g - both.times(v), g, self.tolerance))
            z = self.solve(
                matrix,
                v[..., : matrix.shape[0]],
                c=flipped.adjoint().values,
                d=np.zeros(c.shape[0]),
            )
            v = matrix.times(z)
        recipe = self.settings.recipe
        if h.any() and (
            c is not None or not free.all() or (recipe is not None and not recipe.traits.least_norm)
        ):
            raise RuntimeError(
                "the answer is not unique, and this method or these constraints do not pick one "
                "that can be differentiated; add damp, or use the default method"
            )
        found = {
            "b": w**0.5 * v[..., :m],
            "x0": np.where(damp > 0, 0, h) * self.b.any(axis=-1, keepdims=True),
        }
        if z is None:
            return found

        z, lx = z * units, self.l.times(x)
        is_consistent = (damp == 0) & (
            (not self.settings.least_squares) | ((self.rank == m) & free.all() & (c is None))
        )
        r = np.where(self.used & ~is_consistent, self.b - a.times(x), 0)
        az, lz = a.times(z), self.l.times(z)
        found["a"] = a.outer(w * r, z) - a.outer(found["b"], x)
        if h.any():
            found["a"] = found["a"] + a.outer(
                w**0.5 * self.solve(matrix.adjoint(), (x - self.x0()) * self.used)[..., :m], h
            )
        found["weights"] = (az.conj() * r).real * self.counts
        found["damp"] = -2 * (damp * (lz.conj() * lx).real).sum(axis=-1)
        found["penalty"] = -self.l.outer(damp**2 * lx, z) - self.l.outer(damp**2 * lz, x)
        pull = self.g - whole.adjoint().times(v)  # what the constraints and the bounds take up
        if c is not None:
            downhill = a.adjoint().times(w * r) - damp**2 * self.l.adjoint().times(lx)
            multipliers = {
                k: self.solve(flipped, rhs * units) for k, rhs in (("g", pull), ("x", downhill))
            }
            found["d"] = multipliers["g"]
            found["c"] = -c.outer(multipliers["g"], x) - c.outer(multipliers["x"], z)
            pull = pull - c.adjoint().times(multipliers["g"])
        for name, reached in self.at_bound.items():
            found[name], pull = np.where(reached, pull, 0), np.where(reached, 0, pull)
        return found


def gradients(
    given: Arrays, settings: Settings, found: Solution, g: Array, wanted: set[str]
) -> dict[str, Array]:
    """Each wanted input's gradient, in its own shape and type, by PyTorch's complex convention.

    The arrays are NumPy's, and a sparse matrix is a BatchedCSR of them.
    """
    check_differentiable(given, settings)
    if count := int(((found.status != 0) & (g != 0).any(axis=-1)).sum()):
        raise ConvergenceError(
            f"{count} chains did not converge, so x has no gradient there; "
            "leave them out of the loss with Result.converged"
        )
    with np.errstate(all="ignore"):
        terms = (
            _Derivative(given, settings, found, g).of_all(wanted)
            if g.size and given.b.shape[-1]
            else {}
        )
    out = {}
    for name in wanted:
        like = getattr(given, name)
        like = like.data if isinstance(like, BatchedCSR) else like
        term = np.asarray(terms.get(name, 0))
        if name == "d" and name in terms and given.c.ndim == 1 and like.shape[-1:] != (1,):
            term = term[..., 0]  # one constraint, whose d came without that axis
        term = summed_to(like.shape, term if like.dtype.kind == "c" else term.real)
        out[name] = term.astype(like.dtype, order="C")
    return out
