"""The derivative of x = A⁺b + (I − A⁺A) x0 at constant rank, by at most three more solves.

For an incoming gradient g, with r = b − Ax, v = A⁺ᴴg and h = g − Aᴴv,

    ⟨g, dx⟩ = ⟨v, db − dA x⟩ + ⟨r, dA A⁺v⟩ + ⟨A⁺ᴴ(x − x0), dA h⟩ + ⟨h, dx0⟩.

r vanishes for a consistent system, and h for a unique answer. Damping makes A into [A; damp I],
or for a wide A into [A, damp I], which stays well conditioned as damp tends to 0.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .matrices import Matrix

Solver = Callable[[Matrix, Tensor, Tensor | None], Tensor]


class Problem(NamedTuple):
    a: Matrix
    b: Tensor
    x0: Tensor
    damp: Tensor


def _inner(u: Tensor, v: Tensor) -> Tensor:
    return (u.detach().conj() * v).real.sum()


def _beyond(v: Tensor, scale: Tensor) -> Tensor:
    """v, or 0 in the chains where it is only the error of a solve."""
    tolerance = 2e-5 if v.real.dtype == torch.float32 else 2e-10  # twice lstsq's default
    size = tolerance * scale.abs().amax(-1, keepdim=True)
    noise = torch.linalg.vector_norm(v / size, dim=-1, keepdim=True) ** 2 <= scale.shape[-1]
    return torch.where(noise, 0, v)


def surrogate(
    problem: Problem, x: Tensor, g: Tensor, solve: Solver, least_norm: bool, consistent: bool
) -> Tensor:
    """A scalar whose gradient with respect to the problem is that of ⟨g, x⟩."""
    a, b, x0, damp = problem
    m, n = a.shape
    if least_norm and not any(v.requires_grad for v in (a.values, x0, damp)):
        return _inner(solve(a.adjoint(), g, damp.real), b)

    used = (g != 0).any(-1, keepdim=True)  # a chain that is masked out may hold NaN
    r = torch.where(used & (not consistent), _beyond(b - a.times(x), b), 0).detach()
    damped = damp.real.detach()[..., None] > 0
    x0 = torch.where(damped | (b == 0).all(-1, keepdim=True), 0, x0)  # where it is not used
    widened = bool(damped.any()) and m < n
    if widened:
        a, g, x0 = a.adjoint().above(damp).adjoint(), pad(g, (0, m)), pad(x0, (0, m))
        x = torch.cat([x, torch.where(damped, r / damp.detach()[..., None], 0)], -1)
        r = torch.where(damped, 0, r)
    elif damped.any():
        a, b, r = a.above(damp), pad(b, (0, n)), torch.cat([r, -damp.detach()[..., None] * x], -1)
    x = torch.where(used, x, 0)

    v = solve(a.adjoint(), g, None)
    h = torch.where(used, _beyond(g - a.adjoint().times(v), g), 0).detach()
    if h.any() and not least_norm:
        raise RuntimeError(
            "the answer is not unique, and apk and adagrad do not pick one that can be "
            "differentiated; use the default method"
        )
    total = _inner(v, b) + _inner(h, x0)
    if a.values.requires_grad:
        if r.any():
            total = total + _inner(r, a.times(solve(a, v, None)))
        if widened or h.any():
            u = solve(a.adjoint(), torch.where(used, x - x0.detach(), 0), None)
            total = total + _inner(u, a.times(h))
            if widened:  # the same as r / damp, without magnifying the error in r
                x = torch.cat([x[..., :n], damp.detach()[..., None] * u], -1)
        total = total - _inner(v, a.times(x))
    return total
