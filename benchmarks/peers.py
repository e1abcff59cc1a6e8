"""The best that a skilled user would write for each kind of batch."""

from __future__ import annotations

from typing import Any

import numba
import numpy as np
import torch
from scipy.optimize import nnls
from scipy.sparse.linalg import lsqr
from timing import Calls


@numba.njit(fastmath=True, inline="always")
def _solve_normal_equations(a: Any, b: Any, gram: Any, x: Any) -> None:
    rows, n = a.shape
    if n > 12:  # from here on BLAS is faster than loops
        np.dot(a.T, a, gram)
        np.dot(b, a, x)
    else:
        gram[:], x[:] = 0, 0
        for i in range(rows):
            for j in range(n):
                x[j] += a[i, j] * b[i]
                for k in range(j + 1):
                    gram[j, k] += a[i, j] * a[i, k]
    if n > 96:
        gram[:] = np.linalg.cholesky(gram)
    for j in range(n):
        for k in range(j + 1 if n <= 96 else 0):
            rest = gram[j, k]
            for i in range(k):
                rest -= gram[j, i] * gram[k, i]
            gram[j, k] = np.sqrt(rest) if j == k else rest / gram[k, k]
        rest = x[j]
        for k in range(j):
            rest -= gram[j, k] * x[k]
        x[j] = rest / gram[j, j]
    for j in range(n - 1, -1, -1):
        x[j] /= gram[j, j]
        for k in range(j):
            x[k] -= gram[j, k] * x[j]


@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def numba_cholesky(A: Any, b: Any, parts: int) -> Any:
    count, _, n = A.shape
    x = np.empty((count, n), A.dtype)
    for part in numba.prange(parts):
        gram = np.empty((n, n), A.dtype)
        for k in range(part * count // parts, (part + 1) * count // parts):
            _solve_normal_equations(A[k], b[k], gram, x[k])
    return x


@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def numba_sampled(A: Any, b: Any, parts: int) -> tuple[Any, Any]:
    """For consistent data: the normal equations of 2n rows, and the residual of all."""
    count, m, n = A.shape
    x, residual = np.empty((count, n), A.dtype), np.empty(count)
    rows = np.linspace(0, m - 1, 2 * n).astype(np.int64)
    for part in numba.prange(parts):
        gram = np.empty((n, n), A.dtype)
        for k in range(part * count // parts, (part + 1) * count // parts):
            _solve_normal_equations(A[k][rows], b[k][rows], gram, x[k])
            r = b[k] - A[k] @ x[k]
            residual[k] = np.sqrt((r @ r) / (b[k] @ b[k]))
    return x, residual


def torch_peers(A: Any, b: Any, where: str) -> Calls:
    A, b = torch.from_numpy(A).to(where), torch.from_numpy(b).to(where)[..., None]

    def cholesky() -> Any:
        factor = torch.linalg.cholesky_ex(A.mT @ A)[0]
        return torch.cholesky_solve((b.mT @ A).mT, factor)[..., 0].cpu()

    return {
        f"torch gels, {where}": lambda: torch.linalg.lstsq(A, b, driver="gels")[0][..., 0].cpu(),
        f"torch normal eq., {where}": lambda: torch.linalg.solve(A.mT @ A, (b.mT @ A)[:, 0]).cpu(),
        f"torch Cholesky, {where}": cholesky,
    }


def for_own_matrices(A: Any, b: Any, noisy: bool, threads: int) -> Calls:
    from threadpoolctl import ThreadpoolController

    blas, At, (count, m, n) = ThreadpoolController(), A.swapaxes(1, 2), A.shape
    tolerance = 1e-5 if A.dtype == np.float32 else 1e-7

    def compiled(loop: Any) -> Any:
        with blas.limit(limits=1, user_api="blas"):  # Numba's own threads call it
            return loop(A, b, threads)

    calls = torch_peers(A, b, "cpu") | {
        "numpy normal eq.": lambda: np.linalg.solve(At @ A, At @ b[..., None])[..., 0],
        "numba Cholesky": lambda: compiled(numba_cholesky),
    }
    if not noisy and m > 2 * n:
        calls["numba, 2n rows"] = lambda: compiled(numba_sampled)[0]
    if count <= 1024:  # a Python loop over more would take minutes
        calls["scipy lsqr loop"] = lambda: [
            lsqr(matrix, rhs, atol=tolerance * noisy, btol=tolerance)[0]
            for matrix, rhs in zip(A, b, strict=True)
        ]
    return calls


def for_one_matrix(A: Any, b: Any, non_negative: bool) -> Calls:
    if non_negative:
        return {"scipy nnls loop": lambda: [nnls(A, rhs)[0] for rhs in b]}
    return {"pinv and a product": lambda: b @ np.linalg.pinv(A).T}
