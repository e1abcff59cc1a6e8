"""PyTorch: a call on tensors, as it is or as an operator that can be transformed."""

from __future__ import annotations

import dataclasses
import json
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.fx.experimental.symbolic_shapes import guard_scalar

from ... import _methods
from ..._arrays import is_tensor, on_device, unwrap, wants_gradient
from ..._fitting.call import run as run_plain
from ..._fitting.gradients import (
    check_differentiable,
)
from ..._matrices.patterns import BatchedCSR, as_batched_csr, from_tensor, is_sparse
from ..._matrices.prepared import Prepared
from ..._outputs import wanted_outputs
from ..._problem.call import Arrays, Settings
from ..._result import Result
from .. import staged
from .autograd import Differentiable, DifferentiableBothWays, is_transformed
from .operators import (
    SPARSE,
    flattened,
    solve_operator,
)


def _as_tensor(value: Any, device: torch.device) -> Tensor | None:
    """Other arrays are copied: autograd could not tell if they changed before `backward`."""
    if value is None or isinstance(value, Tensor):
        return value
    if isinstance(value, (int, float)):
        return torch.tensor(
            value, dtype=torch.float64 if isinstance(value, float) else None, device=device
        )
    if torch.compiler.is_compiling():
        return torch.as_tensor(np.asarray(value), device=device)
    array = unwrap("an input", value)
    if on_device(array):
        return torch.from_dlpack(array).clone()
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C")).to(device)


def _as_tensors(arrays: Arrays) -> tuple[list[Tensor | None], int]:
    """In the order of ARGUMENTS; and the number of columns, which a sparse A does not show."""
    if not torch.compiler.is_compiling():
        arrays = staged.without_masks(
            arrays,
            lambda v: (
                torch.as_tensor(v, device=arrays.weights.device) if is_tensor(arrays.weights) else v
            ),
        )
    values, patterns, columns = list(arrays), [], 0
    for name in SPARSE:
        k = Arrays._fields.index(name)
        matrix = values[k]
        if (
            matrix is None
            or (isinstance(matrix, Tensor) and matrix.layout == torch.strided)
            or not is_sparse(matrix)
        ):
            patterns += [None, None]
            continue
        if isinstance(matrix, Tensor):
            matrix = from_tensor(matrix)
        elif not isinstance(matrix, BatchedCSR):
            matrix = as_batched_csr(matrix)
        values[k], columns = matrix.data, matrix.shape[1]
        patterns += [matrix.indices, matrix.indptr]
    device = next(v.device for v in values if isinstance(v, Tensor))
    return [_as_tensor(v, device) for v in values + patterns], columns


@torch.compiler.assume_constant_result
def _encoded(columns: int, names: tuple[str, ...], values: tuple[Any, ...]) -> str:
    options = dict(zip(names, values, strict=True))
    if isinstance(method := options["method"], tuple):
        options["method"] = [method[0], dict(zip(method[1], method[2], strict=True))]
    return json.dumps([options, columns], default=lambda scalar: scalar.item())


def _call(options: dict[str, Any], columns: int) -> str:
    """What is not a tensor, as one string. Watching a run is left out."""
    plain = {
        name: v for name, v in options.items() if name not in ("history", "progress", "callback")
    }
    if isinstance(method := plain["method"], _methods.Method):
        fields = tuple(method.__dataclass_fields__)  # type: ignore[attr-defined]
        plain["method"] = (
            type(method).__name__,
            fields,
            tuple(getattr(method, name) for name in fields),
        )
    return _encoded(_fixed(columns), tuple(plain), _fixed(tuple(plain.values())))


def _fixed(value: Any) -> Any:
    """With dynamic shapes the compiler makes symbols of numbers too, and the string needs them."""
    if isinstance(value, tuple):
        return tuple([_fixed(part) for part in value])
    return guard_scalar(value) if isinstance(value, (int, float, torch.SymInt)) else value


@torch.compiler.assume_constant_result
def _wanted(uncertainty: str | None, chooses_damp: str | None, loss: str | None) -> tuple[str, ...]:
    return tuple(
        wanted_outputs(
            Settings(None, True, uncertainty=uncertainty, chooses_damp=chooses_damp, loss=loss)
        )
    )


def run(arrays: Arrays, options: dict[str, Any]) -> Result:
    given = arrays.entries
    if is_transformed(*given):
        if options["history"] or options["progress"] or options["callback"]:
            raise ValueError(
                "history, progress and callback do not work under torch.compile, vmap, grad or "
                "trace"
            )
        if options.get("prior") is not None:
            raise ValueError("prior does not work under torch.compile, vmap, grad or trace")
        if isinstance(arrays.a, Prepared):
            arrays = arrays.unprepared(
                Settings(None, options["least_squares"], chooses_damp=options.get("chooses_damp"))
            )
        tensors, columns = _as_tensors(arrays)
        if torch.compiler.is_compiling():
            outputs = solve_operator(_call(options, columns), *tensors)
        else:
            outputs = DifferentiableBothWays.apply(_call(options, columns), None, *tensors)
        method = (
            options["method"] if isinstance(options["method"], str) else options["method"]._name
        )
        wanted = _wanted(
            options.get("uncertainty"), options.get("chooses_damp"), options.get("loss")
        )
        return staged.as_result(outputs, method, options["backend"], wanted)

    settings = Settings.of(arrays, options)
    if not any(map(wants_gradient, given)):
        return run_plain(arrays, settings)
    check_differentiable(arrays, settings)
    with torch.no_grad():
        result = run_plain(arrays, settings)
    if not isinstance(result.x, Tensor):
        raise TypeError("a gradient needs PyTorch results; pass the other arrays as tensors too")
    # The curves join the graph too, so that using one can raise.
    known = flattened(result)
    known += [result.history.residual] if result.history else []
    tensors, columns = _as_tensors(arrays.unprepared(settings)._replace(seed=None))
    outputs = Differentiable.apply(_call(options, columns), _Known(known), *tensors)
    joined = staged.as_result(
        outputs, result.method, result.backend, tuple(wanted_outputs(settings))
    )
    return dataclasses.replace(
        joined, history=result.history and dataclasses.replace(result.history, residual=outputs[-1])
    )


class _Known:
    """Not a list, which PyTorch would search for inputs."""

    def __init__(self, outputs: list[Tensor]) -> None:
        self.outputs = outputs

    def __iter__(self) -> Any:
        return iter(self.outputs)
