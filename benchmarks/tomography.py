"""CT slices beside ASTRA's SART and filtered backprojection, which have one thread.

The scan is projected from a phantom twice as fine, and has 1% noise. Each timer covers everything,
from the geometry to the image.
"""

from __future__ import annotations

import argparse
import resource
import sys
import time
from pathlib import Path
from typing import Any

import astra
import numpy as np
from timing import timed

import gpukacz

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from ct_stack import phantom


def scan(slices: int, size: int, views: int) -> tuple[np.ndarray, np.ndarray]:
    """The true images, and their sinograms."""
    rays, fine = gpukacz.ParallelBeam(size, 1).shape[0], phantom(slices, 2 * size)
    beam = gpukacz.ParallelBeam(2 * size, views, 2 * np.arange(rays) - (rays - 1.0))
    b = np.ascontiguousarray(fine.reshape(slices, -1) @ beam.T) / 2
    noise = np.random.default_rng(0).standard_normal(b.shape, "f")
    b += 0.01 * np.mean(b**2, axis=1, keepdims=True) ** 0.5 * noise
    return fine.reshape(slices, size, 2, size, 2).mean(axis=(2, 4)).reshape(slices, -1), b


def by_astra(name: str, sinogram: np.ndarray, size: int, views: int) -> np.ndarray:
    beam = astra.create_proj_geom(
        "parallel", 1.0, len(sinogram) // views, np.pi * np.arange(views) / views
    )
    projector = astra.create_projector("linear", beam, volume := astra.create_vol_geom(size, size))
    data = astra.data2d.create("-sino", beam, sinogram.reshape(views, -1))
    image, config = astra.data2d.create("-vol", volume, 0), astra.astra_dict(name)
    config.update(ProjectorId=projector, ProjectionDataId=data, ReconstructionDataId=image)
    if name == "SART":
        config["option"] = {"ProjectionOrder": "random", "MinConstraint": 0, "Relaxation": 0.7}
    algorithm = astra.algorithm.create(config)
    astra.algorithm.run(algorithm, views if name == "SART" else 1)  # an iteration is one view
    x = astra.data2d.get(image).ravel()
    astra.algorithm.delete(algorithm)
    astra.data2d.delete([data, image])
    astra.projector.delete(projector)
    return x


def ours(
    b: np.ndarray, size: int, views: int, relax: float = 0.65, sweeps: int = 1, **more: Any
) -> Any:
    options = dict(method=gpukacz.RK("views", relax), bounds=(0, None), rtol=0, max_sweeps=sweeps)
    return gpukacz.solve(gpukacz.ParallelBeam(size, views), b, **options, **more).x


def error(x: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(x - truth) / np.linalg.norm(truth))


def against_astra(slices: int) -> None:
    truth, b = (np.resize(v, (slices, v.shape[1])) for v in scan(min(slices, 4), 512, 360))
    seconds, x = timed(lambda: ours(b, 512, 360), 3 if slices == 1 else 1)
    print(f"{slices} × 512², 360 views: {seconds:.3g} s, image error {error(x[0], truth[0]):.3f}")
    for name in "SART", "FBP":
        own, theirs = timed(lambda name=name: by_astra(name, b[0], 512, 360), 1)
        ratio, off = own * slices / seconds, error(theirs, truth[0])
        print(f"    {ratio:.3g} times {name} ({own:.3g} s for each slice, error {off:.3f})")
        if name == "SART" and not error(x[0], truth[0]) <= 1.1 * error(theirs, truth[0]):
            raise SystemExit("gpukacz's image is worse than ASTRA's")


def few_views() -> None:
    truth, b = scan(1, 512, 60)
    for name, prior in ("plain", None), ("total variation", gpukacz.TotalVariation(0.05)):
        seconds, x = timed(lambda prior=prior: ours(b, 512, 60, 1, 10, prior=prior), 2)
        print(f"60 views, 10 sweeps, {name}: {seconds:.3g} s, image error {error(x, truth):.3f}")


def large() -> None:
    truth = phantom(1, 2048).ravel()
    b, start = gpukacz.ParallelBeam(2048, 1500) @ truth, time.perf_counter()
    found, seconds = error(ours(b, 2048, 1500), truth), time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"2048², 1500 views, no noise: {seconds:.3g} s, error {found:.3f}, {peak:.0f} MiB in all")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="one 2048² slice instead")
    if parser.parse_args().large:
        return large()
    against_astra(1)
    against_astra(64)
    few_views()


if __name__ == "__main__":
    main()
