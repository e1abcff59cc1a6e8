"""Fits with bounds, constraints or lost rank."""

from __future__ import annotations

import functools
from typing import Any

import numba
import numpy as np
from batches import Shared, jasper, t2_slice
from scipy.optimize import brentq, nnls
from timing import Job

import gpukacz
from gpukacz import problems

CHECKED = 1000  # chains with a reference


@numba.njit(fastmath=True, error_model="numpy")
def _factor_from(first: int, k: int, gram: Any, ridge: float, free: Any, factor: Any) -> bool:
    for i in range(first, k):
        for j in range(i + 1):
            rest = gram[free[i], free[j]] + ridge * (i == j)
            for e in range(j):
                rest -= factor[i, e] * factor[j, e]
            if i == j and rest <= 1e-14 * gram[free[i], free[i]]:
                return False
            factor[i, j] = np.sqrt(rest) if i == j else rest / factor[j, j]
    return True


@numba.njit(fastmath=True, error_model="numpy")
def _fast_nnls(
    gram: Any, ridge: float, c: Any, x: Any, free: Any, factor: Any, z: Any, g: Any
) -> None:
    """Bro and de Jong's method from the x given, with a Cholesky factor of the free columns."""
    n, k, tolerance = len(c), 0, 1e-13 * np.abs(c).max()
    for j in range(n):
        if x[j] > 0:
            free[k], k = j, k + 1
    _factor_from(0, k, gram, ridge, free, factor)
    for _ in range(10 * n):
        while k:
            for i in range(k):
                rest = c[free[i]]
                for e in range(i):
                    rest -= factor[i, e] * z[e]
                z[i] = rest / factor[i, i]
            share, stop = 1.0, -1
            for i in range(k - 1, -1, -1):
                z[i] /= factor[i, i]
                for e in range(i):
                    z[e] -= factor[i, e] * z[i]
                if z[i] < 0 and x[free[i]] <= share * (x[free[i]] - z[i]):
                    share, stop = x[free[i]] / (x[free[i]] - z[i]), i
            for i in range(k):
                x[free[i]] += share * (z[i] - x[free[i]])
            if stop < 0:
                break
            x[free[stop]], k = 0, k - 1
            for i in range(stop, k):
                free[i] = free[i + 1]
            _factor_from(stop, k, gram, ridge, free, factor)
        for j in range(n):
            g[j] = c[j]
        for i in range(k):
            row, value = gram[free[i]], x[free[i]]
            for j in range(n):
                g[j] -= value * row[j]
        best, most = -1, tolerance
        for j in range(n):
            if g[j] > most and x[j] == 0:
                best, most = j, g[j]
        free[k] = best
        if best < 0 or not _factor_from(k, k + 1, gram, ridge, free, factor):
            return
        k += 1


@numba.njit(fastmath=True, error_model="numpy")
def _nnls_part(gram: Any, targets: Any, b_squares: Any, levels: Any, x: Any, first: int) -> None:
    """With `levels`, the secant method then finds each ridge, and every fit starts warm."""
    count, n = targets.shape
    free, factor, z, g = (
        np.empty(n + 1, np.int64),
        np.empty((n + 1, n + 1)),
        np.empty(n),
        np.empty(n),
    )
    for k in range(first, min(first + 64, count)):
        c, own = targets[k], x[k]
        _fast_nnls(gram, 0.0, c, own, free, factor, z, g)
        if len(levels) == 0:
            continue
        least, log_ridge = b_squares[k] - c @ own, np.log(1e-4 * gram[0, 0])
        low, high, before, earlier = -np.inf, np.inf, np.nan, np.nan
        for _ in range(60):
            ridge = np.exp(log_ridge)
            _fast_nnls(gram, ridge, c, own, free, factor, z, g)
            squares = b_squares[k] - c @ own - ridge * (own @ own)
            if abs(squares / levels[k] ** 2 - 1) < 2e-7:
                break
            excess = np.log(max(squares - least, 1e-300) / (levels[k] ** 2 - least))
            low, high = (low, log_ridge) if excess > 0 else (log_ridge, high)
            slope = (excess - earlier) / (log_ridge - before) if low > -1e9 and high < 1e9 else 1.0
            before, earlier, log_ridge = (
                log_ridge,
                excess,
                log_ridge - max(-5.0, min(5.0, excess / slope)),
            )
            if not low < log_ridge < high:
                log_ridge = (low + high) / 2


