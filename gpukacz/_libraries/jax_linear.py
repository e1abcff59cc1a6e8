"""A linear map with its own transpose, so that a callback can have both modes of derivative."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Map = Callable[[Any, Any], Any]

# Its operands are `count` constants, and then those that it is linear in.
_linear = Primitive("gpukacz_linear")
_linear.multiple_results = True


def linear_map(apply: Map, transpose: Map, constants: Any, values: Any) -> Any:
    """`apply(constants, values)`, a list of arrays. `transpose` takes such a list back."""
    (fixed, fixed_tree), (moving, tree) = jax.tree.flatten(constants), jax.tree.flatten(values)
    return _linear.bind(
        *fixed,
        *moving,
        count=len(fixed),
        apply=lambda c, v: apply(fixed_tree.unflatten(c), tree.unflatten(v)),
        transpose=lambda c, g: jax.tree.leaves(transpose(fixed_tree.unflatten(c), g)),
    )


def _evaluate(*operands: Any, count: int, apply: Map, transpose: Map) -> Any:
    return apply(list(operands[:count]), list(operands[count:]))


def _shapes(*operands: Any, **how: Any) -> Any:
    given = [jax.ShapeDtypeStruct(v.shape, v.dtype) for v in operands]
    found = jax.eval_shape(lambda *v: _evaluate(*v, **how), *given)
    return [jax.core.ShapedArray(v.shape, v.dtype) for v in found]


def _transposed(cotangents: Any, *operands: Any, count: int, apply: Map, transpose: Map) -> Any:
    found = transpose(list(operands[:count]), [*map(ad.instantiate_zeros, cotangents)])
    pairs = zip(found, operands[count:], strict=True)
    return [None] * count + [g if ad.is_undefined_primal(v) else None for g, v in pairs]


def _mapped(operands: Any, axes: Any, *, count: int, apply: Map, transpose: Map) -> Any:
    pairs = list(zip(operands, axes, strict=True))
    size, own = next(v.shape[axis] for v, axis in pairs if axis is not None), list(axes[:count])
    moving = [
        jnp.broadcast_to(v, (size, *v.shape)) if axis is None else jnp.moveaxis(v, axis, 0)
        for v, axis in pairs[count:]
    ]
    apply, transpose = (jax.vmap(one, (own, 0)) for one in (apply, transpose))
    found = _linear.bind(*operands[:count], *moving, count=count, apply=apply, transpose=transpose)
    return found, [0] * len(found)


_linear.def_impl(_evaluate)
_linear.def_abstract_eval(_shapes)
mlir.register_lowering(_linear, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_transposes[_linear] = _transposed
batching.primitive_batchers[_linear] = _mapped
