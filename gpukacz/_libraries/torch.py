"""PyTorch: two custom operators, so that compile, vmap, grad and jit.trace see one opaque call."""

from __future__ import annotations

import dataclasses
import json
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _methods
from .._arrays import is_tensor, on_device, to_numpy, unwrap, wants_gradient
from .._fitting.call import run as run_plain
from .._fitting.gradients import DIFFERENTIABLE, Solution, check_differentiable, gradients
from .._matrices.patterns import BatchedCSR, as_batched_csr, from_tensor, is_sparse
from .._matrices.prepared import Prepared
from .._operand import working_dtype
from .._outputs import OUTPUTS, wanted_outputs
from .._problem.build import with_terms
from .._problem.call import INPUTS, Arrays, Settings
from .._result import Result
from . import staged

# After the fields of Arrays come the patterns of a sparse A and of a sparse penalty.
_SPARSE = {"a": len(Arrays._fields), "penalty": len(Arrays._fields) + 2}
_INPUTS = (*Arrays._fields, "indices", "indptr", "penalty_indices", "penalty_indptr")
_SIGNATURE = ", ".join(f"Tensor? {name}" for name in _INPUTS)
_MARKED = [Arrays._fields.index(name) for name in DIFFERENTIABLE]
_SAVED = [list(OUTPUTS).index(name) for name in Solution._fields]
_FLOATS = {torch.bfloat16: "float32"}


def _decoded(call: str, tensors: Any) -> tuple[Arrays, Settings]:
    options, columns = json.loads(call)
    if isinstance(options["method"], list):
        options["method"] = getattr(_methods, options["method"][0])(**options["method"][1])
    arrays = Arrays(*tensors[: len(Arrays._fields)])
    arrays = arrays._replace(seed=0) if arrays.seed is None else arrays
    for name, at in _SPARSE.items():
        if tensors[at] is not None:
            shape = len(tensors[at + 1]) - 1, columns
            arrays = arrays._replace(
                **{name: BatchedCSR(getattr(arrays, name), tensors[at], tensors[at + 1], shape)}
            )
    return arrays, Settings.of(arrays, options)


@torch.library.custom_op(
    "gpukacz::solve",
    mutates_args=(),
    schema=f"(str call, {_SIGNATURE}) -> ({', '.join(['Tensor'] * len(OUTPUTS))})",
)
def _solve(call: str, *tensors: Tensor | None) -> Any:
    result = run_plain(*_decoded(call, [None if v is None else v.detach() for v in tensors]))
    return tuple(_flattened(result))


def _flattened(result: Result) -> list[Tensor]:
    return staged.flattened(
        result, lambda shape, t: result.x.new_zeros(shape, dtype=getattr(torch, t.name))
    )


def _ranks(tensors: Any) -> list[int]:
    ranks = staged.core_ranks(
        Arrays(*tensors[: len(Arrays._fields)]), tensors[_SPARSE["a"]] is not None
    )
    return [*ranks, 1, 1, 1, 1]


@_solve.register_fake
def _solve_shapes(call: str, *tensors: Tensor | None) -> Any:
    (arrays, settings), a = _decoded(call, tensors), tensors[0]
    assert a is not None
    shape = torch.broadcast_shapes(
        *(
            v.shape[: v.ndim - k]
            for v, k in zip(tensors, _ranks(tensors), strict=True)
            if v is not None
        )
    )
    kinds = {
        k: np.dtype(_FLOATS.get(v.dtype, str(v.dtype)[6:]))
        for k, v in zip(_INPUTS, tensors, strict=True)
        if v is not None
    }
    dtype = working_dtype(*(kinds[name] for name in ("a", "b", "x0") if name in kinds))
    dtype = with_terms(dtype, [kinds[name] for name in ("penalty", "c", "d") if name in kinds])
    dtype = np.finfo(dtype).dtype if "lo" in kinds or "hi" in kinds else dtype
    described = staged.describe(
        shape, dict(n=arrays.a.shape[-1], m=arrays.b.shape[-1]), dtype, settings
    )
    return tuple(a.new_empty(size, dtype=getattr(torch, kind.name)) for size, kind in described)


