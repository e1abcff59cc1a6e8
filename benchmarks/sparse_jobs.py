"""Sparse designs, and one large system at a time."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from batches import data_file
from scipy import io, linalg, sparse
from scipy.sparse.linalg import lsmr, lsqr, splu
from timing import Job

import gpukacz
from gpukacz import problems


def _lu(gram: Any) -> Any:
    return splu(gram.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def _refined(A: Any, B: np.ndarray) -> np.ndarray:
    lu, x = _lu(A.T @ A), np.zeros((A.shape[1], len(B)), np.longdouble)
    for _ in range(4):
        x += lu.solve((A.T @ (B.T - A @ x)).astype(float))
    return x.T.astype(float)


def _differences(n: int, order: int) -> Any:
    stencil = np.diff(np.eye(order + 1), order, axis=0)[0]
    return sparse.csr_array(sparse.diags(stencil, range(order + 1), (n - order, n)))


@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def _network_fits(first: Any, second: Any, w: Any, b: Any, n: int) -> Any:
    """Each row is x[second] − x[first], at most three apart. The date -1 is the reference."""
    x = np.zeros((len(b), n))
    for k in numba.prange(len(b)):
        band, y = np.zeros((n + 3, 4)), np.zeros(n + 3)
        for row in range(len(first)):
            i, j, weight = first[row], second[row], w[k, row]
            band[j, 0] += weight
            y[j] += weight * b[k, row]
            if i >= 0:
                band[i, 0] += weight
                band[i, j - i] -= weight
                y[i] -= weight * b[k, row]
        for j in range(n):
            reciprocal = 1 / band[j, 0]
            for d in range(1, 4):
                multiplier = band[j, d] * reciprocal
                for e in range(d, 4):
                    band[j + d, e - d] -= multiplier * band[j, e]
                band[j, d] = multiplier
                y[j + d] -= multiplier * y[j]
            y[j] *= reciprocal
        for j in range(n - 1, -1, -1):
            for d in range(1, 4):
                y[j] -= band[j, d] * y[j + d]
            x[k, j] = y[j]
    return x


def networks() -> Job:
    rng = np.random.default_rng(0)
    first, second = np.array(
        [(i, j) for i in range(-1, 100) for j in range(i + 1, min(i + 4, 100))]
    ).T
    dates = np.eye(101)[:, :100]
    A = sparse.csr_array(dates[second] - dates[first])
    w, b = rng.uniform(0.1, 1, (4000, 297)), rng.standard_normal((4000, 297))
    return Job(
        lambda: gpukacz.lstsq(A, b, weights=w).x,
        {"a banded Cholesky in Numba": lambda: _network_fits(first, second, w, b, 100)},
        [_refined(sparse.diags(w[k] ** 0.5) @ A, w[k, None] ** 0.5 * b[k])[0] for k in range(20)],
    )


def smoothing(count: int, n: int) -> Job:
    rng, L, identity = (
        np.random.default_rng(0),
        _differences(n, 2),
        sparse.identity(n, format="csr"),
    )
    b = np.sin(np.arange(n) / 30) + 0.3 * rng.standard_normal((count, n))
    b[rng.random(b.shape) < 0.1] = np.nan

    def loop() -> np.ndarray:
        gram, band, x = 100 * L.T @ L, np.zeros((3, n)), []
        for d in range(3):
            band[d, : n - d] = gram.diagonal(d)
        for series in b:
            own = band.copy()
            own[0] += (seen := series == series)
            x.append(
                linalg.solveh_banded(own, np.where(seen, series, 0), lower=True, check_finite=False)
            )
        return np.array(x)

    rows = sparse.vstack([sparse.diags(np.isfinite(b[0]) * 1.0), 10 * L]).tocsr()
    return Job(
        lambda: gpukacz.lstsq(identity, b, penalty=L, damp=10, nan_policy="omit").x,
        {"solveh_banded": loop},
        _refined(rows, np.r_[np.nan_to_num(b[0]), np.zeros(n - 2)][None]),
    )


def thin_plate() -> Job:
    rng, same = np.random.default_rng(0), sparse.identity(128)
    slope, bend = _differences(128, 1), _differences(128, 2)
    L = sparse.vstack(
        [sparse.kron(bend, same), 2**0.5 * sparse.kron(slope, slope), sparse.kron(same, bend)]
    ).tocsr()
    A = sparse.identity(128**2, format="csr")[rng.random(128**2) < 0.1]
    b = 1 + rng.standard_normal((64, A.shape[0]))
    return Job(
        lambda: gpukacz.lstsq(A, b, penalty=L, damp=1).x,
        {"splu": lambda: _lu(A.T @ A + L.T @ L).solve(A.T @ b.T).T},
        _refined(sparse.vstack([A, L]).tocsr(), np.c_[b[:2], np.zeros((2, L.shape[0]))]),
    )


def well() -> Job:
    """200 frames, one after another."""
    A = sparse.csr_array(io.mmread(data_file("well1850.mtx.gz")))
    B, At = np.random.default_rng(0).standard_normal((200, 1850)), A.T.tocsr()
    prepared, lu = gpukacz.prepare(A), _lu(A.T @ A)
    return Job(
        lambda: [gpukacz.lstsq(prepared, b).x for b in B],
        {"a kept splu": lambda: [lu.solve(At @ b) for b in B]},
        _refined(A, B),
    )


def fixed_effects(moving: float) -> Job:
    """Ten years of 100,000 workers at 5,000 firms. A ring of movers connects all firms."""
    rng, workers, firms = np.random.default_rng(0), 100_000, 5000
    worker, home = np.arange(10 * workers) // 10, np.arange(10 * workers) // 10 % firms
    firm = np.where(rng.random(len(home)) < moving, rng.integers(firms, size=len(home)), home)
    firm[: 10 * firms : 10] = (np.arange(firms) + 1) % firms
    columns = np.c_[worker, workers + firm].ravel()
    A = sparse.csr_array((np.ones(len(columns)), columns, np.arange(0, len(columns) + 1, 2)))
    b = A @ rng.standard_normal(workers + firms) + rng.standard_normal(len(worker))
    null = np.r_[np.ones(workers), -np.ones(firms)] / (workers + firms) ** 0.5

    def scaled(tolerance: float) -> np.ndarray:
        units = A.sum(axis=0) ** -0.5
        x = units * lsqr(A @ sparse.diags(units), b, atol=tolerance, btol=0, iter_lim=10**5)[0]
        return x - null * (null @ x)

    return Job(
        lambda: (
            gpukacz.lstsq(A, b, rtol=1e-12 if moving > 0.1 else None, undetermined="least-norm").x
        ),
        {},
        scaled(1e-15),
        1e-6,
        {"lsqr with scaled columns": lambda: scaled(1e-10 if moving > 0.1 else 1e-12)},
    )


def damped_ct(count: int) -> Job:
    A, rng = (
        sparse.csr_array(problems.parallel_beam(128, 180)).astype(float),
        np.random.default_rng(0),
    )
    B = (A @ rng.random((128**2, count))).T
    B += 0.01 * B.std() * rng.standard_normal(B.shape)

    def cgls() -> np.ndarray:
        At, r = A.T.tocsr(), B.T.copy()
        p = s = At @ r
        x, gamma = 0 * p, np.einsum("ij,ij->j", s, s)
        while (gamma > 1e-6 * np.einsum("ij,ij->j", r, r)).any():
            q = A @ p
            alpha = gamma / (np.einsum("ij,ij->j", q, q) + 100 * np.einsum("ij,ij->j", p, p))
            x, r = x + alpha * p, r - alpha * q
            s, before = At @ r - 100 * x, gamma
            gamma = np.einsum("ij,ij->j", s, s)
            p = s + gamma / before * p
        return x.T

    peer = (
        {"lsqr": lambda: lsqr(A, B[0], 10, atol=1e-6, btol=0)[0]}
        if count == 1
        else {"blocked CGLS": cgls}
    )
    return Job(
        lambda: gpukacz.lstsq(A, B, damp=10, rtol=1e-7).x,
        peer if count == 1 else {},
        lsqr(A, B[0], 10, atol=1e-14, btol=0)[0],
        1e-4,
        {} if count == 1 else peer,
    )


def one_dense() -> Job:
    A, b, _ = problems.gaussian(20_000, 2000, noise=0.1)
    peers = {
        "Cholesky": lambda: linalg.cho_solve(
            (np.linalg.cholesky(A.T @ A).T, False), b @ A, check_finite=False
        ),
        "lsmr": lambda: lsmr(A, b, atol=1e-12, btol=0)[0],
    }
    return Job(lambda: gpukacz.lstsq(A, b).x, peers, lsmr(A, b, atol=1e-16, btol=0)[0])


JOBS: dict[str, Callable[[], Job]] = {
    "networks": networks,
    "smooth-200x365": functools.partial(smoothing, 200, 365),
    "smooth-2000": functools.partial(smoothing, 1, 2000),
    "smooth-20000": functools.partial(smoothing, 1, 20_000),
    "thin-plate": thin_plate,
    "well1850": well,
    "effects-mixed": functools.partial(fixed_effects, 0.5),
    "effects-few-movers": functools.partial(fixed_effects, 0.0005),
    "ct-1": functools.partial(damped_ct, 1),
    "ct-64": functools.partial(damped_ct, 64),
    "dense-large": one_dense,
}
