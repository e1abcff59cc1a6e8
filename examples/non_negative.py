"""A regularised, non-negative reconstruction, for a whole path of damping values in one call.

With no arguments it sharpens a simulated, blurred image. For magnetic particle imaging, give a
system matrix and a frame as MATLAB v7.3 files with one complex variable each.
"""

from __future__ import annotations

import argparse

import numpy as np
from matplotlib import pyplot as plt

import gpukacz


def simulated(size: int = 24) -> tuple[np.ndarray, np.ndarray]:
    y, x = np.mgrid[:size, :size]
    image = (np.abs(np.hypot(x - 9, y - 13) - 5) < 0.8) + 2.0 * (np.hypot(x - 18, y - 5) < 1.5)
    blur = np.exp(-((x - y) ** 2) / 6)
    A = np.kron(blur, blur)
    b = A @ image.ravel()
    return A, b + 0.01 * b.max() * np.random.default_rng(0).standard_normal(len(b))


def complex_variable(path: str) -> np.ndarray:
    import h5py

    with h5py.File(path) as file:
        (stored,) = (variable[:] for variable in file.values())
    return (stored["real"] + 1j * stored["imag"]).T  # MATLAB stores by columns


def measured(matrix: str, frame: str) -> tuple[np.ndarray, np.ndarray]:
    """A concentration is real, so each complex equation gives two real ones."""
    S, u = complex_variable(matrix), complex_variable(frame).ravel()
    return np.vstack([S.real, S.imag]), np.concatenate([u.real, u.imag])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measured", nargs=2, metavar=("MATRIX", "FRAME"))
    parser.add_argument("-o", "--output", default="non_negative.png")
    args = parser.parse_args()
    A, b = measured(*args.measured) if args.measured else simulated()

    fractions = np.array([0.003, 0.03, 0.3, 3])
    column_norm = np.linalg.norm(A) / A.shape[1] ** 0.5
    result = gpukacz.lstsq(A, b, damp=fractions * column_norm, bounds=(0, None))
    print(result)

    size = round(A.shape[1] ** 0.5)
    figure, axes = plt.subplots(1, len(fractions), figsize=(12, 3.4))
    for ax, x, fraction, residual in zip(axes, result.x, fractions, result.residual, strict=True):
        ax.imshow(x.reshape(size, size), cmap="magma")
        ax.set(title=f"damp {fraction:g} × column norm\nresidual {residual:.3f}")
        ax.set(xticks=[], yticks=[])
    figure.savefig(args.output, bbox_inches="tight", dpi=80)


if __name__ == "__main__":
    main()
