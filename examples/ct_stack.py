"""Reconstruct a stack of CT slices: one sparse matrix, one right-hand side for each slice.

With no argument the scan is simulated. A measured one is an HDF5 file in the Data Exchange
layout (exchange/data, data_dark, data_white, theta in degrees), such as TomoPy's tooth.h5.
"""

from __future__ import annotations

import argparse

import numpy as np
from matplotlib import pyplot as plt
from scipy import sparse

import gpukacz


def parallel_beam(size: int, angles: np.ndarray, offsets: np.ndarray) -> sparse.csr_array:
    """Line integrals through a size x size image, interpolated linearly (Joseph's method)."""
    middle, lines, views = (size - 1) / 2, np.arange(size), []
    for cos, sin in zip(np.cos(angles), np.sin(angles), strict=True):
        steep = abs(cos) >= abs(sin)
        across, along = (cos, sin) if steep else (sin, cos)
        crossing = (offsets[:, None] - along * (lines - middle)) / across + middle
        near = np.floor(crossing).astype(int)[..., None] + [0, 1]
        weights = (1 - np.abs(near - crossing[..., None])) / abs(across)
        ray, line, _ = inside = np.nonzero((near >= 0) & (near < size))
        pixels = line * size + near[inside] if steep else near[inside] * size + line
        entries = weights[inside].astype(np.float32), (ray, pixels)
        views.append(sparse.csr_array(entries, (len(offsets), size * size)))
    return sparse.csr_array(sparse.vstack(views))


def phantom(slices: int, size: int) -> np.ndarray:
    """Slices through a hollow ellipsoid with three balls in it."""
    z, y, x = np.ix_(np.linspace(-0.6, 0.6, slices), *[np.linspace(-1, 1, size)] * 2)
    radius = np.sqrt((x / 0.75) ** 2 + (y / 0.9) ** 2 + z**2)
    volume = (radius < 1) - 0.7 * (radius < 0.9)
    for cx, cy, cz, density in (0.2, 0.25, -0.4, 0.5), (-0.25, 0, 0, -0.25), (0.1, -0.3, 0.4, 0.3):
        volume += density * ((x - cx) ** 2 + (y - cy) ** 2 + (z - cz) ** 2 / 4 < 0.05)
    return volume.astype(np.float32)


def simulated() -> tuple[sparse.csr_array, np.ndarray]:
    A = parallel_beam(128, np.radians(np.arange(180)), np.arange(184) - 91.5)
    clean = phantom(64, 128).reshape(64, -1) @ A.T
    return A, clean + 0.1 * np.random.default_rng(0).standard_normal(clean.shape, np.float32)


def measured(path: str) -> tuple[sparse.csr_array, np.ndarray]:
    import h5py

    with h5py.File(path) as file:
        dark, white = (file[f"exchange/data_{name}"][:].mean(0) for name in ("dark", "white"))
        transmission = (file["exchange/data"][:] - dark) / (white - dark)
        angles = np.radians(file["exchange/theta"][:])
    scan = -np.log(np.maximum(transmission, 1e-6)).swapaxes(0, 1)  # slice, angle, detector
    binning = -(-scan.shape[2] // 320)
    size = scan.shape[2] // binning
    scan = scan[..., : size * binning].reshape(*scan.shape[:2], size, binning).mean(-1)
    # Each view's centre of mass swings about the rotation centre as a sinusoid.
    mass = scan.sum(0)
    swing = np.column_stack([angles**0, np.cos(angles), np.sin(angles)])
    centre = gpukacz.lstsq(swing, mass @ np.arange(size) / mass.sum(1)).x[0]
    print(f"rotation centre: detector pixel {(centre + 0.5) * binning - 0.5:.1f}")
    A = parallel_beam(size, angles, np.arange(size) - centre)
    return A, scan.reshape(len(scan), -1).astype(np.float32)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scan", nargs="?")
    parser.add_argument("-o", "--output", default="ct_stack.png")
    args = parser.parse_args()
    A, sinograms = measured(args.scan) if args.scan else simulated()

    # Stopping after a few sweeps is what keeps the noise out, so there is no tolerance.
    art = gpukacz.RK(order="shuffle", relax=0.3)
    result = gpukacz.solve(A, sinograms, method=art, bounds=(0, None), rtol=0, max_sweeps=5)
    print(f"{len(result.x)} slices, residual at most {result.residual.max():.4f}")

    size = round(A.shape[1] ** 0.5)
    shown = np.unique(np.linspace(0, len(result.x) - 1, 4).astype(int))
    figure, axes = plt.subplots(1, len(shown), figsize=(3 * len(shown), 3.2), squeeze=False)
    for ax, k in zip(axes[0], shown, strict=True):
        ax.imshow(result.x[k].reshape(size, size), cmap="gray", vmax=np.quantile(result.x, 0.999))
        ax.set(title=f"slice {k}", xticks=[], yticks=[])
    figure.savefig(args.output, bbox_inches="tight", dpi=80)


if __name__ == "__main__":
    main()
