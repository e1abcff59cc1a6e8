"""Custom operators, so that compile, export, vmap and trace see one opaque call."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import _methods
from ..._arrays import Home, on_device, unwrap
from ..._fitting.call import run as run_plain
from ..._fitting.gradients import (
    DIFFERENTIABLE,
    Library,
    Solution,
    gradients,
    tangent,
)
from ..._gpu import within_memory
from ..._matrices.patterns import BatchedCSR
from ..._operand import working_dtype
from ..._outputs import OUTPUTS
from ..._problem.build import with_terms
from ..._problem.call import INPUTS, Arrays, Settings
from ..._result import Result
from .. import staged

# After the fields of Arrays come the patterns of a sparse A and of a sparse penalty.
SPARSE = {"a": len(Arrays._fields), "penalty": len(Arrays._fields) + 2}
ARGUMENTS = (*Arrays._fields, "indices", "indptr", "penalty_indices", "penalty_indptr")
_SIGNATURE = ", ".join(f"Tensor? {name}" for name in ARGUMENTS)
MARKED = [Arrays._fields.index(name) for name in DIFFERENTIABLE]
SAVED = [list(OUTPUTS).index(name) for name in Solution._fields]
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
    for name, at in SPARSE.items():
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
def solve_operator(call: str, *tensors: Tensor | None) -> Any:
    result = run_plain(*_decoded(call, [None if v is None else v.detach() for v in tensors]))
    return tuple(flattened(result))


def flattened(result: Result) -> list[Tensor]:
    return staged.flattened(
        result, lambda shape, t: result.x.new_zeros(shape, dtype=getattr(torch, t.name))
    )


def _ranks(tensors: Any) -> list[int]:
    ranks = staged.core_ranks(
        Arrays(*tensors[: len(Arrays._fields)]), tensors[SPARSE["a"]] is not None
    )
    return [*ranks, 1, 1, 1, 1]


@solve_operator.register_fake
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
        for k, v in zip(ARGUMENTS, tensors, strict=True)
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
    for k, (name, v, dim) in enumerate(zip(ARGUMENTS, moved, dims, strict=True)):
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


@solve_operator.register_vmap
def _solve_mapped(info: Any, dims: Any, call: str, *tensors: Tensor | None) -> Any:
    outputs = solve_operator(call, *_batched(info.batch_size, dims[1:], tensors))
    return outputs, (0,) * len(outputs)


_KNOWN = ", ".join(f"Tensor {name}" for name in Solution._fields)
_FIRST = 1 + len(SAVED)  # the arguments before the inputs: g, and the solution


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
    f"-> ({', '.join(['Tensor'] * len(MARKED))})",
)
def gradient_operator(call: str, wanted: str, *rest: Any) -> Any:
    g, *solution = (v.detach() for v in rest[:_FIRST])
    tensors = [None if v is None else v.detach() for v in rest[_FIRST:]]
    arrays, settings = _decoded(call, tensors)
    library = Library(torch, _unwrapped, _keeps_single())

    def work() -> Any:
        found = gradients(arrays, settings, Solution(*solution), g, set(wanted.split()), library)
        return tuple(
            _like(found[name], tensors[k]) if name in found else g.new_empty(0)
            for name, k in zip(DIFFERENTIABLE, MARKED, strict=True)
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


@gradient_operator.register_fake
def _gradient_shapes(call: str, wanted: str, *rest: Any) -> Any:
    pairs = zip(DIFFERENTIABLE, (rest[_FIRST + k] for k in MARKED), strict=True)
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


@gradient_operator.register_vmap
def _gradients_mapped(info: Any, dims: Any, call: str, wanted: str, *rest: Any) -> Any:
    size, names, dims = info.batch_size, wanted.split(), dims[2:]
    shapes = next(_one_by_one(size, dims, rest))[_FIRST:]
    if "penalty" in names:
        each = (gradient_operator(call, wanted, *one) for one in _one_by_one(size, dims, rest))
        found = [torch.stack(parts) for parts in zip(*each, strict=True)]
    else:
        first = _mapped_first(size, dims, rest[:_FIRST])
        inputs = _batched(size, dims[_FIRST:], rest[_FIRST:], first[0].ndim - 2, names)
        found = gradient_operator(call, wanted, *first, *inputs)
    pairs = zip(DIFFERENTIABLE, MARKED, found, strict=True)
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
def tangent_operator(call: str, changed: str, *rest: Any) -> Any:
    """An input that does not change stands in for its own change."""
    with _home(rest[0]).entered():
        found, inputs = (list(map(_unwrapped, v)) for v in (rest[: len(SAVED)], rest[len(SAVED) :]))
        (arrays, settings), changes = (
            _decoded(call, inputs),
            _decoded(call, inputs[len(ARGUMENTS) :])[0],
        )
        change = within_memory(
            lambda: tangent(arrays, settings, Solution(*found), changes, set(changed.split()))
        )
        return _like(change, rest[0])


@tangent_operator.register_fake
def _tangent_shape(call: str, changed: str, x: Tensor, *rest: Any) -> Any:
    return x.new_empty(x.shape)


@tangent_operator.register_vmap
def _tangent_mapped(info: Any, dims: Any, call: str, changed: str, *rest: Any) -> Any:
    size, dims, count = info.batch_size, dims[2:], len(SAVED)
    if "penalty" in changed.split():
        return torch.stack(
            [tangent_operator(call, changed, *v) for v in _one_by_one(size, dims, rest)]
        ), 0
    arguments = _mapped_first(size, dims, rest[:count])
    for part in slice(count, -len(ARGUMENTS)), slice(-len(ARGUMENTS), None):
        arguments += _batched(size, dims[part], rest[part], arguments[0].ndim - 2, ("c", "d"))
    return tangent_operator(call, changed, *arguments), 0
