"""solve and lstsq, on files."""

from __future__ import annotations

import json
import re
import sys
from argparse import Namespace
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from .. import Discrepancy, Result, Status, _files, lstsq, solve
from .._outputs import OUTPUTS
from .._result import failure_report, rank_report, status_counts

SOLVED, NOT_CONVERGED, BAD_INPUT = 0, 1, 2
_IN_FLAGS = {
    r"(damp=)?gpukacz\.Discrepancy\(norm\)": "--discrepancy",
    r"gpukacz\.(lstsq|solve)": r"gpukacz \1",
    r"\b(method|backend|damp|rtol|nan_policy|undetermined)='?([\w.-]+)'?": r"--\1 \2",
    r"(?<![-\w])(max_sweeps|nan_policy|[ra]tol|rcond|damp|loss|uncertainty|equality(?!'))\b": (
        r"--\1"
    ),
    r"bounds\[0\]": "--lower",
    r"bounds\[1\]": "--upper",
    r"bounds must have lo <= hi everywhere": "--lower must not be above --upper",
    r"see Result.rank, and ": "",
    r" or 'least-norm'": " or least-norm",
    r"A, b or x0": "A or b",
    r"(--\w+)_": r"\1-",
}


def in_flags(message: str) -> str:
    """The library's advice names Python's keywords."""
    for python, flag in _IN_FLAGS.items():
        message = re.sub(python, flag, message)
    return message


def _sources(args: Namespace) -> list[_files.Source]:
    given = vars(args)
    sources = [args.A, args.b, given.get("penalty"), *(given.get("equality") or ())]
    if given.get("weights") and not args.response:
        sources.append(_files.Source.parse(args.weights))
    return [source for source in sources if source]


def _reader(args: Namespace, output_suffixes: Collection[str]) -> _files.Reader:
    """Once it is clear that the output can be written."""
    if args.output:
        _files.check_output(
            args.output, output_suffixes, [source.path for source in _sources(args)]
        )
    if coefficients := vars(args).get("coefficients"):
        if not args.response:
            raise ValueError("--coefficients needs --response, to fit one table")
        if args.output and args.output.resolve() == coefficients.resolve():
            raise ValueError("--coefficients and -o name the same file")
        _files.check_output(coefficients, (".csv",), [source.path for source in _sources(args)])
    answers = {"yes": True, "no": False}
    decimal, thousands = _files.SEPARATORS.get(args.decimal), _files.SEPARATORS.get(args.thousands)
    said = map(answers.get, (args.header, args.row_labels, args.totals, args.comments))
    hints = _files.Hints(decimal, thousands, *said)  # type: ignore[arg-type]
    return _files.Reader(hints, omits_gaps=vars(args).get("nan_policy") == "omit")


def read_system(args: Namespace, output_suffixes: Collection[str]) -> tuple[Any, Any]:
    reader = _reader(args, output_suffixes)
    system = reader.system(args.A, args.b)
    print(*reader.notes, sep="\n")
    return system


def _read_fit(args: Namespace, reader: _files.Reader) -> _files.Fit:
    if args.response:
        if args.b:
            raise ValueError("--response takes b from A's table, so leave out the file for b")
        return reader.fit(
            args.A, _files.Columns(args.response, args.predictors, args.weights, args.intercept)
        )
    if args.predictors is not None:
        raise ValueError("--predictors needs --response, to fit one table")
    A, b = reader.system(args.A, args.b)
    if args.intercept:
        if not isinstance(A, np.ndarray):
            raise ValueError(
                "--intercept needs a dense A; give a sparse one its own column of ones"
            )
        A = np.concatenate([np.ones((*A.shape[:-1], 1), A.dtype), A], axis=-1)
    weights = (
        reader.vectors(_files.Source.parse(args.weights), "weights", A.shape)
        if args.weights
        else None
    )
    return _files.Fit(A, b, weights, [], [])


def _fit_options(args: Namespace, reader: _files.Reader, fit: _files.Fit) -> dict[str, Any]:
    if args.discrepancy is not None and args.damp:
        raise ValueError("--discrepancy chooses the damping, so leave out --damp")
    damp = args.damp if args.discrepancy is None else Discrepancy(args.discrepancy)
    can_have_bars = not damp and args.method != "gk" and args.rtol != 0
    options = {
        "damp": damp,
        "weights": fit.weights,
        "nan_policy": args.nan_policy,
        "loss": args.loss,
        "uncertainty": args.uncertainty or ("stderr" if args.response and can_have_bars else None),
    }
    if args.penalty:
        penalty = reader.matrix(args.penalty, "penalty")
        options["penalty"] = penalty.ravel() if penalty.shape == (fit.a.shape[-1], 1) else penalty
    if args.equality:
        c = reader.matrix(args.equality[0], "C")
        options["equality"] = c, reader.vectors(args.equality[1], "d", c.shape)
    return options


