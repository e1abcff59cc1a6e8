"""Time gpukacz beside its peers: the same threads, warm, the whole call, answers checked."""

from __future__ import annotations

import argparse
import json
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from batches import CASES
from rich.console import Console
from rich.table import Table
from scipy.sparse.linalg import lsqr
from threadpoolctl import threadpool_limits
from timing import race

import gpukacz


def torch_peers(A: Any, b: Any, where: str) -> dict[str, Callable[[], Any]]:
    A, b = torch.from_numpy(A).to(where), torch.from_numpy(b).to(where)[..., None]

    def cholesky() -> Any:
        factor = torch.linalg.cholesky_ex(A.mT @ A)[0]
        return torch.cholesky_solve((b.mT @ A).mT, factor)[..., 0].cpu()

    return {
        f"torch gels, {where}": lambda: torch.linalg.lstsq(A, b, driver="gels")[0][..., 0].cpu(),
        f"torch normal eq., {where}": lambda: torch.linalg.solve(A.mT @ A, (b.mT @ A)[:, 0]).cpu(),
        f"torch Cholesky, {where}": cholesky,
    }


def contenders(A: Any, b: Any, noisy: bool, threads: int) -> dict[str, Callable[[], Any]]:
    run = gpukacz.lstsq if noisy else gpukacz.solve
    tol = 1e-5 if A.dtype == np.float32 else 1e-7
    At = A.swapaxes(1, 2)
    calls = {
        "gpukacz cpu": lambda: run(A, b, backend="cpu", threads=threads, on_failure="raise").x,
        **torch_peers(A, b, "cpu"),
        "numpy normal eq.": lambda: np.linalg.solve(At @ A, At @ b[..., None])[..., 0],
        "scipy lsqr loop": lambda: [
            lsqr(matrix, rhs, atol=tol * noisy, btol=tol)[0]
            for matrix, rhs in zip(A, b, strict=True)
        ],
    }
    if len(A) > 10_000:  # a Python loop would take minutes
        del calls["scipy lsqr loop"]
    try:
        gpukacz.solve([[1.0]], [1.0], backend="cuda")
    except gpukacz.BackendUnavailableError:
        return calls
    import cupy

    on_gpu = cupy.asarray(A), cupy.asarray(b)
    for name in ("cuda", "cupy"):
        calls[f"gpukacz {name}"] = lambda name=name: run(*on_gpu, backend=name).x.get()
    calls["gpukacz cuda, from the host"] = lambda: run(A, b, backend="cuda").x
    return calls | (torch_peers(A, b, "cuda") if torch.cuda.is_available() else {})


def compare(case: str, threads: int, repeats: int, skip: list[str]) -> list[dict[str, Any]]:
    A, b, x = CASES[case].build()
    calls = contenders(A, b, CASES[case].noise > 0, threads)
    calls = {name: call for name, call in calls.items() if not any(word in name for word in skip)}
    results = race(calls | {"read": torch.from_numpy(A).sum}, repeats)
    read, rows = results.pop("read")[0], []
    for name, (seconds, answer) in results.items():
        error = (np.linalg.norm(np.asarray(answer) - x, axis=1) / np.linalg.norm(x, axis=1)).max()
        if not error <= 1e-3:
            raise SystemExit(f"{name} is wrong on {case}: relative error {error}")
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
        return
    table = Table(*rows[0], caption="speedup: over the fastest peer; reads: of A, in time")
    for row in rows:
        table.add_row(*(v if isinstance(v, str) else f"{v:.3g}" for v in row.values()))
    Console().print(table)


if __name__ == "__main__":
    main()
