"""Reconstruct a stack of CT slices: one geometry, and one sinogram for each slice.

With no argument the scan is simulated. A measured one is an HDF5 file in the Data Exchange
layout (exchange/data, data_dark, data_white, theta in degrees), such as TomoPy's tooth.h5.
"""

from __future__ import annotations

import argparse

import numpy as np
from matplotlib import pyplot as plt

import gpukacz
from gpukacz import ParallelBeam


def phantom(slices: int, size: int) -> np.ndarray:
    """Slices through a hollow ellipsoid with three balls in it."""
    z, y, x = np.ix_(np.linspace(-0.6, 0.6, slices), *[np.linspace(-1, 1, size)] * 2)
    radius = np.sqrt((x / 0.75) ** 2 + (y / 0.9) ** 2 + z**2)
    volume = (radius < 1) - 0.7 * (radius < 0.9)
    for cx, cy, cz, density in (0.2, 0.25, -0.4, 0.5), (-0.25, 0, 0, -0.25), (0.1, -0.3, 0.4, 0.3):
        volume += density * ((x - cx) ** 2 + (y - cy) ** 2 + (z - cz) ** 2 / 4 < 0.05)
    return volume.astype(np.float32)


def simulated() -> tuple[ParallelBeam, np.ndarray]:
    A = ParallelBeam(128, 180)
    clean = phantom(64, 128).reshape(64, -1) @ A.T
    noise = np.linspace(0.1, 0.5, 64)[:, None] * np.random.default_rng(0).normal(size=clean.shape)
    return A, (clean + noise).astype(np.float32).reshape(64, 180, -1)


def measured(path: str) -> tuple[ParallelBeam, np.ndarray]:
    import h5py

    with h5py.File(path) as file:
        dark, white = (file[f"exchange/data_{name}"][:].mean(0) for name in ("dark", "white"))
        transmission = (file["exchange/data"][:] - dark) / (white - dark)
        angles = np.radians(file["exchange/theta"][:])
    scan = -np.log(np.maximum(transmission, 1e-6)).swapaxes(0, 1)  # slice, angle, detector
    size = scan.shape[2]
    # Each view's centre of mass swings about the rotation centre as a sinusoid.
    mass = scan.sum(0)
    swing = np.column_stack([angles**0, np.cos(angles), np.sin(angles)])
    centre = gpukacz.lstsq(swing, mass @ np.arange(size) / mass.sum(1)).x[0]
    print(f"rotation centre: detector pixel {centre:.1f}")
    A = ParallelBeam(size, angles, np.arange(size) - centre)
    return A, scan.astype(np.float32)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scan", nargs="?")
    parser.add_argument("-o", "--output", default="ct_stack.png")
    parser.add_argument("--margin", type=float, default=1.5, help="stop at this times the noise")
    args = parser.parse_args()
    A, sinograms = measured(args.scan) if args.scan else simulated()

    # The rays at the detector's ends miss the object, so they show each slice's noise.
    noise = sinograms[..., np.r_[:10, -10:0]].std(axis=(1, 2)) * A.shape[0] ** 0.5
    # Stopping near that level is what keeps the noise out of the image.
    result = gpukacz.solve(
        A,
        sinograms.reshape(len(sinograms), -1),
        method=gpukacz.RK(order="views", relax=0.2),
        bounds=(0, None),
        atol=args.margin * noise,
        max_sweeps=40,
    )
    print(result)

    size = round(A.shape[1] ** 0.5)
    shown = np.unique(np.linspace(0, len(result.x) - 1, 4).astype(int))
    figure, axes = plt.subplots(1, len(shown), figsize=(3 * len(shown), 3.2), squeeze=False)
    for ax, k in zip(axes[0], shown, strict=True):
        ax.imshow(result.x[k].reshape(size, size), cmap="gray", vmax=np.quantile(result.x, 0.999))
        ax.set(title=f"slice {k}, {result.sweeps[k]:g} sweeps", xticks=[], yticks=[])
    figure.savefig(args.output, bbox_inches="tight", dpi=80)


if __name__ == "__main__":
    main()
