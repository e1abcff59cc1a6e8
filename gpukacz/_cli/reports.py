"""demo, info and selftest."""

from __future__ import annotations

import itertools
import platform
import sys
import time
from argparse import Namespace
from typing import Any

import numpy as np
from rich.console import Console
from rich.table import Table
from rich.text import Text

from .. import __version__, _backends, lstsq, problems, solve
from .._checks import number
from .._errors import BackendUnavailableError
from .._methods import BY_NAME


def demo(args: Namespace) -> int:
    systems = int(number("--systems", args.systems, positive=True))
    A, b, x = problems.gaussian(512, 32, batch=systems, dtype=np.float32)
    solve(A[:2], b[:2], backend=args.backend)  # a GPU compiles its kernel on first use
    start = time.perf_counter()
    result = solve(A, b, backend=args.backend, progress=sys.stderr.isatty())
    middle, At = time.perf_counter(), A.swapaxes(1, 2)
    direct = np.linalg.solve(At @ A, At @ b[..., None])[..., 0]
    end = time.perf_counter()
    title = f"{result.converged.sum():,} of {systems:,} systems converged (512 × 32, float32)"
    table = Table("solver", "time", "largest relative error in x", title=title)
    for name, seconds, answer in [
        (f"gpukacz on {result.backend}", middle - start, result.x),
        ("NumPy normal equations", end - middle, direct),
    ]:
        error = np.linalg.norm(answer - x, axis=1) / np.linalg.norm(x, axis=1)
        table.add_row(name, f"{1e3 * seconds:.1f} ms", f"{error.max():.1e}")
    Console().print(table)
    return int(not result.converged.all())


def _show_backends() -> list[str]:
    title = f"gpukacz {__version__}, Python {platform.python_version()}, {platform.platform()}"
    table, available = Table("backend", "available", "details", title=title), []
    for name in _backends.NAMES:
        try:
            table.add_row(name, "yes", Text(_backends.choose(name).description))
            available.append(name)
        except BackendUnavailableError as error:
            table.add_row(name, "no", Text(str(error)))
    Console().print(table)
    return available


def info(_: Namespace) -> int:
    _show_backends()
    return 0


def _errors(backend: str, method: str) -> tuple[float, float]:
    """The distance from the reference's iterates, and from the known answers."""
    run: Any = lstsq if method == "lstsq" else solve
    options = {} if method == "lstsq" else {"method": method}
    A, b, _ = problems.gaussian(40, 300, batch=2)  # wide enough for several warps
    own, reference = (
        run(A, b, backend=name, rtol=0, max_sweeps=3, **options).x for name in (backend, "numpy")
    )
    A, b, x = problems.gaussian(150, 33, batch=3, dtype=np.float32)
    answer = run(A, b, backend=backend, on_failure="raise", **options).x
    return np.abs(own - reference).max(), np.abs(answer - x).max()


def selftest(_: Namespace) -> int:
    table, failures = Table("backend", "method", "from reference", "from answer", "verdict"), 0
    for backend, method in itertools.product(_show_backends(), [*BY_NAME, "lstsq"]):
        try:
            iterates, answer = _errors(backend, method)
            verdict = "ok" if iterates <= 1e-9 and answer <= 1e-3 else "FAILED"
        except Exception as error:  # the report is for a bug report, so it must reach its end
            iterates, answer, verdict = np.nan, np.nan, f"FAILED: {error!r}"
        failures += verdict != "ok"
        table.add_row(backend, method, f"{iterates:.0e}", f"{answer:.0e}", Text(verdict))
    Console().print(table)
    return int(failures > 0)
