"""Joins the operators to autograd, in both modes."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.fx.experimental.proxy_tensor import get_proxy_mode

from ..._arrays import is_tensor
from ..._fitting.gradients import (
    DIFFERENTIABLE,
)
from .operators import (
    ARGUMENTS,
    MARKED,
    SAVED,
    gradient_operator,
    solve_operator,
    tangent_operator,
)


class Differentiable(torch.autograd.Function):
    """`known` holds the outputs if they have been computed already."""

    generate_vmap_rule = True

    @staticmethod
    def forward(call: str, known: Any, *tensors: Tensor | None) -> Any:
        return solve_operator(call, *tensors) if known is None else tuple(known)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, outputs: Any) -> None:
        _save(ctx, inputs[0], inputs[2:], outputs)

    @staticmethod
    def backward(ctx: Any, *g: Tensor) -> Any:
        return _backward(ctx, 2, *g)


def _save(ctx: Any, call: str, tensors: Any, outputs: Any) -> None:
    ctx.call = call
    ctx.save_for_backward(*[outputs[k] for k in SAVED], *tensors)


def _backward(ctx: Any, first: int, g: Tensor, *of_others: Tensor) -> Any:
    """`first` is the place of A among the arguments."""
    needs = ctx.needs_input_grad[first:]
    wanted = [name for name, k in zip(DIFFERENTIABLE, MARKED, strict=True) if needs[k]]
    # Only x has a gradient. That of any other output must be 0, or it shows as NaN.
    for other in of_others:
        if other is not None and (other.is_floating_point() or other.is_complex()):
            g = _refusing(g, other)
    found = _Once.apply(gradient_operator, ctx.call, " ".join(wanted), g, *ctx.saved_tensors)
    out: list[Any] = [None] * (first + len(ARGUMENTS))
    for name, k, value in zip(DIFFERENTIABLE, MARKED, found, strict=True):
        out[first + k] = value if name in wanted else None
    return tuple(out)


# For a graph that holds the operator itself, as a compiled or exported one does.
solve_operator.register_autograd(
    lambda ctx, *g: _backward(ctx, 1, *g),
    setup_context=lambda ctx, inputs, output: _save(ctx, inputs[0], inputs[1:], output),
)


class DifferentiableBothWays(Differentiable):
    """With forward mode, which the compiler does not take."""

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, outputs: Any) -> None:
        Differentiable.setup_context(ctx, inputs, outputs)
        ctx.save_for_forward(*[outputs[k] for k in SAVED], *inputs[2:])
        ctx.others = [(v.shape, v.dtype) for v in outputs[1:]]

    @staticmethod
    def jvp(ctx: Any, _call: Any, _known: Any, *changes: Tensor | None) -> Any:
        saved = ctx.saved_tensors
        changed = [
            name for name, k in zip(DIFFERENTIABLE, MARKED, strict=True) if changes[k] is not None
        ]
        pairs = zip(ARGUMENTS, changes, saved[len(SAVED) :], strict=True)
        filled = [change if name in changed else own for name, change, own in pairs]
        found = _Once.apply(tangent_operator, ctx.call, " ".join(changed), *saved, *filled)
        return found, *(
            torch.full(shape, math.nan, dtype=kind, device=found.device)
            if kind.is_floating_point or kind.is_complex
            else None
            for shape, kind in ctx.others
        )


def _refusing(g: Tensor, other: Tensor) -> Tensor:
    if is_transformed(other) or torch._C._functorch.is_legacy_batchedtensor(other):
        return g + torch.where(other.abs().sum() == 0, 0, math.nan).to(g.real.dtype)
    if other.any():
        raise RuntimeError(
            "only Result.x has a gradient, not its residual or error bars; "
            "compute b - A @ x with PyTorch"
        )
    return g


class _Once(torch.autograd.Function):
    """Takes a derivative, which has none itself."""

    generate_vmap_rule = True

    @staticmethod
    def forward(operator: Any, *arguments: Any) -> Any:
        return operator(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, outputs: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Any) -> Any:
        raise RuntimeError("gpukacz has no second derivatives")

    jvp = backward


def is_transformed(*values: Any) -> bool:
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or get_proxy_mode():
        return True
    return any(
        torch._C._functorch.is_functorch_wrapped_tensor(v)
        or torch.autograd.forward_ad.unpack_dual(v).tangent is not None
        for v in filter(is_tensor, values)
    )
