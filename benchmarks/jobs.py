"""Time whole jobs beside the best that a skilled user would write: warm, with answers checked."""

from __future__ import annotations

import argparse
import sys
import time
import tracemalloc

import numpy as np
from bounded_jobs import JOBS as BOUNDED_JOBS
from prepared_jobs import JOBS as PREPARED_JOBS
from shared_jobs import JOBS as SHARED_JOBS
from sparse_jobs import JOBS as SPARSE_JOBS
from timing import Job, race

JOBS = SHARED_JOBS | PREPARED_JOBS | BOUNDED_JOBS | SPARSE_JOBS


def error_of(x: np.ndarray, job: Job) -> float:
    """The largest relative error over the chains that have a reference."""
    x = np.asarray(x).reshape(-1, np.shape(job.exact)[-1])
    exact = np.atleast_2d(job.exact)[: len(x)]
    x = x[: len(exact)]
    sizes = np.maximum(np.linalg.norm(exact, axis=1), np.finfo(float).tiny)
    return float((np.linalg.norm(x - exact, axis=1) / sizes).max())


def run(name: str, repeats: int) -> bool:
    try:
        job = JOBS[name]()
    except FileNotFoundError as error:
        print(f"{name} is left out: {error}", file=sys.stderr)
        return True
    results = race({"gpukacz": job.ours, **job.peers}, repeats)
    for peer, call in job.slow_peers.items():  # too long for warming up to matter
        start = time.perf_counter()
        answer = call()
        results[peer] = time.perf_counter() - start, answer
    seconds, x = results.pop("gpukacz")
    tracemalloc.start()
    job.ours()
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    error = error_of(x, job)
    print(f"{name}: {1e3 * seconds:.4g} ms, error {error:.0e}, {peak:.0f} MiB with the result")
    for peer, (own, answer) in results.items():
        own *= job.shares.get(peer, 1)
        off = "" if answer is None else f", error {error_of(answer, job):.0e}"
        print(f"    {own / seconds:6.3g} times {peer} ({1e3 * own:.4g} ms{off})", flush=True)
    return error <= job.allowed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prefixes", nargs="*", help=f"of the jobs to run: {', '.join(JOBS)}")
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    names = [name for name in JOBS if name.startswith(tuple(args.prefixes) or "")]
    if wrong := [name for name in names if not run(name, args.repeats)]:
        raise SystemExit(f"gpukacz is wrong on {', '.join(wrong)}")


if __name__ == "__main__":
    main()
