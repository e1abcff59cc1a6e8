"""The two entry points."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from . import _engine
from ._arrays import PLAIN, is_lazy, wants_gradient
from ._batch import split_bounds
from ._call import Arrays, Settings
from ._methods import LSTSQ, Method, recipe_for
from ._monitor import Progress
from ._result import Result


def solve(
    A: Any,
    b: Any,
    *,
    method: str | Method = "auto",
    rtol: float | None = None,
    atol: float = 0.0,
    max_sweeps: float | None = None,
    check_every: float | None = None,
    x0: Any = None,
    seed: Any = 0,
    bounds: tuple[Any, Any] | None = None,
    backend: str = "auto",
    threads: int | None = None,
    history: bool = False,
    progress: bool = False,
    callback: Callable[[Progress], Any] | None = None,
    on_failure: str = "warn",
) -> Result:
    """Solve the consistent systems Ax = b. For noisy data use `lstsq`.

    The leading axes of A, b, x0, seed and the bounds broadcast, and each element of that batch
    is one independent chain. Dask arrays give a lazy result, and PyTorch tensors a gradient.

    Args:
        A: (..., m, n), one sparse (m, n) matrix, or a `BatchedCSR`.
        b: (..., m). The last axis is always the equations.
        method: "auto", "gk", "rk", "sag", "sag-rk", "sag-rk2", "apk", "adagrad", "ark", or an
            options object such as `RK(order="shuffle")`.
        rtol: stop at ‖b − Ax‖ ≤ max(rtol ‖b‖, atol). The default is 1e-7 in double precision
            and 1e-5 in single. With rtol = atol = 0, exactly `max_sweeps` are run.
        atol: see rtol.
        max_sweeps: a sweep is m row steps. The default is max(10000, 20 min(m, n)).
        check_every: sweeps between residual checks. By default the solver decides.
        x0: (..., n), the start. The default is 0.
        seed: an integer, or an array (...) of them.
        bounds: (lo, hi), each a scalar, (..., n) or None. x is clipped after every "rk" step.
        backend: "auto", "cuda", "cpu", "numpy" or "cupy".
        threads: for the "cpu" backend. The default is every core that the process may use.
        history: keep each chain's residual curve in `Result.history`.
        progress: show a progress bar.
        callback: called with a `Progress` between launches; a true value stops the run.
        on_failure: "warn", "raise" or "ignore", if any chain does not converge.
    """
    lo, hi = split_bounds(bounds)
    recipe = recipe_for(method, bounded=lo is not None or hi is not None)
    settings = Settings(
        recipe, rtol, atol, max_sweeps, check_every, backend, threads,
        history, progress, callback, on_failure,
    )  # fmt: skip
    return _run(Arrays(A, b, x0, seed, None, lo, hi), settings)


def lstsq(
    A: Any,
    b: Any,
    *,
    damp: Any = 0.0,
    bounds: tuple[Any, Any] | None = None,
    rtol: float | None = None,
    atol: float = 0.0,
    max_sweeps: float | None = None,
    check_every: float | None = None,
    x0: Any = None,
    seed: Any = 0,
    backend: str = "auto",
    threads: int | None = None,
    history: bool = False,
    progress: bool = False,
    callback: Callable[[Progress], Any] | None = None,
    on_failure: str = "warn",
) -> Result:
    """Minimise ‖Ax − b‖² + damp² ‖x‖², with the least ‖x − x0‖ where that is not unique.

    The arguments are those of `solve`, except:

    Args:
        damp: a scalar or an array (...), which broadcasts like the other inputs.
        bounds: (lo, hi). The answer is the true minimiser within them.
        rtol: with z the residual of the damped problem, stop at ‖z‖ ≤ max(rtol ‖b‖, atol), or
            once the gradient, each entry divided by its column's norm, is at most rtol √n ‖z‖.
            The default is 1e-10 in double precision and 1e-5 in single, and also allows for
            the rounding of x.
        max_sweeps: a sweep is one pass over A.
    """
    settings = Settings(
        LSTSQ, rtol, atol, max_sweeps, check_every, backend, threads,
        history, progress, callback, on_failure,
    )  # fmt: skip
    return _run(Arrays(A, b, x0, seed, damp, *split_bounds(bounds)), settings)


def _run(arrays: Arrays, settings: Settings) -> Result:
    given = [value for value in (arrays.values, *arrays[1:]) if type(value) not in PLAIN]
    if any(map(is_lazy, given)):
        from . import _dask

        return _dask.run(arrays, settings)
    if any(map(wants_gradient, given)):
        from . import _autograd

        return _autograd.run(arrays, settings)
    return _engine.run(arrays, settings)
