"""JAX's jit, vmap and derivatives, by callbacks to the host."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import is_traced_by_jax, module_of, unwrap
from .._errors import ConvergenceError
from .._fitting import call
from .._fitting.gradients import DIFFERENTIABLE, Solution, check_differentiable, gradients, tangent
from .._matrices.patterns import BatchedCSR, as_batched_csr, is_sparse
from .._matrices.prepared import Prepared
from .._outputs import OUTPUTS, wanted_outputs
from .._problem.call import INPUTS, Arrays, Settings
from .._problem.checked import distinct
from .._result import History, Result
from . import staged
from .jax_linear import linear_map


def _register(kind: type, static: list[str]) -> None:
    names = [field.name for field in dataclasses.fields(kind) if field.name not in static]
    jax.tree_util.register_dataclass(kind, data_fields=names, meta_fields=static)


_register(Result, ["method", "backend"])
_register(History, [])


def _on_host(value: Any) -> Any:
    """With a sparse matrix as a BatchedCSR, whose values may be traced."""
    if value is None or is_traced_by_jax(value):
        return value
    if isinstance(value, BatchedCSR):
        return BatchedCSR(
            _on_host(value.data), np.asarray(value.indices), np.asarray(value.indptr), value.shape
        )
    if is_sparse(value):
        return _on_host(as_batched_csr(value))
    if (array := unwrap("an input", value)).ndim == 0:
        return array.copy()
    if isinstance(value, jax.Array):
        return array
    # A derivative is taken later, when the caller may have changed the array.
    return module_of(array).broadcast_to(distinct(array).copy(), array.shape)


def _values(value: Any) -> Any:
    return value.data if isinstance(value, BatchedCSR) else value


def run(arrays: Arrays, settings: Settings) -> Result:
    if settings.is_watched:
        raise ValueError("history, progress and callback do not work under jit, grad or vmap")
    prepared = dict(a=arrays.a, penalty=None) if isinstance(arrays.a, Prepared) else {}
    if arrays.penalty is not None:
        prepared.pop("penalty", None)
    arrays = Arrays(*map(_on_host, staged.without_masks(arrays.unprepared(settings))))
    batch = staged.checked_problem(arrays._replace(**prepared), settings, is_traced_by_jax)
    flat = Arrays(*map(_values, arrays))
    if jax.dtypes.canonicalize_dtype(batch.dtype) != batch.dtype:
        raise TypeError(
            f"the inputs promote to {batch.dtype}, which JAX holds only with jax_enable_x64"
        )
    described = staged.describe(batch.shape, dict(n=batch.n, m=batch.m), batch.x_dtype, settings)
    shapes = [
        jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(kind))
        for shape, kind in described
    ]

    traced = {}
    ranks = staged.core_ranks(flat, isinstance(arrays.a, BatchedCSR))
    for name, value, rank in zip(INPUTS, flat, ranks, strict=True):
        if is_traced_by_jax(value):
            split, missing = (
                value.ndim - rank,
                (len(INPUTS[name].axes) - rank) * (INPUTS[name].may_lack_axes),
            )
            lead = (1,) * (len(batch.shape) - split) + value.shape[:split]
            traced[name] = (
                value
                if name == "penalty"
                else value.reshape(*lead, *[1] * missing, *value.shape[split:])
            )
    own_ranks = {name: value.ndim for name, value in traced.items()}

    def filled(values: dict[str, Any]) -> Arrays:
        given = {name: np.asarray(value) for name, value in values.items()}
        if "penalty" in given:  # vmap has given it axes, but all chains share it
            penalty = given["penalty"].reshape(-1, *given["penalty"].shape[-own_ranks["penalty"] :])
            if (penalty != penalty[0]).any():
                raise ValueError("vmap cannot run over penalty; all systems share it")
            given["penalty"] = penalty[0]
        sparse = {
            name: dataclasses.replace(whole, data=data)
            for name, data in given.items()
            if isinstance(whole := getattr(arrays, name), BatchedCSR)
        }
        return arrays._replace(**(given | sparse))

    def forward(values: dict[str, Any]) -> list[Any]:
        result = call.run(filled(values)._replace(**prepared), settings)
        outputs = staged.flattened(result, np.zeros)
        return [np.asarray(v).astype(shape.dtype) for v, shape in zip(outputs, shapes, strict=True)]

    def each_mapped(derivative: Callable[..., Any]) -> Callable[..., Any]:
        """A penalty has no batch axes, so under vmap each of its derivatives is a call."""

        def call(*arguments: Any) -> Any:
            values, found, _ = arguments = jax.tree.map(np.asarray, arguments)
            if "penalty" not in values or found.status.ndim == len(batch.shape):
                return derivative(*arguments)
            each = (jax.tree.map(lambda v, k=k: v[k], arguments) for k in range(len(found.x)))
            return jax.tree.map(lambda *parts: np.stack(parts), *(call(*one) for one in each))

        return call

    @each_mapped
    def pushed(values: dict[str, Any], found: Solution, changes: dict[str, Any]) -> Any:
        return tangent(filled(values), settings, found, filled(values | changes), set(changes))

    @jax.custom_jvp
    def solve(values: dict[str, Any]) -> Any:
        return jax.pure_callback(forward, shapes, values, vmap_method="expand_dims")

    def solve_with_tangents(primals: Any, tangents: Any) -> Any:
        check_differentiable(arrays, settings)
        outputs = solve(values := primals[0])
        found = Solution(*(outputs[list(OUTPUTS).index(k)] for k in Solution._fields))
        changes = {
            name: change
            for name, change in tangents[0].items()
            if name in DIFFERENTIABLE
            and not isinstance(change, jax.custom_derivatives.SymbolicZero)
        }
        like = {name: jax.ShapeDtypeStruct(v.shape, v.dtype) for name, v in changes.items()}
        inexact = [k for k, v in enumerate(shapes) if jnp.issubdtype(v.dtype, jnp.inexact)]

        @each_mapped
        def pulled(values: dict[str, Any], found: Solution, g: Any) -> dict[str, Any]:
            """A failed chain cannot raise here, so it makes the gradient NaN."""
            try:
                terms = gradients(filled(values), settings, found, g.conj(), set(like))
            except ConvergenceError:
                terms = {name: np.full(values[name].shape, np.nan) for name in like}
            return {name: v.conj().astype(like[name].dtype) for name, v in terms.items()}

        # Only x has a derivative. Using that of any other output gives NaN.
        def push(known: Any, changes: Any) -> list[Any]:
            dx = jax.pure_callback(pushed, shapes[0], *known, changes, vmap_method="broadcast_all")
            return [dx, *(jnp.full(shapes[k].shape, jnp.nan, shapes[k].dtype) for k in inexact[1:])]

        def pull(known: Any, cotangents: list[Any]) -> Any:
            g, *others = cotangents
            for other in others:
                g = g + jnp.where(jnp.any(other != 0), jnp.nan, 0).astype(g.dtype)
            return jax.pure_callback(pulled, like, *known, g, vmap_method="broadcast_all")

        moved = dict(zip(inexact, linear_map(push, pull, (values, found), changes), strict=True))
        return outputs, [
            moved[k] if k in moved else np.zeros(v.shape, jax.dtypes.float0)
            for k, v in enumerate(shapes)
        ]

    solve.defjvp(solve_with_tangents, symbolic_zeros=True)
    method = "auto" if settings.recipe is None else settings.recipe.public_name
    return staged.as_result(
        solve(traced), method, settings.backend, tuple(wanted_outputs(settings))
    )
