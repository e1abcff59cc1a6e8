"""Multi-echo MRI: a non-negative spectrum of decay times for each voxel, with its own damping.

Each voxel is damped until its residual is 2% above the least, as is usual in myelin imaging.
A measured file holds `mask` (y, x) and `signal` (voxels in the mask, echoes), 7 ms apart.
"""

from __future__ import annotations

import numpy as np
from maps import arguments, draw

import gpukacz

ECHO_SPACING, DECAY_TIMES = 7, np.geomspace(7, 2000, 40)  # ms


def decays(echoes: int, times: np.ndarray) -> np.ndarray:
    return np.exp(-ECHO_SPACING * np.arange(1, echoes + 1)[:, None] / times)


def simulated() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    y, x = np.mgrid[-1:1:64j, -1:1:64j]
    mask = np.hypot(x, y) < 0.95
    truth = (80 + 25 * x + 90 * (np.hypot(x + 0.3, y - 0.2) < 0.3))[mask]
    noise = (0.003 + 0.002 * y[mask, None]) * np.random.default_rng(0).normal(size=(mask.sum(), 56))
    return mask, decays(56, truth).T + noise, truth


def main() -> None:
    args = arguments(__doc__)
    if args.measured:
        mask, signal = args.measured["mask"].astype(bool), args.measured["signal"].astype(float)
    else:
        mask, signal, truth = simulated()

    A = decays(signal.shape[1], DECAY_TIMES)
    least = gpukacz.lstsq(A, signal, bounds=(0, None)).residual * np.linalg.norm(signal, axis=1)
    result = gpukacz.lstsq(A, signal, bounds=(0, None), damp=gpukacz.Discrepancy(1.02 * least))
    print(result)
    shares = result.x / result.x.sum(axis=1, keepdims=True)
    t2 = np.exp(shares @ np.log(DECAY_TIMES))
    if not args.measured:
        print(f"median error in T2: {np.median(np.abs(t2 / truth - 1)):.4f}")

    def image(values: np.ndarray) -> np.ndarray:
        whole = np.full(mask.shape, np.nan)
        whole[mask] = values
        return whole

    maps = {
        "log10 of the mean T2 in ms": np.log10(t2),
        "share below 25 ms": shares[:, DECAY_TIMES < 25].sum(axis=1),
        "log10 of the chosen damping": np.log10(result.damp),
    }
    draw({title: image(values) for title, values in maps.items()}, args.output)


if __name__ == "__main__":
    main()
