"""The public stand-in for the matrix of a CT scan."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from . import _backends, problems
from ._arrays import home_of, on_device, to_numpy, unwrap
from ._checks import default_threads
from ._matrices.beam import Geometry, scan
from ._operand import working_dtype


class ParallelBeam:
    """Stands for the matrix of `problems.parallel_beam`, with its arguments, and stores none of it.

    `solve` sweeps it with `RK(order="views")`, and `lstsq` runs "lsmr". `A @ x` and `A.T @ b` take
    a vector or columns, as for a matrix.
    """

    dtype = np.dtype(np.float32)
    __array_ufunc__ = None  # so that x @ A comes here

    def __init__(self, size: int, angles: Any, rays: Any = None) -> None:
        self._scan, self._is_transposed = scan(size, angles, rays), False
        self._geometry: Geometry | None = Geometry.of(*self._scan)
        self._tables = self._geometry

    @property
    def shape(self) -> tuple[int, int]:
        m, n = self._tables.shape
        return (n, m) if self._is_transposed else (m, n)

    @property
    def T(self) -> ParallelBeam:
        flipped = copy.copy(self)
        flipped._is_transposed = not self._is_transposed
        flipped._geometry = None if flipped._is_transposed else self._tables  # its rows are no rays
        return flipped

    def tocsr(self) -> Any:
        """The matrix itself, which every method takes."""
        matrix = problems.parallel_beam(*self._scan)
        return matrix.T.tocsr() if self._is_transposed else matrix

    def __matmul__(self, other: Any) -> Any:
        from ._backends.beams import projector_for

        columns, home = unwrap("the other factor", other), home_of(("x",), (other,))
        if columns.ndim not in (1, 2) or len(columns) != self.shape[1]:
            raise ValueError(
                f"a matrix {self.shape} multiplies shape ({self.shape[1]},) or "
                f"({self.shape[1]}, k), got {columns.shape}"
            )
        dtype, flat = (
            np.finfo(working_dtype(columns.dtype, self.dtype)).dtype,
            columns.reshape(len(columns), -1),
        )
        with home.entered():
            backend = _backends.best(on_device(flat)).name
            projector = projector_for(
                backend, self._tables, dtype, max(flat.shape[1], 1), default_threads()
            )
            flat = to_numpy(flat) if projector.xp is np else projector.xp.asarray(flat)
            found = projector.product(flat, self._is_transposed).reshape(
                self.shape[0], *columns.shape[1:]
            )
            return home.wrap(found if on_device(columns) else to_numpy(found))

    def __rmatmul__(self, other: Any) -> Any:
        return (self.T @ other.T).T

    matvec = matmat = __matmul__

    def rmatvec(self, other: Any) -> Any:
        return self.T @ other

    rmatmat = rmatvec

    def __repr__(self) -> str:
        size, angles, rays = self._scan
        return (
            f"ParallelBeam({size} × {size}, {len(angles)} views of {len(rays)} rays)"
            + ".T" * self._is_transposed
        )
