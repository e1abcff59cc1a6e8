"""Magnetic particle imaging: a real, non-negative image from complex data, at four dampings.

The upper row is the field's usual reconstruction, a few damped sweeps. The lower is the exact
minimiser. Measured data is a system matrix and a frame, as MATLAB v7.3 files of one variable each.
"""

from __future__ import annotations

import argparse

import numpy as np
from matplotlib import pyplot as plt

import gpukacz


def simulated(size: int = 16) -> tuple[np.ndarray, np.ndarray]:
    """Each row is a plane wave, and the finer ones are weaker."""
    y, x = np.mgrid[:size, :size]
    image = (np.abs(np.hypot(x - 6, y - 9) - 3.5) < 0.7) + 2.0 * (np.hypot(x - 12, y - 3) < 1.2)
    rng = np.random.default_rng(0)
    waves = rng.uniform(-2.5, 2.5, (400, 2))
    S = np.exp(1j * waves @ [x.ravel(), y.ravel()] - (waves**2).sum(1, keepdims=True) / 4)
    return S, S @ image.ravel() + rng.normal(0, 0.2, (400, 2)) @ [1, 1j]


def complex_variable(path: str) -> np.ndarray:
    import h5py

    with h5py.File(path) as file:
        (stored,) = (variable[:] for variable in file.values())
    return (stored["real"] + 1j * stored["imag"]).T  # MATLAB stores by columns


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measured", nargs=2, metavar=("MATRIX", "FRAME"))
    parser.add_argument("-o", "--output", default="particle_imaging.png")
    args = parser.parse_args()
    S, frame = map(complex_variable, args.measured) if args.measured else simulated()

    fractions = np.array([0.03, 0.1, 0.3, 3])
    options = {"damp": fractions * np.linalg.norm(S) / S.shape[1] ** 0.5, "bounds": (0, None)}
    swept = gpukacz.solve(
        S, frame.ravel(), method=gpukacz.RK("shuffle"), rtol=0, max_sweeps=20, **options
    )
    exact = gpukacz.lstsq(S, frame.ravel(), **options)
    print(exact)

    size = round(S.shape[1] ** 0.5)
    figure, axes = plt.subplots(2, len(fractions), figsize=(11, 5.6))
    for row, name, result in zip(axes, ("20 sweeps", "minimiser"), (swept, exact), strict=True):
        row[0].set_ylabel(name)
        for ax, x, fraction in zip(row, result.x, fractions, strict=True):
            ax.imshow(x.reshape(size, size), cmap="magma")
            ax.set(title=f"relative damping {fraction:g}", xticks=[], yticks=[])
    figure.savefig(args.output, bbox_inches="tight", dpi=70)


if __name__ == "__main__":
    main()
