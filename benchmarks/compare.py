"""Time gpukacz beside its peers: the same threads, warm, the whole call, answers checked."""

from __future__ import annotations

import argparse
import functools
import json
import sys
from typing import Any

import numpy as np
import torch
from batches import CASES, Case, Shared
from peers import for_one_matrix, for_own_matrices, torch_peers
from rich.console import Console
from rich.table import Table
from threadpoolctl import threadpool_limits
from timing import Calls, race

import gpukacz

# The most that an answer may be off. `lstsq` promises the first two; `solve` stops on a residual.
ALLOWED = {(True, "f"): 1e-4, (True, "d"): 1e-9, (False, "f"): 1e-3, (False, "d"): 1e-5}
INACCURATE = " (inaccurate)"


def is_noisy(case: Case | Shared) -> bool:
    return isinstance(case, Shared) or case.noise > 0


def contenders(case: Case | Shared, A: Any, b: Any, threads: int) -> Calls:
    run = functools.partial(gpukacz.lstsq if is_noisy(case) else gpukacz.solve, on_failure="raise")
    if isinstance(case, Shared):
        run = functools.partial(run, bounds=(0, None) if case.non_negative else None)
        peers = for_one_matrix(A, b, case.non_negative)
    else:
        peers = for_own_matrices(A, b, is_noisy(case), threads)
    calls = {"gpukacz cpu": lambda: run(A, b, backend="cpu", threads=threads).x, **peers}
    try:
        gpukacz.solve([[1.0]], [1.0], backend="cuda")
    except gpukacz.BackendUnavailableError:
        return calls
    import cupy

    on_gpu = cupy.asarray(A), cupy.asarray(b)
    for name in ("cuda", "cupy"):
        calls[f"gpukacz {name}"] = lambda name=name: run(*on_gpu, backend=name).x.get()
    calls["gpukacz cuda, from the host"] = lambda: run(A, b, backend="cuda").x
    return calls | (torch_peers(A, b, "cuda") if torch.cuda.is_available() and A.ndim == 3 else {})


def compare(case: str, threads: int, repeats: int, skip: list[str]) -> list[dict[str, Any]]:
    try:
        A, b, x = CASES[case].build()
    except FileNotFoundError as error:
        print(f"{case} is left out: {error}", file=sys.stderr)
        return []
    calls = contenders(CASES[case], A, b, threads)
    calls = {name: call for name, call in calls.items() if not any(word in name for word in skip)}
    results = race(calls | {"read": torch.from_numpy(A if A.ndim == 3 else b).sum}, repeats)
    read, rows = results.pop("read")[0], []
    for name, (seconds, answer) in results.items():
        sizes = np.maximum(np.linalg.norm(x, axis=1), np.finfo(float).tiny)
        error = (np.linalg.norm(np.asarray(answer) - x, axis=1) / sizes).max()
        if not error <= ALLOWED[is_noisy(CASES[case]), A.dtype.char]:
            name += INACCURATE  # a peer's time is still one to beat
        rows.append({"case": case, "solver": name, "ms": 1e3 * seconds, "error": float(error)})
    fastest = min(row["ms"] for row in rows if not row["solver"].startswith("gpukacz"))
    return [r | {"speedup": fastest / r["ms"], "reads": r["ms"] / (1e3 * read)} for r in rows]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", action="append", choices=CASES)
    parser.add_argument("--skip", action="append", default=[], help="leave out solvers so named")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--json", action="store_true")
    args = parser.parse_args()
    # PyTorch's batched LU breaks inside MKL once set_num_threads has been given more than one.
    if args.threads != torch.get_num_threads():
        if args.threads > 1:
            parser.error(f"set OMP_NUM_THREADS={args.threads} as well")
        torch.set_num_threads(1)
    with threadpool_limits(args.threads, user_api="blas"):
        rows = [
            row
            for case in args.case or CASES
            for row in compare(case, args.threads, args.repeats, args.skip)
        ]
    if args.json:
        print(json.dumps(rows, indent=1))
    elif rows:
        table = Table(
            *rows[0], caption="speedup: over the fastest peer; reads: of the data, in time"
        )
        for row in rows:
            table.add_row(*(v if isinstance(v, str) else f"{v:.3g}" for v in row.values()))
        Console().print(table)
    for row in rows:
        if row["solver"].startswith("gpukacz") and row["solver"].endswith(INACCURATE):
            raise SystemExit(f"gpukacz is wrong on {row['case']}: relative error {row['error']}")


if __name__ == "__main__":
    main()
