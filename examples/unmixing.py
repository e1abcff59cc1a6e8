"""Hyperspectral unmixing: each pixel's abundances are non-negative, and sum to one.

A measured file holds `endmembers` (bands, materials) and `counts` (y, x, bands), which are 5000
times the reflectance.
"""

from __future__ import annotations

import numpy as np
from maps import arguments, draw

import gpukacz


def simulated() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    bands = np.linspace(0, 1, 120)[:, None]
    spectra = 0.3 + 0.2 * np.sin(bands * [3, 7, 11, 16] + [0, 1, 2, 3])
    y, x = np.mgrid[-1:1:128j, -1:1:128j]
    patches = [np.sin(4 * x + 2 * y), 1 - 6 * (y - x**3) ** 2, 2 * x * y, 0.3 + 0 * x]
    truth = np.maximum(np.stack(patches, axis=-1), 0)
    truth /= truth.sum(axis=-1, keepdims=True)
    return spectra, truth @ spectra.T + rng.normal(0, 0.02, (128, 128, 120)), truth


def main() -> None:
    args = arguments(__doc__)
    if args.measured:
        spectra, scene = args.measured["endmembers"], args.measured["counts"] / 5000
    else:
        spectra, scene, truth = simulated()

    count = spectra.shape[1]
    result = gpukacz.lstsq(spectra, scene, bounds=(0, None), equality=(np.ones(count), 1))
    print(result)
    if not args.measured:
        print(f"mean error in an abundance: {np.abs(result.x - truth).mean():.4f}")
    draw({f"material {k + 1}": result.x[..., k] for k in range(count)}, args.output)


if __name__ == "__main__":
    main()
