"""solve and lstsq, on files."""

from __future__ import annotations

import json
import sys
from argparse import Namespace
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from .. import Result, Status, _files, lstsq, solve
from .._result import failure_report, status_counts

SOLVED, NOT_CONVERGED, BAD_INPUT = 0, 1, 2


def _paths(args: Namespace) -> list[Path]:
    return [source.path for source in (args.A, args.b) if source]


def read_inputs(args: Namespace, output_suffixes: Collection[str]) -> tuple[Any, Any]:
    """A and b, once it is clear that the output can be written."""
    if args.output:
        _files.check_output(args.output, output_suffixes, _paths(args))
    return _files.read_system(args.A, args.b, {"point": ".", "comma": ","}.get(args.decimal))


def _summary(result: Result, report: str | None, args: Namespace) -> dict[str, Any]:
    summary = {
        "method": result.method,
        "backend": result.backend,
        "shape": result.x.shape,
        "dtype": result.x.dtype.name,
        "counts": {status.name: count for status, count in status_counts(result).items()},
        "message": report,
        "status": np.array([status.name for status in Status])[result.status].tolist(),
        "converged": result.converged.tolist(),
        "residual": np.ma.masked_invalid(np.asarray(result.residual)).tolist(),
        "sweeps": result.sweeps.tolist(),
        "steps": result.steps.tolist(),
    }
    if args.output:
        return summary | {"output": str(args.output)}
    x = np.stack([result.x.real, result.x.imag], -1) if result.x.dtype.kind == "c" else result.x
    return summary | {"x": x.tolist()}


def solve_files(args: Namespace) -> int:
    A, b = read_inputs(args, _files.SUFFIXES)
    if args.output:
        _files.check_shape(args.output, max(A.ndim - 2, b.ndim - 1))
    run: Any = solve if args.command == "solve" else lstsq
    names = ("rtol", "atol", "max_sweeps", "seed", "backend", "threads")
    options = {name: getattr(args, name) for name in (*names, "method" if run is solve else "damp")}
    bounds = args.lower, args.upper
    result = run(A, b, bounds=bounds, progress=sys.stderr.isatty(), on_failure="ignore", **options)
    if args.output:
        _files.write(args.output, result)
    report = failure_report(result, fixed_length=args.rtol == args.atol == 0)
    if args.json:
        print(json.dumps(_summary(result, report, args), allow_nan=False))
    else:
        print(result, f"wrote {args.output}" if args.output else result.x, sep="\n")
    if report is None:
        return SOLVED
    print(f"gpukacz: {', '.join(map(str, _paths(args)))}: {report}", file=sys.stderr)
    return BAD_INPUT if Status.NONFINITE_INPUT in status_counts(result) else NOT_CONVERGED
