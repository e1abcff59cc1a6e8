"""The command line and the row of pictures that the per-pixel examples share."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

import numpy as np
from matplotlib import pyplot as plt


def arguments(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("measured", nargs="?", type=np.load, help="an .npz file")
    parser.add_argument("-o", "--output", default=f"{Path(sys.argv[0]).stem}.png")
    return parser.parse_args()


def draw(maps: dict[str, np.ndarray], output: str) -> None:
    figure, axes = plt.subplots(1, len(maps), figsize=(3.4 * len(maps), 2.8), layout="constrained")
    for ax, (title, image) in zip(axes, maps.items(), strict=True):
        figure.colorbar(ax.imshow(image, clim=np.nanquantile(image, [0.01, 0.99])))
        ax.set(title=title, xticks=[], yticks=[])
    figure.savefig(output, dpi=70)
