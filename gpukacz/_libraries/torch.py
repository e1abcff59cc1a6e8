"""PyTorch: custom operators, so that compile, vmap, grad and jit.trace see one opaque call."""

from __future__ import annotations

import dataclasses
import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.fx.experimental.proxy_tensor import get_proxy_mode
from torch.fx.experimental.symbolic_shapes import guard_scalar

from .. import _methods
from .._arrays import Home, is_tensor, on_device, unwrap, wants_gradient
from .._fitting.call import run as run_plain
from .._fitting.gradients import (
    DIFFERENTIABLE,
    Library,
    Solution,
    check_differentiable,
    gradients,
    tangent,
)
from .._gpu import within_memory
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
# A solve waits for the device, which a CUDA graph cannot capture. PyTorch has this tag from 2.8 on.
_TAGS: dict[str, Any] = (
    dict(tags=(torch.Tag.cudagraph_unsafe,)) if hasattr(torch.Tag, "cudagraph_unsafe") else {}
)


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
    **_TAGS,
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
            raise ValueError(f"vmap cannot run over {name}, or its gradient; all systems share it")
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


_KNOWN = ", ".join(f"Tensor {name}" for name in Solution._fields)
_FIRST = 1 + len(_SAVED)  # the arguments before the inputs: g, and the solution


def _unwrapped(value: Any) -> Any:
    if isinstance(value, BatchedCSR):
        data, indices, indptr = map(_unwrapped, (value.data, value.indices, value.indptr))
        return BatchedCSR(data, indices, indptr, value.shape)
    return unwrap("an input", value.detach()) if isinstance(value, Tensor) else value


@torch.library.custom_op(
    "gpukacz::gradients",
    mutates_args=(),
    **_TAGS,
    schema=f"(str call, str wanted, Tensor g, {_KNOWN}, {_SIGNATURE}) "
    f"-> ({', '.join(['Tensor'] * len(_MARKED))})",
)
def _gradients(call: str, wanted: str, *rest: Any) -> Any:
    g, *solution = (v.detach() for v in rest[:_FIRST])
    tensors = [None if v is None else v.detach() for v in rest[_FIRST:]]
    arrays, settings = _decoded(call, tensors)
    library = Library(torch, _unwrapped, _keeps_single())

    def work() -> Any:
        found = gradients(arrays, settings, Solution(*solution), g, set(wanted.split()), library)
        return tuple(
            _like(found[name], tensors[k]) if name in found else g.new_empty(0)
            for name, k in zip(DIFFERENTIABLE, _MARKED, strict=True)
        )

    with torch.autocast(g.device.type, enabled=False), _home(g).entered():
        return within_memory(work)


def _home(tensor: Tensor) -> Home:
    return Home("torch", tensor.device.index if tensor.is_cuda else None)


def _like(value: Any, own: Any) -> Tensor:
    if not isinstance(value, Tensor):
        value = Home("torch").wrap(value.copy() if on_device(value) else np.array(value))
    return value.to(own).resolve_conj().contiguous()


def _keeps_single() -> bool:
    """Whether products of float32 are not rounded to TensorFloat or bfloat16."""
    try:
        return bool(torch.get_float32_matmul_precision() == "highest")
    except RuntimeError:  # it was set for one backend alone
        return False


@_gradients.register_fake
def _gradient_shapes(call: str, wanted: str, *rest: Any) -> Any:
    pairs = zip(DIFFERENTIABLE, (rest[_FIRST + k] for k in _MARKED), strict=True)
    return tuple(
        v.new_empty(v.shape) if name in wanted.split() else rest[0].new_empty(0)
        for name, v in pairs
    )


def _one_by_one(size: int, dims: Any, arguments: Any) -> Iterator[list[Any]]:
    """For a derivative of the penalty, which has no batch axes."""
    for k in range(size):
        yield [
            v if dim is None else v.select(dim, k) for v, dim in zip(arguments, dims, strict=True)
        ]


def _mapped_first(size: int, dims: Any, tensors: Any) -> list[Tensor]:
    pairs = zip(tensors, dims, strict=False)
    return [v.expand(size, *v.shape) if dim is None else v.movedim(dim, 0) for v, dim in pairs]


@_gradients.register_vmap
def _gradients_mapped(info: Any, dims: Any, call: str, wanted: str, *rest: Any) -> Any:
    size, names, dims = info.batch_size, wanted.split(), dims[2:]
    shapes = next(_one_by_one(size, dims, rest))[_FIRST:]
    if "penalty" in names:
        each = (_gradients(call, wanted, *one) for one in _one_by_one(size, dims, rest))
        found = [torch.stack(parts) for parts in zip(*each, strict=True)]
    else:
        first = _mapped_first(size, dims, rest[:_FIRST])
        inputs = _batched(size, dims[_FIRST:], rest[_FIRST:], first[0].ndim - 2, names)
        found = _gradients(call, wanted, *first, *inputs)
    pairs = zip(DIFFERENTIABLE, _MARKED, found, strict=True)
    outputs = tuple(
        v.reshape(size, *shapes[k].shape) if name in names else v for name, k, v in pairs
    )
    return outputs, tuple(0 if name in names else None for name in DIFFERENTIABLE)