def _listed(array: Any) -> Any:
    """For JSON: a complex number as [re, im], and what is not finite as null."""
    array = np.asarray(array)
    parts = np.stack([array.real, array.imag], -1) if array.dtype.kind == "c" else array
    return np.ma.masked_invalid(parts).tolist()


def _summary(result: Result, output: Path | None) -> dict[str, Any]:
    names = ["converged", *(name for name in OUTPUTS if name not in ("x", "status"))]
    arrays = {name: getattr(result, name) for name in names + ["x"] * (not output)}
    arrays["x_error"] = arrays.pop("error")  # that key means that the input was refused
    return {
        "method": result.method,
        "backend": result.backend,
        "shape": result.x.shape,
        "dtype": result.x.dtype.name,
        "counts": {status.name: count for status, count in status_counts(result).items()},
        "status": np.array([status.name for status in Status])[result.status].tolist(),
        **{name: _listed(array) for name, array in arrays.items() if array is not None},
        **({"output": str(output)} if output else {}),
    }


def _print_coefficients(result: Result, fit: _files.Fit) -> None:
    columns = [np.atleast_2d(v) for v in (result.x, result.stderr) if v is not None]
    for k, response in enumerate(map(_files.printable, fit.responses)):
        if not np.ravel(result.converged)[k]:
            print(f"the fit of {response} failed, so it has no coefficients")
            continue
        table = Table(
            Column(Text(response)), *["coefficient", "standard error"][: len(columns)], box=None
        )
        for j, name in enumerate(fit.predictors):
            table.add_row(
                Text(_files.printable(name)), *(f"{column[k, j]:.15g}" for column in columns)
            )
        Console(width=200).print(table)


def solve_files(args: Namespace) -> int:
    reader, is_fit = _reader(args, _files.SUFFIXES), args.command == "lstsq"
    fit = (
        _read_fit(args, reader)
        if is_fit
        else _files.Fit(*reader.system(args.A, args.b), None, [], [])
    )
    options = _fit_options(args, reader, fit) if is_fit else {"damp": args.damp}
    if not args.json:
        print(*reader.notes, sep="\n")
    if args.output:
        _files.check_shape(args.output, max(fit.a.ndim - 2, fit.b.ndim - 1))
    names = (
        "method",
        "rtol",
        "atol",
        "rcond",
        "max_sweeps",
        "seed",
        "backend",
        "threads",
        "undetermined",
    )
    options |= {name: getattr(args, name) for name in names}
    options |= {
        "bounds": (args.lower, args.upper),
        "progress": sys.stderr.isatty(),
        "on_failure": "ignore",
    }
    if reader.first_nan and vars(args).get("nan_policy") == "raise":
        raise ValueError(f"{reader.first_nan}, and --nan-policy is raise")
    result = (lstsq if is_fit else solve)(fit.a, fit.b, **options)
    if args.output:
        _files.write(args.output, result)
    if coefficients := vars(args).get("coefficients"):
        _files.write_coefficients(coefficients, result, fit)

    report = failure_report(result, is_fit, fixed_length=args.rtol == args.atol == 0)
    report = report and in_flags(report) + (f"; {reader.first_nan}" if reader.first_nan else "")
    if not (args.undetermined or args.rcond is not None) and (lost := rank_report(result)):
        print(f"gpukacz: {in_flags(lost)}", file=sys.stderr)
    if args.json:
        named = {
            name: getattr(fit, name)
            for name in ("predictors", "responses", "omitted")
            if fit.responses
        }
        print(
            json.dumps(
                _summary(result, args.output) | named | {"message": report, "read": reader.notes},
                allow_nan=False,
            )
        )
    else:
        print(result)
        if fit.responses:
            _print_coefficients(result, fit)
        elif not args.output:
            print(result.x)
        for name in ("damp", *["stderr", "covariance"][bool(fit.responses) :]):
            if getattr(result, name) is not None and not (fit.responses and report):
                print(f"{name}: {getattr(result, name)}")
        for path in filter(None, (args.output, coefficients)):
            print(f"wrote {path}")
    if report is None:
        return SOLVED
    print(
        f"gpukacz: {', '.join(str(source.path) for source in _sources(args))}: {report}",
        file=sys.stderr,
    )
    return BAD_INPUT if Status.NONFINITE_INPUT in status_counts(result) else NOT_CONVERGED
