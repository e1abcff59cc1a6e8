"""Many series against one design: regression for each pixel, ridge, outliers and gradients."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from batches import jasper, refined, years
from timing import Job

import gpukacz
from gpukacz import problems

CHECKED = 200  # chains with a reference


def in_chunks(
    fit: Callable[[np.ndarray], Any], Y: np.ndarray, n: int, size: int, dtype: Any
) -> Any:
    """Y has time first."""
    x = np.empty((n, Y.shape[1]), dtype)
    for k in range(0, Y.shape[1], size):
        x[:, k : k + size] = fit(Y[:, k : k + size])
    return x.T


def seasonal(m: int, n: int) -> np.ndarray:
    """An offset, a trend and harmonics."""
    t = np.linspace(0, 5, m)
    waves = [f(2 * np.pi * k * t) for k in range(1, n) for f in (np.sin, np.cos)]
    return np.column_stack([np.ones(m), t, *waves][:n])


def voxels() -> Job:
    rng = np.random.default_rng(0)
    A = np.float32(np.c_[np.ones(300), rng.standard_normal((300, 39)).cumsum(axis=0) / 10])
    Y = A @ rng.standard_normal((40, 200_000), "f") + rng.standard_normal((300, 200_000), "f")

    def peer() -> np.ndarray:
        inverse, errors = np.linalg.pinv(A), []
        spread = np.linalg.norm(inverse, axis=1)[:, None] / 260**0.5

        def fit(part: np.ndarray) -> np.ndarray:
            r = A @ (x := inverse @ part)
            r -= part
            errors.append(spread * np.einsum("ij,ij->j", r, r) ** 0.5)
            return x

        return in_chunks(fit, Y, 40, 1024, "f")

    return Job(
        lambda: gpukacz.lstsq(A, Y.T, uncertainty="stderr").x,
        {"pinv and products": peer},
        refined(A, Y.T[:CHECKED]),
        1e-4,
    )


def stack() -> Job:
    A, Y = (
        np.float32(seasonal(100, 6)),
        np.random.default_rng(0).integers(900, 1100, (100, 1024**2), "u2"),
    )
    inverse = np.linalg.pinv(A)
    return Job(
        lambda: gpukacz.lstsq(A, Y.T).x,
        {
            "pinv and a product": lambda: in_chunks(
                lambda v: inverse @ v.astype("f"), Y, 6, 2048, "f"
            )
        },
        refined(A, Y.T[:CHECKED]),
        1e-4,
    )


def plain(make: Callable[[], tuple[np.ndarray, np.ndarray]]) -> Job:
    A, b = make()
    return Job(
        lambda: gpukacz.lstsq(A, b).x,
        {"pinv and a product": lambda: b @ np.linalg.pinv(A).T},
        refined(A, b[:CHECKED]),
    )


def gappy() -> Job:
    import xarray as xr

    rng, t = np.random.default_rng(0), np.linspace(-1, 1, 240)
    A, cube = np.vander(t, 3), rng.standard_normal((240, 300, 300)) + 5 * t[:, None, None]
    cube[rng.random(cube.shape) < 0.1] = np.nan
    cube[:, 210:] = np.nan
    Y, pairs = cube.reshape(240, -1), (A[:, :, None] * A[:, None]).reshape(240, 9)

    def masked(part: np.ndarray) -> np.ndarray:
        seen, x = part == part, np.zeros((part.shape[1], 3))
        gram, right = (seen.T @ pairs).reshape(-1, 3, 3), np.where(seen, part, 0).T @ A
        some = gram[:, 2, 2] > 2
        x[some] = np.linalg.solve(gram[some], right[some, :, None])[..., 0]
        return x.T

    labelled = xr.DataArray(cube[:, 189:219], {"t": t}, ("t", "y", "x"))
    exact = [np.linalg.lstsq(A[v == v], v[v == v])[0] for v in Y.T[:CHECKED]]
    options: dict[str, Any] = dict(nan_policy="omit", undetermined="nan")
    return Job(
        lambda: gpukacz.lstsq(A, np.moveaxis(cube, 0, -1), **options).x,
        {"masked normal equations": lambda: in_chunks(masked, Y, 3, 512, float)},
        np.array(exact),
        slow_peers={"xarray's polyfit": lambda: labelled.polyfit("t", 2) and None},
        shares={"xarray's polyfit": 10},
    )


def ridge(kind: str) -> Job:
    rng = np.random.default_rng(0)
    A = rng.standard_normal((3000, 1000), "f") * np.geomspace(1, 0.1, 1000, dtype="f")
    B = rng.standard_normal((10_000, 1000), "f") @ A.T / 20
    B += rng.standard_normal(B.shape, "f")
    grid = np.geomspace(1, 1000, 20, dtype="f")
    damp: Any = {"one": 20.0, "each": rng.uniform(5, 50, len(B)), "gcv": "gcv"}[kind]

    def peer() -> np.ndarray | None:
        squares, V = np.linalg.eigh(A.T @ A)
        if kind == "one":
            return B @ (A @ (V / (squares + damp**2) @ V.T))
        c, own = B @ (A @ V), damp
        if kind == "gcv":
            kept = squares / (squares + grid[:, None] ** 2)
            rest = np.einsum("ij,ij->i", B, B)[:, None] - c**2 @ (kept * (2 - kept) / squares).T
            own = grid[(rest / (3000 - kept.sum(axis=1)) ** 2).argmin(axis=1)]
        c /= squares + np.float32(own)[:, None] ** 2
        x = c @ V.T
        return None if kind == "gcv" else x

    def ridge_cv() -> None:
        from sklearn.linear_model import RidgeCV

        RidgeCV(grid**2, fit_intercept=False, alpha_per_target=True).fit(A, B.T)

    chosen = gpukacz.lstsq(A, B, damp=damp).damp if kind == "gcv" else damp + np.zeros(len(B))
    U, s, Vh = np.linalg.svd(A.astype(float), full_matrices=False)
    return Job(
        lambda: gpukacz.lstsq(A, B, damp=damp).x,
        {"eigh and products": peer},
        (B[:CHECKED] @ U * s / (s**2 + chosen[:CHECKED, None] ** 2)) @ Vh,
        1e-4,
        {"RidgeCV": ridge_cv} if kind == "gcv" else {},
    )


def square(n: int, count: int) -> Job:
    """Each matrix has n right-hand sides."""
    rng = np.random.default_rng(0)
    A, B = rng.standard_normal((2, count, n, n))
    return Job(
        lambda: gpukacz.solve(A[:, None], B).x,
        {"np.linalg.solve": lambda: np.linalg.solve(A, B.swapaxes(1, 2)).swapaxes(1, 2)},
        refined(A[0], B[0]),
    )


def huber() -> Job:
    import statsmodels.api as sm

    rng = np.random.default_rng(0)
    A = np.c_[np.ones(65), rng.standard_normal((65, 6))]
    B = rng.standard_normal((10_000, 7)) @ A.T + 0.1 * rng.standard_normal((10_000, 65))
    B += 3 * (rng.random(B.shape) < 0.05)
    pairs = (A[:, :, None] * A[:, None]).reshape(65, 49)

    def reweighted(part: np.ndarray) -> np.ndarray:
        b = np.ascontiguousarray(part.T)
        x, left = b @ np.linalg.pinv(A).T, np.arange(len(b))
        while len(left):
            r = np.abs(b - x[left] @ A.T)
            limit = 1.345 / 0.6744897501960817 * np.sort(r, axis=1)[:, 32, None]
            w = limit / np.maximum(r, limit)
            new = np.linalg.solve((w @ pairs).reshape(-1, 7, 7), (w * b @ A)[..., None])[..., 0]
            moves = np.linalg.norm(new - x[left], axis=1) > 1e-10 * np.linalg.norm(new, axis=1)
            x[left], left, b = new, left[moves], b[moves]
        return x.T

    def rlm(**options: Any) -> np.ndarray:
        return np.array([sm.RLM(b, A).fit(**options).params for b in B[:100]])

    return Job(
        lambda: gpukacz.lstsq(A, B, loss="huber").x,
        {"batched reweighting": lambda: in_chunks(reweighted, B.T, 7, 2500, float)},
        rlm(conv="coefs", tol=1e-14, maxiter=500),
        slow_peers={"a loop over RLM": rlm},
        shares={"a loop over RLM": 100},
    )


def backward() -> Job:
    """The answer that is checked is the gradient for A."""
    import torch

    A, b = map(torch.from_numpy, problems.gaussian(64, 8, batch=10_000, noise=0.1, dtype="f")[:2])

    def gradient(fit: Callable[..., Any], A: Any, b: Any) -> np.ndarray:
        inputs = A.detach().requires_grad_(), b.detach().requires_grad_()
        return torch.autograd.grad(fit(*inputs).square().sum(), inputs)[0].flatten(1).numpy()

    def cholesky(A: Any, b: Any) -> Any:
        return torch.cholesky_solve(A.mT @ b[..., None], torch.linalg.cholesky(A.mT @ A))

    return Job(
        lambda: gradient(lambda A, b: gpukacz.lstsq(A, b).x, A, b),
        {"PyTorch's Cholesky": lambda: gradient(cholesky, A, b)},
        gradient(cholesky, A[:CHECKED].double(), b[:CHECKED].double()),
        1e-4,
    )


JOBS: dict[str, Callable[[], Job]] = {
    "voxels": voxels,
    "stack": stack,
    "plain-jasper": functools.partial(plain, jasper),
    "plain-years": functools.partial(plain, years),
    "gaps": gappy,
    **{f"ridge-{kind}": functools.partial(ridge, kind) for kind in ("one", "each", "gcv")},
    "square-32": functools.partial(square, 32, 2000),
    "square-128": functools.partial(square, 128, 100),
    "huber": huber,
    "backward": backward,
}
