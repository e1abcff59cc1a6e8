"""Gradients for PyTorch. Imported only when a tensor asks for one."""

from __future__ import annotations

import dataclasses
from typing import Any

import torch
from torch import Tensor

from .. import _engine
from .._call import Arrays, Settings
from .._errors import ConvergenceError
from .._methods import LSTSQ
from .._result import Result, Status, failure_report
from .implicit import Problem, surrogate
from .matrices import Matrix, as_matrix, as_tensor


def run(arrays: Arrays, settings: Settings) -> Result:
    if arrays.lo is not None or arrays.hi is not None:
        raise TypeError("there is no gradient through bounds; drop them, or detach the inputs")
    with torch.no_grad():
        result = _engine.run(arrays, settings)
    if not isinstance(result.x, Tensor):
        raise TypeError("a gradient needs PyTorch results; pass the other arrays as tensors too")
    device = result.x.device
    a = as_matrix(arrays.a, device)
    others = (
        as_tensor(0.0 if v is None else v, device) for v in (arrays.b, arrays.x0, arrays.damp)
    )
    x, residual, *curve = _Solution.apply(result, a, settings, a.values, *others)
    history = result.history and dataclasses.replace(result.history, residual=curve[0])
    return dataclasses.replace(result, x=x, residual=residual, history=history)


class _Solution(torch.autograd.Function):
    """Joins a finished result to the graph. Residuals join too, so that using one can raise."""

    @staticmethod
    def forward(ctx: Any, result: Result, a: Matrix, settings: Settings, *inputs: Tensor) -> Any:
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(result.x, *inputs)
        ctx.a, ctx.settings, ctx.failed = a._replace(values=None), settings, ~result.converged
        return result.x, result.residual, *([result.history.residual] if result.history else [])

    @staticmethod
    def backward(ctx: Any, g: Tensor | None, *of_residuals: Tensor | None) -> Any:
        if any(grad is not None and grad.any() for grad in of_residuals):
            raise RuntimeError("Result.residual has no gradient; compute b - A @ x with PyTorch")
        if torch.is_grad_enabled():
            raise RuntimeError("gpukacz has no second derivatives; do not pass create_graph=True")
        x, *inputs = ctx.saved_tensors
        wanted = ctx.needs_input_grad[3:]
        if g is None or not g.numel() or not inputs[1].shape[-1]:
            return (
                None,
                None,
                None,
                *(0 * v if w else None for v, w in zip(inputs, wanted, strict=True)),
            )
        if count := int((ctx.failed & (g != 0).any(-1)).sum()):
            raise ConvergenceError(
                f"{count} chains did not converge, so x has no gradient there; "
                "leave them out of the loss with Result.converged"
            )
        leaves = [v.detach().requires_grad_(w) for v, w in zip(inputs, wanted, strict=True)]
        with torch.enable_grad():
            total = _surrogate(ctx.a, leaves, x.detach(), g, ctx.settings)
            asked = [v for v in leaves if v.requires_grad]
            found = iter(torch.autograd.grad(total, asked, materialize_grads=True))
        return None, None, None, *(next(found) if w else None for w in wanted)


def _surrogate(a: Matrix, leaves: list[Tensor], x: Tensor, g: Tensor, given: Settings) -> Tensor:
    values, b, x0, damp = (leaf.to(x.dtype) for leaf in leaves)
    settings = Settings(LSTSQ, backend=given.backend, threads=given.threads, on_failure="ignore")

    def solve(matrix: Matrix, rhs: Tensor, damp: Tensor | None) -> Tensor:
        with torch.no_grad():
            result = _engine.run(Arrays(matrix.argument(), rhs, damp=damp), settings)
        if report := failure_report(result, (Status.NONFINITE_INPUT,)):
            raise ConvergenceError(f"in the backward pass, {report}", result)
        # A gradient that has overflowed must stay visible to a loss scaler.
        return torch.where(rhs.isfinite().all(-1, keepdim=True), result.x, torch.nan)

    problem = Problem(a._replace(values=values), b, x0.expand(x.shape), damp)
    least_norm = given.recipe.name not in ("apk", "adagrad")
    total = surrogate(problem, x, g, solve, least_norm, consistent=given.recipe != LSTSQ)
    return total + 0 * damp.real.sum()  # at damp = 0 its gradient is 0