def _batched(size: int, dims: Any, tensors: Any, outer: int = 0, expands: Any = ()) -> list[Any]:
    """Makes the mapped axis the first of the batch. The inputs in `expands` get it in any case."""
    moved = [v if dim is None else v.movedim(dim, 0) for v, dim in zip(tensors, dims, strict=True)]
    unmapped = [v if dim is None else v[0] for v, dim in zip(moved, dims, strict=True)]
    ranks = _ranks(unmapped)
    depth = max(
        [outer, *(v.ndim - k for v, k in zip(unmapped, ranks, strict=True) if v is not None)]
    )
    for k, (name, v, dim) in enumerate(zip(_INPUTS, moved, dims, strict=True)):
        if v is None or (dim is None and name not in expands):
            continue
        if name == "penalty" or k >= len(Arrays._fields):
            raise ValueError(f"vmap cannot run over {name}, or its gradient; all chains share it")
        own, core = unmapped[k].shape, ranks[k]
        missing = len(INPUTS[name].axes) - core if INPUTS[name].may_lack_axes else 0
        v = v if dim is not None else v.expand(size, *own)
        moved[k] = v.reshape(
            size,
            *[1] * (depth - len(own) + core),
            *own[: len(own) - core],
            *[1] * missing,
            *own[len(own) - core :],
        )
    return moved


@_solve.register_vmap
def _solve_mapped(info: Any, dims: Any, call: str, *tensors: Tensor | None) -> Any:
    outputs = _solve(call, *_batched(info.batch_size, dims[1:], tensors))
    return outputs, (0,) * len(outputs)


@torch.library.custom_op(
    "gpukacz::gradients",
    mutates_args=(),
    schema="(str call, str wanted, Tensor g, Tensor x, Tensor status, Tensor rank, "
    f"{_SIGNATURE}) -> ({', '.join(['Tensor'] * len(_MARKED))})",
)
def _gradients(
    call: str, wanted: str, g: Tensor, x: Tensor, status: Tensor, rank: Tensor, *tensors: Any
) -> Any:
    def on_host(v: Any) -> Any:
        return None if v is None else to_numpy(unwrap("an input", v.detach()))

    arrays, settings = _decoded(call, [*map(on_host, tensors)])
    found = gradients(
        arrays,
        settings,
        Solution(*map(on_host, (x, status, rank))),
        on_host(g),
        set(wanted.split()),
    )
    return tuple(
        torch.from_numpy(found[name]).to(tensors[k]) if name in found else g.new_empty(0)
        for name, k in zip(DIFFERENTIABLE, _MARKED, strict=True)
    )


@_gradients.register_fake
def _gradient_shapes(call: str, wanted: str, g: Tensor, *rest: Any) -> Any:
    pairs = zip(DIFFERENTIABLE, (rest[3 + k] for k in _MARKED), strict=True)
    return tuple(
        v.new_empty(v.shape) if name in wanted.split() else g.new_empty(0) for name, v in pairs
    )


@_gradients.register_vmap
def _gradients_mapped(info: Any, dims: Any, call: str, wanted: str, *rest: Any) -> Any:
    size, names = info.batch_size, wanted.split()
    first = [
        v.expand(size, *v.shape) if dim is None else v.movedim(dim, 0)
        for v, dim in zip(rest[:4], dims[2:], strict=False)
    ]
    shapes = [
        v if v is None or dim is None else v.select(dim, 0)
        for v, dim in zip(rest[4:], dims[6:], strict=True)
    ]
    if "penalty" in names:  # it has no batch axes, so each cotangent is a call of its own
        calls = [
            [v if dim is None else v.select(dim, k) for v, dim in zip(rest, dims[2:], strict=True)]
            for k in range(size)
        ]
        found = [
            torch.stack(parts)
            for parts in zip(*(_gradients(call, wanted, *one) for one in calls), strict=True)
        ]
    else:
        found = _gradients(
            call, wanted, *first, *_batched(size, dims[6:], rest[4:], first[0].ndim - 2, names)
        )
    pairs = zip(DIFFERENTIABLE, _MARKED, found, strict=True)
    outputs = tuple(
        v.reshape(size, *shapes[k].shape) if name in names else v for name, k, v in pairs
    )
    return outputs, tuple(0 if name in names else None for name in DIFFERENTIABLE)


