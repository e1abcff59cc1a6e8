"""Fit a decay curve s(t) = s0 exp(-t / T) at every pixel of a simulated series of images.

log s is linear in (log s0, 1 / T). The logarithm magnifies the noise where the signal is weak, so
each equation is weighted by its signal, and every pixel has a matrix of its own.
"""

from __future__ import annotations

import argparse

import numpy as np
from matplotlib import pyplot as plt

import gpukacz


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", default="pixel_fit.png")
    args = parser.parse_args()
    y, x = np.mgrid[-1:1:256j, -1:1:256j]
    decay_time = 60 + 25 * x + 50 * (np.hypot(x + 0.3, y - 0.2) < 0.3)
    decay_time[np.hypot(x - 0.45, y + 0.4) < 0.2] = 35
    t = np.linspace(5, 80, 16)
    signal = (1.2 - 0.3 * (x**2 + y**2))[..., None] * np.exp(-t / decay_time[..., None])
    signal += 0.01 * np.random.default_rng(0).standard_normal(signal.shape)

    A = signal[..., None] * np.column_stack([t**0, -t])  # (256, 256, 16, 2)
    result = gpukacz.lstsq(A, signal * np.log(signal))
    fitted = 1 / result.x[..., 1]
    print(result)
    print(f"median error in T: {np.median(np.abs(fitted / decay_time - 1)):.4f}")

    panels = {"last image": signal[..., -1], "fitted T": fitted, "true T": decay_time}
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.2))
    for ax, (title, image) in zip(axes, panels.items(), strict=True):
        figure.colorbar(ax.imshow(image, clim=(30, 120) if "T" in title else None))
        ax.set(title=title, xticks=[], yticks=[])
    figure.savefig(args.output, bbox_inches="tight", dpi=80)


if __name__ == "__main__":
    main()
