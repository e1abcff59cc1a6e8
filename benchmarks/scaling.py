"""Time and memory against batch size, the gain from threads, and the cost of one tiny call."""

from __future__ import annotations

import functools
import time
import timeit
import tracemalloc

import kaczmarz
import numpy as np
from batches import CASES
from timing import race, timed

import gpukacz


def growth(name: str, factor: int = 10) -> None:
    case = CASES[name]
    batch = case.batch // factor if name == "tiny" else case.batch
    A, b, _ = case._replace(batch=batch).build()
    run = functools.partial(gpukacz.lstsq if case.noise else gpukacz.solve, on_failure="raise")
    many = np.tile(A, (factor, 1, 1)), np.tile(b, (factor, 1))
    calls = {
        "one": lambda: run(A, b, backend="cpu", threads=1),
        "two": lambda: run(A, b, backend="cpu", threads=2),
        "many": lambda: run(*many, backend="cpu", threads=2),
    }
    seconds = {key: value[0] for key, value in race(calls, 7).items()}
    peaks = []
    for key in ("two", "many"):
        tracemalloc.start()
        calls[key]()
        peaks.append(tracemalloc.get_traced_memory()[1] / 2**20)
        tracemalloc.stop()
    print(
        f"{name}: {factor} times {batch:,} takes {seconds['many'] / seconds['two']:.1f} times as "
        f"long; {peaks[0]:.1f} and {peaks[1]:.1f} MiB with the result; "
        f"two threads are {seconds['one'] / seconds['two']:.2f} times one"
    )


def overhead() -> None:
    A, b, _ = gpukacz.problems.gaussian(3, 2)
    for run in (gpukacz.solve, gpukacz.lstsq):
        call = functools.partial(run, A, b, backend="cpu")
        seconds = min(timeit.repeat(call, number=500, repeat=10)) / 500
        print(f"{run.__name__} on one 3 × 2 system: {1e6 * seconds:.0f} µs")


def numpy_backend(looped: int = 50) -> None:
    A, b, _ = CASES["small"].build()
    seconds = timed(
        lambda: gpukacz.solve(A, b, method="rk", backend="numpy", on_failure="raise"), 1
    )
    start = time.perf_counter()
    for matrix, rhs in zip(A[:looped], b[:looped], strict=True):
        # It scales the rows to unit norm, and takes an absolute tolerance on that system.
        tolerance = 1e-5 * np.linalg.norm(rhs / np.linalg.norm(matrix, axis=1))
        x = kaczmarz.SVRandom.solve(matrix, rhs, tol=tolerance)
        if not np.linalg.norm(matrix @ x - rhs) <= 2e-5 * np.linalg.norm(rhs):
            raise SystemExit("kaczmarz-algorithms is wrong")
    loop = (time.perf_counter() - start) * len(A) / looped
    print(
        f"rk on the numpy backend: {seconds[0]:.1f} s; kaczmarz-algorithms, scaled up from "
        f"{looped} systems: {loop:.0f} s; ratio {loop / seconds[0]:.0f}"
    )


if __name__ == "__main__":
    overhead()
    numpy_backend()
    for name in ("tall", "small", "medium", "square", "fit-128x32", "tiny"):
        growth(name)