class _Solution(torch.autograd.Function):
    """`known` holds the outputs if they have been computed already."""

    generate_vmap_rule = True

    @staticmethod
    def forward(call: str, known: Any, *tensors: Tensor | None) -> Any:
        return _solve(call, *tensors) if known is None else tuple(known)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, outputs: Any) -> None:
        ctx.call = inputs[0]
        ctx.save_for_backward(*[outputs[k] for k in _SAVED], *inputs[2:])

    @staticmethod
    def backward(ctx: Any, g: Tensor, *of_others: Tensor) -> Any:
        wanted = [name for name, k in zip(DIFFERENTIABLE, _MARKED) if ctx.needs_input_grad[2 + k]]  # noqa: B905
        # Only x has a gradient. That of any other output must be 0, or it shows as NaN.
        for other in of_others:
            if other.is_floating_point() or other.is_complex():
                g = _refusing(g, other)
        # The compiler cannot nest Functions, and refuses second derivatives by itself.
        differentiate = _gradients if torch.compiler.is_compiling() else _Gradients.apply
        found = differentiate(ctx.call, " ".join(wanted), g, *ctx.saved_tensors)
        out: list[Any] = [None] * (2 + len(_INPUTS))
        for name, k, value in zip(DIFFERENTIABLE, _MARKED, found):  # noqa: B905
            out[2 + k] = value if name in wanted else None
        return tuple(out)


def _refusing(g: Tensor, other: Tensor) -> Tensor:
    if _is_transformed(other) or torch._C._functorch.is_legacy_batchedtensor(other):
        return g + torch.where(other.abs().sum() == 0, 0, math.nan).to(g.real.dtype)
    if other.any():
        raise RuntimeError(
            "only Result.x has a gradient, not its residual or error bars; "
            "compute b - A @ x with PyTorch"
        )
    return g


class _Gradients(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(*arguments: Any) -> Any:
        return _gradients(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, outputs: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Any) -> Any:
        raise RuntimeError("gpukacz has no second derivatives")


def _is_transformed(*values: Any) -> bool:
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return True
    return any(is_tensor(v) and torch._C._functorch.is_functorch_wrapped_tensor(v) for v in values)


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
    """In the order of _INPUTS; and the number of columns, which a sparse A does not show."""
    values, patterns, columns = list(arrays), [], 0
    for name in _SPARSE:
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
    return _encoded(columns, tuple(plain), tuple(plain.values()))


@torch.compiler.assume_constant_result
def _wanted(uncertainty: str | None, chooses_damp: str | None) -> tuple[str, ...]:
    return tuple(
        wanted_outputs(Settings(None, True, uncertainty=uncertainty, chooses_damp=chooses_damp))
    )


def run(arrays: Arrays, options: dict[str, Any]) -> Result:
    given = arrays.entries
    if _is_transformed(*given):
        if options["history"] or options["progress"] or options["callback"]:
            raise ValueError(
                "history, progress and callback do not work under torch.compile, vmap, grad or "
                "trace"
            )
        if isinstance(arrays.a, Prepared):
            arrays = arrays.unprepared(
                Settings(None, options["least_squares"], chooses_damp=options.get("chooses_damp"))
            )
        tensors, columns = _as_tensors(arrays)
        outputs = _Solution.apply(_call(options, columns), None, *tensors)
        method = (
            options["method"] if isinstance(options["method"], str) else options["method"]._name
        )
        wanted = _wanted(options.get("uncertainty"), options.get("chooses_damp"))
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
    known = _flattened(result)
    known += [result.history.residual] if result.history else []
    tensors, columns = _as_tensors(arrays.unprepared(settings)._replace(seed=None))
    outputs = _Solution.apply(_call(options, columns), _Known(known), *tensors)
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
