"""JAX's jit, vmap and grad, by callbacks to the host."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import is_traced_by_jax, unwrap
from .._errors import ConvergenceError
from .._fitting import call
from .._fitting.gradients import DIFFERENTIABLE, Solution, check_differentiable, gradients
from .._matrices.patterns import BatchedCSR, as_batched_csr, is_sparse
from .._matrices.prepared import Prepared
from .._outputs import OUTPUTS, wanted_outputs
from .._problem.call import INPUTS, Arrays, Settings
from .._result import History, Result
from . import staged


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
        return as_batched_csr(value)
    return unwrap("an input", value)


def _values(value: Any) -> Any:
    return value.data if isinstance(value, BatchedCSR) else value


def run(arrays: Arrays, settings: Settings) -> Result:
    if settings.is_watched:
        raise ValueError("history, progress and callback do not work under jit, grad or vmap")
    prepared = dict(a=arrays.a, penalty=None) if isinstance(arrays.a, Prepared) else {}
    if arrays.penalty is not None:
        prepared.pop("penalty", None)
    arrays = Arrays(*map(_on_host, arrays.unprepared(settings)))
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
                raise ValueError("vmap cannot run over penalty; all chains share it")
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

    wanted = [
        name
        for name in traced
        if name in DIFFERENTIABLE and jnp.issubdtype(traced[name].dtype, jnp.inexact)
    ]

    def backward(values: dict[str, Any], g: Any, *solution: Any) -> dict[str, Any]:
        """A failed chain cannot raise here, so it makes the gradient NaN."""
        found, g = Solution(*map(np.asarray, solution)), np.asarray(g).conj()
        mapped = g.shape[: g.ndim - 1 - len(batch.shape)]
        if mapped and "penalty" in values:  # its gradient has no batch axes, so each is a call
            each = [
                jax.tree.map(lambda v, k=k: np.asarray(v)[k], (values, g.conj(), *found))
                for k in range(mapped[0])
            ]
            return jax.tree.map(lambda *parts: np.stack(parts), *(backward(*one) for one in each))
        try:
            return {
                k: v.conj()
                for k, v in gradients(filled(values), settings, found, g, set(wanted)).items()
            }
        except ConvergenceError:
            return {
                name: np.full(values[name].shape, np.nan, values[name].dtype) for name in wanted
            }

    @jax.custom_vjp
    def solve(values: dict[str, Any]) -> Any:
        return jax.pure_callback(forward, shapes, values, vmap_method="expand_dims")

    def solve_and_keep(values: dict[str, Any]) -> Any:
        check_differentiable(arrays, settings)
        outputs = solve(values)
        return outputs, (values, *(outputs[list(OUTPUTS).index(k)] for k in Solution._fields))

    def pull_back(kept: Any, cotangents: Any) -> Any:
        values, *solution = kept
        g = cotangents[0]
        for other in cotangents[1:]:  # only x has a gradient
            if other.dtype != jax.dtypes.float0:
                g = g + jnp.where(jnp.any(other != 0), jnp.nan, 0).astype(g.dtype)
        like = {
            name: jax.ShapeDtypeStruct(values[name].shape, values[name].dtype) for name in wanted
        }
        found = jax.pure_callback(backward, like, values, g, *solution, vmap_method="broadcast_all")
        return ({name: found.get(name) for name in values},)

    solve.defvjp(solve_and_keep, pull_back)
    method = "auto" if settings.recipe is None else settings.recipe.public_name
    return staged.as_result(
        solve(traced), method, settings.backend, tuple(wanted_outputs(settings))
    )
