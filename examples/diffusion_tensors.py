"""Diffusion MRI: a tensor for each voxel, with error bars.

The logarithm of the signal is linear in the tensor. It magnifies the noise where the signal is
weak, so each voxel weights its equations by its predicted signal squared. A measured file holds
`signal` (x, y, z, scans), `bvals` (scans) and `bvecs` (scans, 3).

Motion makes the signal of a scan drop out in places. A robust loss keeps that out of the maps.
"""

from __future__ import annotations

import numpy as np
from maps import arguments, draw

import gpukacz

ENTRIES = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])  # where each entry of a tensor is in x


def design(bvals: np.ndarray, bvecs: np.ndarray) -> np.ndarray:
    """x is the tensor's six entries in µm²/ms, and then the logarithm of the plain signal."""
    gx, gy, gz = np.nan_to_num(bvecs).reshape(-1, 3).T
    products = np.column_stack([gx * gx, gy * gy, gz * gz, 2 * gx * gy, 2 * gx * gz, 2 * gy * gz])
    return np.column_stack([-bvals[:, None] / 1000 * products, np.ones(len(bvals))])


def simulated() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A ring of fibres, under a coil whose signal fades to the left, with dropouts."""
    rng = np.random.default_rng(0)
    bvecs = rng.standard_normal((65, 3))
    A = design(np.r_[0, [1000] * 64], bvecs / np.linalg.norm(bvecs, axis=1, keepdims=True))
    y, x = np.mgrid[-1:1:128j, -1:1:128j]
    fibres = 1.2 * (np.abs(np.hypot(x, y) - 0.6) < 0.15) / (x**2 + y**2)
    rest = 0.5 + 0.8 * (np.hypot(x, y) < 0.25)
    entries = [rest + fibres * y * y, rest + fibres * x * x, rest, -fibres * x * y, 0 * x, 0 * x]
    truth = np.stack([*entries, np.log(300 + 150 * x)], axis=-1)
    signal = np.exp(truth @ A.T)
    for scan in rng.choice(np.arange(1, 65), 12, replace=False):
        signal[np.abs(y - rng.uniform(-1, 1)) < 0.12, scan] *= 0.2
    return A, signal + rng.normal(0, 3, signal.shape), truth


def main() -> None:
    args = arguments(__doc__)
    if args.measured:
        A, signal = design(args.measured["bvals"], args.measured["bvecs"]), args.measured["signal"]
    else:
        A, signal, truth = simulated()

    signal = np.maximum(signal, 0).astype(float)
    with np.errstate(divide="ignore"):  # a signal of 0 has weight 0, so it is ignored
        b = np.log(signal)
    predicted = np.exp(gpukacz.lstsq(A, b, weights=signal**2).x @ A.T)
    weights = predicted**2 * (signal > 0)
    plain = gpukacz.lstsq(A, b, weights=weights)
    result = gpukacz.lstsq(A, b, weights=weights, loss="bisquare", uncertainty="covariance")
    print(result)
    if not args.measured:
        share = np.mean(np.abs(result.x - truth) < 2 * result.stderr)
        print(f"share of the true values within two standard errors: {share:.3f}")
        gain = np.linalg.norm(plain.x - truth) / np.linalg.norm(result.x - truth)
        print(f"error of a plain fit, relative to the robust one: {gain:.2f}")

    tensor = result.x[..., ENTRIES]
    mean = np.trace(tensor, axis1=-2, axis2=-1) / 3
    uneven = np.linalg.norm(tensor - mean[..., None, None] * np.eye(3), axis=(-2, -1))
    maps = {
        "mean diffusivity, plain fit": plain.x[..., :3].mean(axis=-1),
        "robust fit": mean,
        "its standard error": np.sqrt(result.covariance[..., :3, :3].sum(axis=(-2, -1))) / 3,
        "fractional anisotropy": 1.5**0.5 * uneven / np.linalg.norm(tensor, axis=(-2, -1)),
        "scans rejected": (result.weights == 0).sum(axis=-1),
    }
    slices = {title: np.atleast_3d(volume) for title, volume in maps.items()}
    draw({title: v[..., v.shape[-1] // 2] for title, v in slices.items()}, args.output)


if __name__ == "__main__":
    main()
