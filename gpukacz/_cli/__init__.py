"""Solve many linear systems at once. Exit codes: 0 solved, 1 not converged, 2 bad input."""

from __future__ import annotations

import argparse
import json
import os
import sys
from pathlib import Path

from .._backends import NAMES
from .._errors import BackendUnavailableError
from .._files import SUFFIXES, Source
from .._methods import BY_NAME
from . import experiments, reports, solving

_INPUT = ".npy, .npz, .mtx, .mat, HDF5, CSV or text; FILE:NAME picks a variable"
_BAD_INPUT = (ValueError, TypeError, OSError, MemoryError, ImportError, BackendUnavailableError)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="gpukacz", description=__doc__)
    subparsers = parser.add_subparsers(dest="command", required=True)
    sub = {}
    for name, run, text in [
        ("demo", reports.demo, "solve thousands of generated systems, beside NumPy"),
        ("solve", solving.solve_files, "solve the consistent systems Ax = b"),
        ("lstsq", solving.solve_files, "solve by least squares"),
        ("compare", experiments.compare, "run every method on your own system"),
        ("paper", experiments.paper, "repeat the experiments of Ma's paper"),
        ("info", reports.info, "list the backends, and why any is unavailable"),
        ("selftest", reports.selftest, "check every available backend against the reference"),
    ]:
        sub[name] = subparsers.add_parser(name, help=text, description=text)
        sub[name].set_defaults(run=run)
    for name in ("demo", "solve", "lstsq", "compare", "paper"):
        sub[name].add_argument("--backend", default="auto", choices=("auto", *NAMES))
    for name in ("solve", "lstsq", "compare"):
        sub[name].add_argument("A", type=Source.parse, help=_INPUT)
        sub[name].add_argument("b", type=Source.parse, nargs="?", help="unless A's file holds it")
        sub[name].add_argument("--decimal", choices=("point", "comma"), help="if text is unclear")
        sub[name].add_argument("--rtol", type=float)
        sub[name].add_argument("--max-sweeps", type=float)
    for name in ("solve", "lstsq"):
        sub[name].add_argument("-o", "--output", type=Path, help=", ".join(SUFFIXES))
        sub[name].add_argument("--json", action="store_true", help="print the result as JSON")
        sub[name].add_argument("--atol", type=float, default=0.0)
        sub[name].add_argument("--threads", type=int)
        sub[name].add_argument("--seed", type=int, default=0)
        sub[name].add_argument("--lower", type=float, help="a lower bound on x")
        sub[name].add_argument("--upper", type=float, help="an upper bound on x")
    for name in ("compare", "paper"):
        sub[name].add_argument("--seeds", type=int, default=8, help="chains for each method")
        sub[name].add_argument("-o", "--output", type=Path, default=Path(f"{name}.png"))
    sub["solve"].add_argument("--method", default="auto", choices=("auto", *BY_NAME))
    sub["lstsq"].add_argument("--damp", type=float, default=0.0)
    sub["demo"].add_argument("--systems", type=int, default=4096)
    return parser


def main(argv: list[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    try:
        return args.run(args)
    except BrokenPipeError:  # the reader has seen enough; the last flush must not fail again
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except _BAD_INPUT as error:
        print(f"gpukacz: {error}", file=sys.stderr)
        if getattr(args, "json", False):
            print(json.dumps({"error": str(error)}))
        return solving.BAD_INPUT
    except KeyboardInterrupt:
        return 130
