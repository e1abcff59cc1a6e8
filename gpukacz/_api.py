"""The two entry points."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, Literal

import numpy as np

from ._arrays import (
    PLAIN,
    has_unit,
    is_jax,
    is_labelled,
    is_lazy,
    is_pandas,
    is_tensor,
    is_traced_by_jax,
)
from ._checks import choice
from ._fitting.call import run
from ._methods import Method, MethodName
from ._monitor import Progress
from ._problem.call import Arrays, Bisquare, Discrepancy, Huber, Settings, split_loss
from ._problem.checked import split_bounds, split_equality
from ._result import Result

Backend = Literal["auto", "cuda", "cpu", "numpy", "cupy"]
OnFailure = Literal["warn", "raise", "ignore"]
NanPolicy = Literal["propagate", "omit", "raise"]
Undetermined = Literal["least-norm", "nan"]


def solve(
    A: Any,
    b: Any,
    *,
    method: MethodName | Method = "auto",
    rtol: float | None = None,
    atol: Any = 0.0,
    max_sweeps: float | None = None,
    check_every: float | None = None,
    x0: Any = None,
    seed: Any = 0,
    bounds: tuple[Any, Any] | None = None,
    backend: Backend = "auto",
    threads: int | None = None,
    history: bool = False,
    progress: bool = False,
    callback: Callable[[Progress], Any] | None = None,
    on_failure: OnFailure = "warn",
    rcond: float | None = None,
    damp: Any = 0.0,
    undetermined: Undetermined | None = None,
    prior: Callable[[Any], Any] | None = None,
    nan_policy: NanPolicy = "propagate",
    dim: Hashable | None = None,
) -> Result:
    """Solve the consistent systems Ax = b. For noisy data use `lstsq`.

    The leading axes of A, b, x0, seed and the bounds broadcast, and each element of that batch
    is one independent chain. Dask arrays give a lazy result, and PyTorch tensors a gradient.

    Args:
        A: (..., m, n), one sparse (m, n) matrix, a `BatchedCSR`, a `Prepared`, a `ParallelBeam`,
            or a LinearOperator.
        b: (..., m). The last axis is always the equations.
        method: "auto" sweeps or factors, whichever is faster. "direct" factors. A Kaczmarz method
            is a name, such as "gk" or "rk", or an options object, such as `RK(order="shuffle")`.
        rtol: stop at ‖b − Ax‖ ≤ max(rtol ‖b‖, atol). The default is 1e-7 in double precision
            and 1e-5 in single. With rtol = atol = 0, exactly `max_sweeps` are run.
        atol: see rtol. A scalar, or an array (...) with a level for each chain.
        max_sweeps: a sweep is m row steps. The default is max(10000, 20 min(m, n)).
        check_every: sweeps between residual checks. By default the solver decides.
        x0: (..., n), the start. The default is 0.
        seed: an integer, or an array (...) of them.
        bounds: (lo, hi), each a scalar, (..., n) or None. x is clipped after every "rk" step,
            or with damp after every sweep. For complex data, x is then real.
        backend: "auto", "cuda", "cpu", "numpy" or "cupy".
        threads: for the "cpu" backend. The default is every core that the process may use.
        history: keep each chain's residual curve in `Result.history`.
        progress: show a progress bar.
        callback: called with a `Progress` between launches; a true value stops the run.
        on_failure: "warn", "raise" or "ignore", if any chain does not converge.
        rcond: a factorisation drops the directions that are weaker than this, for unit columns.
            The default is 4 √n roundings of the data's type, or of double in a damped `lstsq`.
        damp: a scalar or (...). "rk" and "gk" then sweep `[A, damp I] [x; v] = b` from 0, and
            converge on its residual, to the minimiser of ‖Ax − b‖² + damp² ‖x‖².
        undetermined: for the unknowns that the data does not determine. "least-norm" gives them
            the values nearest to x0, as the default does after a `RankWarning`. "nan" gives NaN.
        prior: applied to x after each sweep of "rk": a `TotalVariation`, or a function from
            (chains, n) to the same shape.
        nan_policy: "propagate" fails a chain with a NaN, "omit" drops the equations that hold one,
            and "raise" refuses the call. Masked entries are always omitted.
        dim: for xarray, the dimension of the equations. It is not needed if A and b share only one.
    """
    lo, hi = split_bounds(bounds)
    atol, atols = (atol, None) if _is_number(atol) else (0.0, atol)
    damp = None if _is_number(damp) and damp == 0 else damp
    options = dict(
        method=method, least_squares=False, rtol=rtol, atol=atol, max_sweeps=max_sweeps,
        check_every=check_every, backend=backend, threads=threads, history=history,
        progress=progress, callback=callback, on_failure=on_failure, rcond=rcond,
        undetermined=undetermined, nan_policy=nan_policy,
    )  # fmt: skip
    if prior is not None:
        options["prior"] = prior
    return _run(Arrays(A, b, x0=x0, seed=seed, damp=damp, lo=lo, hi=hi, atols=atols), options, dim)


def lstsq(
    A: Any,
    b: Any,
    *,
    method: Literal["auto", "direct", "gk", "lsmr"] = "auto",
    damp: Any = 0.0,
    bounds: tuple[Any, Any] | None = None,
    rtol: float | None = None,
    atol: Any = 0.0,
    max_sweeps: float | None = None,
    check_every: float | None = None,
    x0: Any = None,
    seed: Any = 0,
    backend: Backend = "auto",
    threads: int | None = None,
    history: bool = False,
    progress: bool = False,
    callback: Callable[[Progress], Any] | None = None,
    on_failure: OnFailure = "warn",
    rcond: float | None = None,
    weights: Any = None,
    nan_policy: NanPolicy = "propagate",
    uncertainty: Literal["stderr", "covariance"] | None = None,
    penalty: Any = None,
    equality: tuple[Any, Any] | None = None,
    undetermined: Undetermined | None = None,
    loss: Literal["huber", "bisquare"] | Huber | Bisquare | None = None,
    dim: Hashable | None = None,
) -> Result:
    """Minimise Σ wᵢ |b − Ax|ᵢ² + damp² ‖Lx‖², with the least ‖x − x0‖ where that is not unique.

    The arguments are those of `solve`, except:

    Args:
        method: "direct" factors, and bounds the error in x. "gk" sweeps the columns, and judges
            the gradient, as does "lsmr", which needs only products. "auto" factors wherever that
            is affordable, and bounds the error in x on every route unless you name rtol or atol.
        damp: a scalar or an array (...); or "gcv" or `Discrepancy(norm)`, to choose it for each
            chain.
        bounds: (lo, hi). The answer is the true minimiser within them.
        rtol: with z the residual of the damped problem, sweeps stop at ‖z‖ ≤ max(rtol ‖b‖, atol),
            or once the gradient, each entry divided by its column's norm, is at most rtol √n ‖z‖.
            The default is 1e-10 in double precision and 1e-5 in single. A factored chain must
            meet this test too, if you name an rtol.
        max_sweeps: a sweep is one pass over A.
        weights: w, (..., m). A row of weight 0 is ignored, whatever it holds.
        uncertainty: "stderr" fills `Result.stderr`, `.sigma` and `.dof`, and
            "covariance" also `Result.covariance`.
        penalty: L, (p, n) or a diagonal (n,). The default is the identity.
        equality: (C, d), for C x = d. C is (..., p, n) and d (..., p).
        loss: "huber", "bisquare", `Huber(t)` or `Bisquare(c)`, for a fit that resists outliers.
            `Result.weights` then has the weight that each equation ended with.
    """
    atol, atols = (atol, None) if _is_number(atol) else (0.0, atol)
    chooses_damp, noise = None, None
    if isinstance(damp, Discrepancy):
        damp, chooses_damp, noise = None, "discrepancy", damp.norm
    elif isinstance(damp, str):
        damp, chooses_damp = None, choice("damp, if it is a string,", damp, ("gcv",))
    elif type(damp) in (int, float) and damp == 0:
        damp = None
    options = dict(
        method=method, least_squares=True, rtol=rtol, atol=atol, max_sweeps=max_sweeps,
        check_every=check_every, backend=backend, threads=threads, history=history,
        progress=progress, callback=callback, on_failure=on_failure, rcond=rcond,
        nan_policy=nan_policy, uncertainty=uncertainty, chooses_damp=chooses_damp,
        undetermined=undetermined,
    )  # fmt: skip
    if loss is not None:
        options["loss"], options["loss_threshold"] = split_loss(loss)
    (lo, hi), (c, d) = split_bounds(bounds), split_equality(equality)
    arrays = Arrays(
        A, b, x0=x0, seed=seed, damp=damp, lo=lo, hi=hi, weights=weights, penalty=penalty, c=c, d=d,
        atols=atols, noise=noise,
    )  # fmt: skip
    return _run(arrays, options, dim)


def _is_number(value: Any) -> bool:
    return value is None or isinstance(value, (int, float, str, np.generic))


def _run(arrays: Arrays, options: dict[str, Any], dim: Hashable | None = None) -> Result:
    """Hands the call to the adapter for its arrays' library, if they need one."""
    if dim is None and PLAIN.issuperset(map(type, arrays)):
        return run(arrays, Settings.of(arrays, options))
    given = [value for value in arrays.entries if type(value) not in PLAIN]
    has_dims = any(map(is_labelled, given)) or getattr(arrays.a, "_labels", None)
    if dim is not None and not has_dims:
        raise ValueError(
            f"dim={dim!r} needs xarray's DataArrays; for other arrays, put that axis last"
        )
    if any(map(has_unit, given)):
        from ._libraries import astropy

        arrays = astropy.in_common_units(arrays)
    if any(map(is_pandas, given)):
        from ._libraries import pandas

        arrays = pandas.aligned(arrays)
    if any(is_tensor(value) for value in given):
        from ._libraries import torch

        return torch.run(arrays, options)
    settings = Settings.of(arrays, options)
    if has_dims:
        from ._libraries import xarray

        return xarray.run(arrays, dim, lambda plain: _run(plain, options))
    if any(map(is_lazy, given)):
        from ._libraries import dask

        return dask.run(arrays, settings)
    if any(map(is_jax, given)):
        from ._libraries import jax  # which also makes Result a pytree

        if any(map(is_traced_by_jax, given)):
            return jax.run(arrays, settings)
    return run(arrays, settings)
