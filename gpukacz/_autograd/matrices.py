"""The few differentiable operations that gradients need, on dense and on sparse matrices."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import is_tensor, on_device, to_numpy, unwrap
from .._sparse import BatchedCSR, canonical, is_sparse


class Dense(NamedTuple):
    values: Tensor

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[-2], self.values.shape[-1]

    def times(self, x: Tensor) -> Tensor:
        return torch.einsum("...ij,...j->...i", self.values, x)  # never expands a shared matrix

    def adjoint(self) -> Dense:
        return Dense(self.values.mH)

    def above(self, damp: Tensor) -> Dense:
        """[A; damp I]."""
        m, n = self.shape
        batch = torch.broadcast_shapes(self.values.shape[:-2], damp.shape)
        diagonal = torch.diag_embed(damp[..., None].expand(*batch, n))
        return Dense(torch.cat([self.values.expand(*batch, m, n), diagonal], -2))

    def argument(self) -> Any:
        return self.values.detach()


class Sparse(NamedTuple):
    values: Tensor
    rows: Tensor
    columns: Tensor
    shape: tuple[int, int]

    def times(self, x: Tensor) -> Tensor:
        terms = self.values * x[..., self.columns]
        return terms.new_zeros(*terms.shape[:-1], self.shape[0]).index_add(-1, self.rows, terms)

    def adjoint(self) -> Sparse:
        return Sparse(self.values.conj(), self.columns, self.rows, self.shape[::-1])

    def above(self, damp: Tensor) -> Sparse:
        (m, n), own = self.shape, self.values
        batch = torch.broadcast_shapes(own.shape[:-1], damp.shape)
        values = torch.cat([own.expand(*batch, -1), damp[..., None].expand(*batch, n)], -1)
        diagonal = torch.arange(n, device=own.device)
        rows, columns = torch.cat([self.rows, m + diagonal]), torch.cat([self.columns, diagonal])
        return Sparse(values, rows, columns, (m + n, n))

    def argument(self) -> Any:
        rows, order = self.rows.sort(stable=True)
        starts = torch.searchsorted(rows, torch.arange(self.shape[0] + 1, device=rows.device))
        return BatchedCSR(self.values.detach()[..., order], self.columns[order], starts, self.shape)


Matrix = Dense | Sparse


def as_tensor(value: Any, device: torch.device) -> Tensor:
    """Other arrays are copied: autograd could not tell if they changed before `backward`."""
    if is_tensor(value):
        return value.to(device)
    array = unwrap("an input", value)
    if on_device(array):
        return torch.from_dlpack(array).clone()
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C")).to(device)


def as_matrix(a: Any, device: torch.device) -> Matrix:
    if not is_sparse(a):
        return Dense(as_tensor(a, device))
    if is_tensor(a):
        entries = a.to_sparse_coo().coalesce()
        values, (rows, columns) = entries.values(), entries.indices()
    elif isinstance(a, BatchedCSR) and is_tensor(a.data):
        # As given, duplicates and all, so that every stored value gets its own gradient.
        rows = np.repeat(np.arange(a.shape[0]), np.diff(to_numpy(a.indptr).astype(np.int64)))
        values, columns = a.data[..., : len(rows)], a.indices[: len(rows)]
    else:
        pattern, values = canonical(a)
        rows, columns = pattern.rows, pattern.columns
    rows, columns = (as_tensor(index, device).long() for index in (rows, columns))
    return Sparse(as_tensor(values, device), rows, columns, (a.shape[0], a.shape[1]))