@numba.njit(parallel=True)
def _nnls_loop(gram: Any, targets: Any, b_squares: Any, levels: Any) -> Any:
    x = np.zeros_like(targets)
    for part in numba.prange((len(x) + 63) // 64):
        _nnls_part(gram, targets, b_squares, levels, x, 64 * part)
    return x


def numba_nnls(A: Any, b: Any, levels: Any = ()) -> Any:
    squares = np.einsum("ij,ij->i", b, b) if len(levels) else np.zeros(0)
    return _nnls_loop(A.T @ A, b @ A, squares, np.asarray(levels, float))


def _spams(A: Any, b: Any, on_simplex: bool) -> Any:
    import spams

    columns = np.asfortranarray(b.T), np.asfortranarray(A)
    if on_simplex:
        return spams.decompSimplex(*columns, computeXtX=True).T.toarray()
    return spams.lasso(*columns, lambda1=0, pos=True).T.toarray()


def spectra(count: int) -> tuple[Any, Any]:
    """The scene's four materials, or so many of its own pixels."""
    A, b = jasper()
    return A.astype(float) if count == 4 else b[
        np.random.default_rng(0).choice(len(b), count, False)
    ].T.copy(), b


def echoes() -> tuple[Any, Any]:
    A, b = t2_slice()
    return A, b.astype(float)


def non_negative(data: Any) -> Job:
    A, b = data()
    peers = {"Numba": lambda: numba_nnls(A, b), "SPAMS": lambda: _spams(A, b, False)}
    exact = Shared(lambda: (A, b[:CHECKED]), non_negative=True).build().x
    loop = {"a loop over nnls": lambda: [nnls(A, rhs)[0] for rhs in b[:CHECKED]]}
    return Job(
        lambda: gpukacz.lstsq(A, b, bounds=(0, None)).x,
        peers,
        exact,
        1e-9,
        loop,
        {"a loop over nnls": len(b) / CHECKED},
    )


def simplex(count: int) -> Job:
    A, b = spectra(count)
    heavy = np.vstack([np.full(count, 1e6), A])
    exact = np.array([nnls(heavy, np.append(1e6, rhs))[0] for rhs in b[:CHECKED]])
    options = dict(bounds=(0, None), equality=(np.ones(count), 1))
    return Job(
        lambda: gpukacz.lstsq(A, b, **options).x, {"SPAMS": lambda: _spams(A, b, True)}, exact, 1e-6
    )


def discrepancy() -> Job:
    """Each voxel is damped until its residual is 1.02 times the least."""
    A, b = echoes()
    levels = 1.02 * np.linalg.norm(b - gpukacz.lstsq(A, b, bounds=(0, None)).x @ A.T, axis=1)

    def exact(rhs: Any, level: float) -> Any:
        def fit(log_damp: float) -> Any:
            return nnls(np.vstack([A, np.exp(log_damp) * np.eye(40)]), np.pad(rhs, (0, 40)))[0]

        return fit(brentq(lambda v: np.linalg.norm(rhs - A @ fit(v)) - level, -20, 5))

    return Job(
        lambda: gpukacz.lstsq(A, b, bounds=(0, None), damp=gpukacz.Discrepancy(levels)).x,
        {"Numba": lambda: numba_nnls(A, b, levels)},
        np.array(list(map(exact, b[:100], levels))),
        1e-4,
    )


def peaks() -> Job:
    """One dense fit of 300 Gaussian peaks to 3,200 points."""
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 3200)
    A = np.exp(-(((t[:, None] - np.linspace(0, 1, 300)) / 0.008) ** 2))
    b = A @ (rng.random(300) * (rng.random(300) < 0.3)) + rng.normal(0, 0.01, 3200)
    exact = Shared(lambda: (A, b[None]), non_negative=True).build().x
    return Job(
        lambda: gpukacz.lstsq(A, b, bounds=(0, None)).x, {"nnls": lambda: nnls(A, b)[0]}, exact
    )


def changed_fit(change: str, shared: bool, dtype: str = "float32") -> Job:
    """100,000 fits of 64 × 7 with one constraint or a repeated column, beside our own plain fit."""
    A, b, _ = problems.gaussian(64, 7, batch=100_000, dtype=dtype, noise=0.01)
    A = A[0] if shared else A
    other, first = A.copy(), np.broadcast_to(A, (len(b), 64, 7))[:CHECKED].astype(float)
    if change == "equality":
        options = dict(equality=(np.ones(7), 1))
        free = (
            np.linalg.pinv(first[..., :6] - first[..., 6:])
            @ (b[:CHECKED] - first[..., 6])[..., None]
        )
        exact = np.append(free, 1 - free.sum(axis=1, keepdims=True), axis=1)
    else:
        other[..., 6], first[..., 6], options = (
            A[..., 0],
            first[..., 0],
            dict(undetermined="least-norm"),
        )
        exact = np.linalg.pinv(first, 1e-10) @ b[:CHECKED, :, None]
    plain = {"our plain fit": lambda: gpukacz.lstsq(A, b).x is None or None}
    return Job(
        lambda: gpukacz.lstsq(other, b, **options).x,
        plain,
        exact[..., 0],
        1e-4 if dtype == "float32" else 1e-9,
    )


_SIZES = (4, 12, 40, 240)
JOBS = {
    **{
        f"nnls-jasper-{k}": functools.partial(non_negative, functools.partial(spectra, k))
        for k in _SIZES
    },
    "nnls-t2": functools.partial(non_negative, echoes),
    "nnls-t2-discrepancy": discrepancy,
    "nnls-peaks": peaks,
    **{f"simplex-jasper-{k}": functools.partial(simplex, k) for k in _SIZES},
    **{
        f"{change}-{'shared' if shared else 'own'}-{dtype}": functools.partial(
            changed_fit, change, shared, dtype
        )
        for change in ("equality", "deficient")
        for shared in (True, False)
        for dtype in ("float32", "float64")
    },
}
