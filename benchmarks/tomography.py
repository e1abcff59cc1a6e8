"""A stack of CT slices, beside ASTRA's ART, scikit-image's SART and SIRT on SciPy's products.

gpukacz and SIRT use `problems.parallel_beam`, which is checked against ASTRA's matrix and built
outside the timer. ASTRA and scikit-image need no matrix. The peers have one thread.
"""

from __future__ import annotations

import argparse
import sys
import time
from pathlib import Path

import astra
import numpy as np
from scipy import sparse
from skimage.transform import iradon_sart, radon
from timing import timed

import gpukacz

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from ct_stack import phantom

SIZE, ANGLES, RAYS, SWEEPS = 128, 180, 184, 5


def astra_art(projector: int, sinogram: np.ndarray) -> np.ndarray:
    rays = np.random.default_rng(0).permutation(ANGLES * RAYS)
    geometry = astra.projector.projection_geometry(projector)
    data = astra.data2d.create("-sino", geometry, sinogram.reshape(ANGLES, RAYS))
    image = astra.data2d.create("-vol", astra.projector.volume_geometry(projector), 0)
    config = astra.astra_dict("ART")
    config.update(ProjectorId=projector, ProjectionDataId=data, ReconstructionDataId=image)
    order = np.column_stack(np.divmod(rays, RAYS)).ravel()
    config["option"] = {"RayOrder": "custom", "RayOrderList": order}
    algorithm = astra.algorithm.create(config)
    astra.algorithm.run(algorithm, SWEEPS * ANGLES * RAYS)  # one of its iterations is one row
    x = astra.data2d.get(image).ravel()
    astra.algorithm.delete(algorithm)
    astra.data2d.delete([data, image])
    return x


def sirt_until(A: sparse.csr_array, b: np.ndarray, truth: np.ndarray, goal: float) -> str:
    """Judging each iterate is left out of the time."""
    start = time.perf_counter()
    At, b = sparse.csr_array(A.T), np.ascontiguousarray(b.T)
    per_row, per_column = (1 / np.maximum(M.sum(axis=1), 1e-6)[:, None] for M in (A, At))
    x, seconds = np.zeros((A.shape[1], b.shape[1]), np.float32), time.perf_counter() - start
    for iteration in range(1, 1001):
        start = time.perf_counter()
        x += 1.9 * per_column * (At @ (per_row * (b - A @ x)))
        seconds += time.perf_counter() - start
        if error(x.T, truth) <= goal:
            return f"{seconds:.1f} s and {iteration} iterations to the same error"
    return f"error {error(x.T, truth):.4f} after {seconds:.1f} s and {iteration} iterations"


def sart_until(truth: np.ndarray, goal: float, slices: int) -> str:
    """It gets sinograms from its own projector, and its time is scaled up to all the slices."""
    degrees, seconds = np.arange(float(ANGLES)), 0.0
    sinograms = [radon(image.reshape(SIZE, SIZE), degrees) for image in truth]
    images = [None] * len(truth)
    for sweep in range(1, 21):  # noqa: B007
        start = time.perf_counter()
        images = [iradon_sart(s, degrees, image=x) for s, x in zip(sinograms, images, strict=True)]
        seconds += (time.perf_counter() - start) * slices / len(truth)
        if (reached := error(np.reshape(images, truth.shape), truth)) <= goal:
            break
    return f"{seconds:.1f} s and {sweep} sweeps, image error {reached:.4f}"


def error(x: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(x - truth) / np.linalg.norm(truth))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slices", type=int, default=256)
    parser.add_argument("--astra-slices", type=int, help="time only so many, and scale up")
    parser.add_argument("--no-sirt", action="store_true")
    args = parser.parse_args()
    beam = astra.create_proj_geom("parallel", 1.0, RAYS, np.radians(np.arange(ANGLES)))
    projector = astra.create_projector("linear", beam, astra.create_vol_geom(SIZE, SIZE))
    A = gpukacz.problems.parallel_beam(SIZE, ANGLES, RAYS)
    astras = sparse.csr_array(astra.matrix.get(astra.projector.matrix(projector)))
    difference = np.linalg.norm((A - astras).data) / np.linalg.norm(astras.data)
    print(f"the matrix differs from ASTRA's by {difference:.1e}")
    if not difference < 1e-3:
        raise SystemExit("parallel_beam is wrong")
    truth = phantom(args.slices, SIZE).reshape(args.slices, -1)
    b = np.ascontiguousarray(truth @ A.T)

    options = {"method": gpukacz.RK("shuffle"), "rtol": 0, "max_sweeps": SWEEPS, "backend": "cpu"}
    seconds, result = timed(lambda: gpukacz.solve(A, b, **options), 3)
    ours = error(result.x, truth)
    print(f"gpukacz: {seconds:.2f} s, image error {ours:.4f}")

    some = np.linspace(0, args.slices - 1, args.astra_slices or args.slices).astype(int)
    astra_art(projector, b[0])
    start = time.perf_counter()
    theirs = error(np.array([astra_art(projector, b[k]) for k in some]), truth[some])
    loop = (time.perf_counter() - start) * args.slices / len(some)
    print(f"ASTRA ART: {loop:.1f} s, image error {theirs:.4f}; ratio {loop / seconds:.0f}")
    if not ours <= 1.2 * theirs:
        raise SystemExit("gpukacz's images are worse than ASTRA's")
    print(f"iradon_sart: {sart_until(truth[some[:: max(1, len(some) // 4)]], ours, args.slices)}")
    if not args.no_sirt:
        print(f"block SIRT: {sirt_until(A, b, truth, ours)}")


if __name__ == "__main__":
    main()
