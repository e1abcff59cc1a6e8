"""What weights, error bars, a constraint and damped sweeps cost, each beside its peer."""

from __future__ import annotations

import argparse
import functools
import tracemalloc

import kaczmarz
import numpy as np
from batches import jasper, years
from scipy.linalg.blas import cgeru
from threadpoolctl import threadpool_limits
from timing import race, timed

import gpukacz

lstsq = functools.partial(gpukacz.lstsq, backend="cpu", on_failure="raise")


def check(what: str, x: np.ndarray, expected: np.ndarray, tolerance: float) -> None:
    errors = np.linalg.norm(x - expected, axis=-1)
    if not np.all(errors <= tolerance * np.linalg.norm(expected, axis=-1)):
        raise SystemExit(f"{what}: the answers differ by {errors.max()}")


def weights() -> None:
    rng = np.random.default_rng(0)
    A, w = rng.standard_normal((65, 7)), rng.random((200_000, 65))
    b = rng.standard_normal((len(w), 7)) @ A.T + 0.1 * rng.standard_normal(w.shape)

    def with_numpy() -> np.ndarray:
        grams = w @ (A[:, :, None] * A[:, None]).reshape(65, -1)
        return np.linalg.solve(grams.reshape(-1, 7, 7), ((w * b) @ A)[..., None])[..., 0]

    calls = {
        "plain": lambda: lstsq(A, b, weights=w).x,
        "stderr": lambda: lstsq(A, b, weights=w, uncertainty="stderr").x,
    }
    (ours, x), (with_errors, _), (peer, expected) = race(calls | {"": with_numpy}, 5).values()
    check("weights", x, expected, 1e-9)
    tracemalloc.start()
    result = lstsq(A, b, weights=w)
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    print(
        f"{len(result.x):,} weighted fits: {1e3 * ours:.0f} ms, {peer / ours:.1f} times NumPy; "
        f"memory beyond the result {(peak - kept) / b.nbytes:.1%} of b; "
        f"standard errors take {with_errors / ours:.2f} times as long"
    )


def simplex() -> None:
    fit = functools.partial(lstsq, *jasper(), bounds=(0, None))
    calls = {"plain": fit, "sum": lambda: fit(equality=(np.ones(4), 1))}
    (plain, _), (summed, result) = race(calls, 5).values()
    check("the sum", result.x.sum(axis=1, keepdims=True), np.ones(1), 1e-12)
    print(f"sum-to-one on Jasper: {1e3 * summed:.0f} ms, {summed / plain:.2f} times x ≥ 0 alone")


def unscaled() -> None:
    A, b = years()
    calls = {"ours": lambda: lstsq(A, b).x, "": lambda: np.linalg.lstsq(A, b.T, rcond=1e-15)[0].T}
    (ours, x), (peer, expected) = race(calls, 5).values()
    check("years", x, expected, 1e-5)
    print(f"a parabola in the year: {1e3 * ours:.0f} ms, {peer / ours:.1f} times np.linalg.lstsq")


def row_loop(S: np.ndarray, frames: np.ndarray, damp: float, sweeps: int) -> np.ndarray:
    """`frames` is one frame, or has a column for each."""
    x, v = np.zeros((S.shape[1], *frames.shape[1:]), S.dtype), np.zeros_like(frames)
    conjugates, norms = S.conj(), (np.abs(S) ** 2).sum(axis=1) + np.float32(damp**2)
    for _ in range(sweeps):
        for i, row in enumerate(S):
            length = (frames[i] - row @ x - damp * v[i]) / norms[i]
            if x.ndim == 1:
                x += length * conjugates[i]
            else:  # in place
                cgeru(1, length, conjugates[i], a=x.T, overwrite_a=True)
            v[i] += damp * length
        x[:] = np.maximum(x.real, 0)
    return x.real


def particles(count: int = 1000, looped: int = 10, together: int = 64) -> None:
    """The loop over all frames is timed on as many as stay in cache, which suits it best."""
    S, damp = gpukacz.problems.gaussian(2000, 1000, dtype="complex64").A, 10.0
    frames = np.random.default_rng(0).random((count, 1000), np.float32) @ S.T
    options = {"damp": damp, "bounds": (0, None), "rtol": 0, "max_sweeps": 5, "backend": "cpu"}
    ours, result = timed(
        lambda: gpukacz.solve(S, frames, method=gpukacz.RK("cyclic"), **options), 1
    )
    each, x = timed(lambda: [row_loop(S, frame, damp, 5) for frame in frames[:looped]], 1)
    check("frames", result.x[:looped], np.array(x), 1e-4)
    with threadpool_limits(1):  # NumPy's and SciPy's threads would fight
        at_once, x = timed(lambda: row_loop(S, frames[:together].T.copy(), damp, 5), 1)
    check("frames", result.x[:together], x.T, 1e-4)
    print(
        f"{count} frames, 5 damped sweeps: {ours:.2f} s; {each * count / looped / ours:.1f} times "
        f"a row loop for each frame, {at_once * count / together / ours:.1f} times one for many"
    )


def greedy() -> None:
    A, b, _ = gpukacz.problems.gaussian(1000, 100)
    A, b = A / (norms := np.linalg.norm(A, axis=1))[:, None], b / norms
    level = 1e-7 * np.linalg.norm(b)
    calls = {
        f"Greedy({sample})": functools.partial(
            lambda method: gpukacz.solve(A, b, method=method, backend="cpu").x,
            gpukacz.Greedy(sample),
        )
        for sample in (8, 1000)
    }
    results = race(calls | {"MaxDistance": lambda: kaczmarz.MaxDistance.solve(A, b, tol=level)}, 5)
    for name, (seconds, x) in results.items():
        check(name, A @ x, b, 1e-7)
        print(f"{name}: {1e3 * seconds:.1f} ms, {results['MaxDistance'][0] / seconds:.1f} times")


if __name__ == "__main__":
    cases = {case.__name__: case for case in (weights, simplex, unscaled, particles, greedy)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", action="append", choices=cases)
    for name in parser.parse_args().case or cases:
        try:
            cases[name]()
        except FileNotFoundError as error:
            print(f"{name} is left out: {error}")