@torch.library.custom_op(
    "gpukacz::tangent",
    mutates_args=(),
    **_TAGS,
    schema=f"(str call, str changed, {_KNOWN}, {_SIGNATURE}, "
    f"{_SIGNATURE.replace('? ', '? change_of_')}) -> Tensor",
)
def _tangent(call: str, changed: str, *rest: Any) -> Any:
    """An input that does not change stands in for its own change."""
    with _home(rest[0]).entered():
        found, inputs = (
            list(map(_unwrapped, v)) for v in (rest[: len(_SAVED)], rest[len(_SAVED) :])
        )
        (arrays, settings), changes = (
            _decoded(call, inputs),
            _decoded(call, inputs[len(_INPUTS) :])[0],
        )
        change = within_memory(
            lambda: tangent(arrays, settings, Solution(*found), changes, set(changed.split()))
        )
        return _like(change, rest[0])


@_tangent.register_fake
def _tangent_shape(call: str, changed: str, x: Tensor, *rest: Any) -> Any:
    return x.new_empty(x.shape)


@_tangent.register_vmap
def _tangent_mapped(info: Any, dims: Any, call: str, changed: str, *rest: Any) -> Any:
    size, dims, count = info.batch_size, dims[2:], len(_SAVED)
    if "penalty" in changed.split():
        return torch.stack([_tangent(call, changed, *v) for v in _one_by_one(size, dims, rest)]), 0
    arguments = _mapped_first(size, dims, rest[:count])
    for part in slice(count, -len(_INPUTS)), slice(-len(_INPUTS), None):
        arguments += _batched(size, dims[part], rest[part], arguments[0].ndim - 2, ("c", "d"))
    return _tangent(call, changed, *arguments), 0


class _Solution(torch.autograd.Function):
    """`known` holds the outputs if they have been computed already."""

    generate_vmap_rule = True

    @staticmethod
    def forward(call: str, known: Any, *tensors: Tensor | None) -> Any:
        return _solve(call, *tensors) if known is None else tuple(known)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, outputs: Any) -> None:
        _save(ctx, inputs[0], inputs[2:], outputs)

    @staticmethod
    def backward(ctx: Any, *g: Tensor) -> Any:
        return _backward(ctx, 2, *g)


def _save(ctx: Any, call: str, tensors: Any, outputs: Any) -> None:
    ctx.call = call
    ctx.save_for_backward(*[outputs[k] for k in _SAVED], *tensors)


def _backward(ctx: Any, first: int, g: Tensor, *of_others: Tensor) -> Any:
    """`first` is the place of A among the arguments."""
    needs = ctx.needs_input_grad[first:]
    wanted = [name for name, k in zip(DIFFERENTIABLE, _MARKED, strict=True) if needs[k]]
    # Only x has a gradient. That of any other output must be 0, or it shows as NaN.
    for other in of_others:
        if other is not None and (other.is_floating_point() or other.is_complex()):
            g = _refusing(g, other)
    found = _Once.apply(_gradients, ctx.call, " ".join(wanted), g, *ctx.saved_tensors)
    out: list[Any] = [None] * (first + len(_INPUTS))
    for name, k, value in zip(DIFFERENTIABLE, _MARKED, found, strict=True):
        out[first + k] = value if name in wanted else None
    return tuple(out)


# For a graph that holds the operator itself, as a compiled or exported one does.
_solve.register_autograd(
    lambda ctx, *g: _backward(ctx, 1, *g),
    setup_context=lambda ctx, inputs, output: _save(ctx, inputs[0], inputs[1:], output),
)


class _DualSolution(_Solution):
    """With forward mode, which the compiler does not take."""

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, outputs: Any) -> None:
        _Solution.setup_context(ctx, inputs, outputs)
        ctx.save_for_forward(*[outputs[k] for k in _SAVED], *inputs[2:])
        ctx.others = [(v.shape, v.dtype) for v in outputs[1:]]

    @staticmethod
    def jvp(ctx: Any, _call: Any, _known: Any, *changes: Tensor | None) -> Any:
        saved = ctx.saved_tensors
        changed = [
            name for name, k in zip(DIFFERENTIABLE, _MARKED, strict=True) if changes[k] is not None
        ]
        pairs = zip(_INPUTS, changes, saved[len(_SAVED) :], strict=True)
        filled = [change if name in changed else own for name, change, own in pairs]
        found = _Once.apply(_tangent, ctx.call, " ".join(changed), *saved, *filled)
        return found, *(
            torch.full(shape, math.nan, dtype=kind, device=found.device)
            if kind.is_floating_point or kind.is_complex
            else None
            for shape, kind in ctx.others
        )


def _refusing(g: Tensor, other: Tensor) -> Tensor:
    if _is_transformed(other) or torch._C._functorch.is_legacy_batchedtensor(other):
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


def _is_transformed(*values: Any) -> bool:
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or get_proxy_mode():
        return True
    return any(
        torch._C._functorch.is_functorch_wrapped_tensor(v)
        or torch.autograd.forward_ad.unpack_dual(v).tangent is not None
        for v in filter(is_tensor, values)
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
    """In the order of _INPUTS; and the number of columns, which a sparse A does not show."""
    if not torch.compiler.is_compiling():
        arrays = staged.without_masks(
            arrays,
            lambda v: (
                torch.as_tensor(v, device=arrays.weights.device) if is_tensor(arrays.weights) else v
            ),
        )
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
    if _is_transformed(*given):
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
            outputs = _solve(_call(options, columns), *tensors)
        else:
            outputs = _DualSolution.apply(_call(options, columns), None, *tensors)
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
