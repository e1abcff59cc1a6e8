"""Solve many linear systems at once. Exit codes: 0 solved, 1 not converged, 2 bad input."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from .._backends import NAMES
from .._errors import BackendUnavailableError
from .._methods import BY_NAME
from . import commands, experiments


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="gpukacz", description=__doc__)
    subparsers = parser.add_subparsers(dest="command", required=True)
    sub = {}
    for name, run, text in [
        ("demo", commands.demo, "solve thousands of generated systems, beside NumPy"),
        ("solve", commands.solve_files, "solve Ax = b from .npy or Matrix Market files"),
        ("lstsq", commands.solve_files, "least squares from .npy or Matrix Market files"),
        ("compare", experiments.compare, "run every method on your own system"),
        ("paper", experiments.paper, "repeat the experiments of Ma's paper"),
        ("info", commands.info, "list the backends, and why any is unavailable"),
        ("selftest", commands.selftest, "check every available backend against the reference"),
    ]:
        sub[name] = subparsers.add_parser(name, help=text, description=text)
        sub[name].set_defaults(run=run)
    for name in ("demo", "solve", "lstsq", "compare", "paper"):
        sub[name].add_argument("--backend", default="auto", choices=("auto", *NAMES))
    for name in ("solve", "lstsq", "compare"):
        sub[name].add_argument("A", type=Path)
        sub[name].add_argument("b", type=Path)
        sub[name].add_argument("--rtol", type=float)
        sub[name].add_argument("--max-sweeps", type=float)
    for name in ("solve", "lstsq"):
        sub[name].add_argument("-o", "--output", type=Path, help="where x goes: .npy or .mtx")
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
    except (ValueError, TypeError, OSError, MemoryError, BackendUnavailableError) as error:
        print(f"gpukacz: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
