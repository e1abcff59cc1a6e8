"""How `solve` compares with direct solvers, over aspect ratio and condition number."""

from __future__ import annotations

import argparse
import functools

import numpy as np
import torch
from matplotlib import colors, pyplot
from peers import torch_peers
from timing import race

import gpukacz

ASPECTS, CONDITIONS = (1, 2, 4, 16, 64), (2, 10, 100, 1000, 10000)


@functools.lru_cache(len(ASPECTS))
def singular_vectors(m: int, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of a Gaussian batch, with an x for each system."""
    A, _, x = gpukacz.problems.gaussian(m, n, batch=max(4, 2**22 // (m * n)))
    u, _, vh = np.linalg.svd(A, full_matrices=False)
    return u, vh, x


def speedup(m: int, n: int, condition: float) -> float:
    """The singular values are spread evenly in their logarithm, a hard case for iteration."""
    u, vh, x = singular_vectors(m, n)
    A = (u * np.geomspace(1, 1 / condition, n)) @ vh
    b = (A @ x[..., None])[..., 0]
    calls = {"ours": lambda: gpukacz.solve(A, b, backend="cpu").x, **torch_peers(A, b, "cpu")}
    if m == n:
        calls["LU"] = functools.partial(torch.linalg.solve, *map(torch.from_numpy, (A, b)))
    results = race(calls, 3)
    for name, (_, answer) in results.items():
        residual = b - (A @ np.asarray(answer)[..., None])[..., 0]
        if not np.all(np.linalg.norm(residual, axis=1) <= 1e-7 * np.linalg.norm(b, axis=1)):
            raise SystemExit(f"{name} is wrong at {m} x {n}, condition {condition}")
    ours = results.pop("ours")[0]
    return min(seconds for seconds, _ in results.values()) / ours


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", default="regions.png")
    args = parser.parse_args()
    figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.2), layout="constrained", sharey=True)
    for ax, n in zip(axes, (32, 256), strict=True):
        ratios = np.array([[speedup(k * n, n, c) for k in ASPECTS] for c in CONDITIONS])
        print(f"n = {n}; rows: condition {CONDITIONS}; columns: m / n {ASPECTS}\n{ratios.round(1)}")
        ax.imshow(ratios, cmap="RdBu", norm=colors.LogNorm(1 / 12, 12), aspect="auto")
        for (row, column), ratio in np.ndenumerate(ratios):
            ink = "black" if 1 / 5 < ratio < 5 else "white"
            ax.text(column, row, f"{ratio:.2g}×", color=ink, ha="center", va="center")
        ax.set_xticks(range(len(ASPECTS)), map(str, ASPECTS))
        ax.set_yticks(range(len(CONDITIONS)), map(str, CONDITIONS))
        ax.set(xlabel="m / n", title=f"n = {n}")
    axes[0].set_ylabel("condition number")
    figure.suptitle("Speed over the fastest direct solver (float64, CPU)")
    figure.savefig(args.output, dpi=90)


if __name__ == "__main__":
    main()
