"""What a solve returns."""

from __future__ import annotations

import enum
import math
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._arrays import is_lazy, to_numpy, unlabelled


class Status(enum.IntEnum):
    """How a chain ended. The numbers are those of kernels/params.h."""

    CONVERGED = 0
    MAX_SWEEPS = 1
    STALLED = 2
    DIVERGED = 3
    NONFINITE_INPUT = 4
    STOPPED = 5
    INFEASIBLE = 6

    @property
    def advice(self) -> str:
        """What this status means, and what to try."""
        return _ADVICE[self]


_AT_LIMIT = "rtol is beyond what the precision can reach: loosen it, or use double precision"
_ADVICE = {
    Status.CONVERGED: "the tolerance is met",
    Status.MAX_SWEEPS: (
        "it is too slow for max_sweeps: raise that, loosen rtol, or try method='direct'; "
        "for noisy data use gpukacz.lstsq"
    ),
    Status.STALLED: (
        "the residual stopped falling: the system is inconsistent, so use gpukacz.lstsq; or too "
        f"ill-conditioned for this method, so try method='direct'; or {_AT_LIMIT}"
    ),
    Status.DIVERGED: "use a smaller step, or the default method",
    Status.NONFINITE_INPUT: "A, b or x0 holds a NaN or an infinity",
    Status.STOPPED: "the callback ended the run",
    Status.INFEASIBLE: "no x meets the equality and the bounds, or no damping gives that residual",
}
_OWN_TEST = "or name an rtol, to accept a small gradient without a bound on x"
_LSTSQ_ADVICE = {
    Status.NONFINITE_INPUT: (
        "A, b or x0 holds a NaN or an infinity; nan_policy='omit' skips NaN, but not an infinity "
        "such as log(0), so set those to NaN or give them a weight of 0"
    ),
    Status.MAX_SWEEPS: f"raise max_sweeps, add damp, loosen rtol; {_OWN_TEST}",
    Status.STALLED: (
        "x is the best that was found, but its error could not be bounded to the promised digits, "
        "and Result.error has any bound there is: change damp, centre the columns, use double "
        f"precision, store an operator, or try method='direct'; {_OWN_TEST}. If you named one, it "
        "may be beyond what the precision can reach"
    ),
    Status.DIVERGED: "the data or damp is out of the range of this precision",
}


@dataclass(frozen=True, eq=False)
class History:
    """Residual curves: `residual[..., k]` was measured after `sweeps[..., k]` sweeps.

    A chain has `length[...]` points, the last for the x it returned. That one is then repeated,
    up to the length of the longest curve.
    """

    sweeps: Any
    residual: Any
    length: Any


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """`x` has shape (..., n); the other arrays have one entry for each chain, shape (...).

    `residual` is ‖b − Ax‖ / ‖b‖ for the returned x, computed from all of A (‖b − Ax‖ if b = 0).
    `error` estimates ‖x − x*‖ / ‖x*‖ from above, for the exact answer x*. It is NaN where no
    estimate was made: by a named iteration, or by the sweeps of `solve`.
    `rank` and `condition` describe a chain that was factored; for the others they are -1 and NaN.
    `stderr` (..., n), `covariance` (..., n, n) and a chosen `damp` are None unless asked for.
    With the error bars come `sigma`, the deviation of a row of unit weight, and `dof`, the rows
    used minus the rank. With a `loss`, `weights` (..., m) has each equation's robust weight.
    """

    x: Any
    status: Any
    converged: Any
    residual: Any
    sweeps: Any
    steps: Any
    method: str
    backend: str
    history: History | None = None
    rank: Any = None
    condition: Any = None
    stderr: Any = None
    covariance: Any = None
    damp: Any = None
    sigma: Any = None
    dof: Any = None
    weights: Any = None
    error: Any = None

    @property
    def _is_lazy(self) -> bool:
        return is_lazy(unlabelled(self.x))

    def compute(self, **options: Any) -> Result:
        """Solve a lazy result from Dask arrays, each chunk once. Any other is returned as it is."""
        return sys.modules["dask"].compute(self, **options)[0] if self._is_lazy else self

    def __repr__(self) -> str:
        shape = tuple(self.x.shape)
        if self._is_lazy:
            return f"Result({unlabelled(self.x).npartitions} lazy chunks; x {shape} {self.x.dtype})"
        try:
            counts = ", ".join(f"{n} {status.name}" for status, n in status_counts(self).items())
        except (RuntimeError, TypeError):  # JAX or PyTorch is tracing it, so it has no values yet
            return f"Result(traced; x {shape} {self.x.dtype})"
        text = f"Result({counts or 'no systems'}; x {shape} {self.x.dtype}"
        if math.prod(shape[:-1]):
            residuals = to_numpy(self.residual).ravel()
            text += f"; residual <= {np.fmax.reduce(residuals):.2e}"
            text += f"; sweeps <= {to_numpy(self.sweeps).max():.4g}"
            if lost := count_lost_rank(self):
                text += f"; {lost} lost rank"
        return f"{text}; {self.method} on {self.backend})"


def count_lost_rank(result: Result) -> int:
    """The chains whose rank is below that of their shape, unless bounds leave them one answer."""
    return 0 if result.condition is None else int(np.isinf(to_numpy(result.condition)).sum())


def rank_report(result: Result) -> str | None:
    if not (lost := count_lost_rank(result)):
        return None
    ranks = to_numpy(result.rank)[np.isinf(to_numpy(result.condition))]
    known = ranks[ranks >= 0]  # an iteration finds a null space, but does not count the rank
    extent = f" (as low as {known.min()} for {result.x.shape[-1]} unknowns)" if len(known) else ""
    return (
        f"{lost} of {math.prod(result.x.shape[:-1])} fits lost rank{extent}, so the data does not "
        "determine x, and one of least norm was chosen; see Result.rank, and pass "
        "undetermined='nan' or 'least-norm' to choose"
    )


def status_counts(result: Result) -> dict[Status, int]:
    counts = np.bincount(to_numpy(result.status).ravel())
    return {Status(code): int(count) for code, count in enumerate(counts) if count}


def failure_report(
    result: Result,
    least_squares: bool,
    expected: tuple[Status, ...] = (),
    fixed_length: bool = False,
) -> str | None:
    """Counts and advice for the chains that failed, or None if none did."""
    counts = status_counts(result)
    expected += (Status.STOPPED, Status.MAX_SWEEPS) if fixed_length else ()
    failed = {s: n for s, n in counts.items() if s != Status.CONVERGED and s not in expected}
    if not failed:
        return None
    advice = _ADVICE | _LSTSQ_ADVICE if least_squares else _ADVICE
    if result.weights is not None:
        advice = advice | {Status.MAX_SWEEPS: "the robust weights did not settle"}
    causes = "; ".join(f"{n} {status.name} ({advice[status]})" for status, n in failed.items())
    return f"{sum(failed.values())} of {sum(counts.values())} systems did not converge: {causes}"
