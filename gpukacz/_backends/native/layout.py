"""Where the parts of a sweeping worker's memory lie: `Layout` in kernels/params.h."""

from __future__ import annotations

from typing import NamedTuple

from ..._headers import constant
from ..._job import Job, padded

SETUP_BYTES, SCALAR_BYTES = int(constant("kSetupBytes")), int(constant("kScalarBytes"))
CYCLED_ROW_BYTES = int(constant("kCycledRowBytes"))
# A longer transposition would hold up a launch, so it is made beforehand.
_TRANSPOSED_ENTRIES = 1 << 22


class Layout(NamedTuple):
    worker_bytes: int
    setup_bytes: int = 0
    slot_bytes: int = 0
    slots: int = 1
    own_matrices: bool = False
    weights_length: int = 0
    copy_at: int = 0
    column_length: int = 0
    row_length: int = 0
    rows_at: int = 0
    directions_at: int = 0
    residuals_at: int = 0

    def followed_by(self, size: int) -> Layout:
        """With that many more bytes after the slots."""
        return self._replace(worker_bytes=(self.worker_bytes + size + 127) & ~127)


def adjoint_stride(m: int) -> int:
    """The extra pack keeps power-of-two columns from landing in the same cache sets."""
    return padded(m) + 16


def needs_adjoint(job: Job) -> bool:
    """Whether column sweeps are handed Aᴴ. Otherwise each worker transposes its own, in cache."""
    batch = job.batch
    if not job.recipe.sweeps_columns:
        return False
    is_large = batch.stored > _TRANSPOSED_ENTRIES
    return batch.pattern is not None or is_large or not batch.takes_each_once("a")


def sweeps_layout(
    job: Job, slots: int = 1, own_matrices: bool = False, aligns: bool = False
) -> Layout:
    """For a worker with that many chains at once. `aligns` makes room for a copy of A."""
    batch, traits, search = job.batch, job.recipe.traits, job.search
    size, m, n = batch.dtype.itemsize, padded(batch.m), padded(batch.n)
    damped = "damp" in batch.operands
    if job.recipe.sweeps_columns:
        weights, column_length, row_length = n, n, search.length
        copied = 0 if needs_adjoint(job) else batch.n * adjoint_stride(batch.m)
    else:
        weights, column_length, row_length = m, n + damped * m, m
        copied = aligns * batch.m * n
        if aligns and job.is_start:  # a CycleCopy: a header, and whole blocks of rows
            copied = (SETUP_BYTES + m * CYCLED_ROW_BYTES) // size + m * n
    setup = SETUP_BYTES + 16 * weights + copied * size
    column_vectors = traits.column_vectors + (4 if "lo" in batch.operands else 2)
    rows_at = SCALAR_BYTES + column_vectors * column_length * size
    directions_at = rows_at + traits.row_vectors * row_length * size
    residuals_at = directions_at + traits.searches * (search.depth + 1) * search.length * size
    slot = residuals_at + (traits.searches or traits.reads_residuals or damped) * m * size
    has_copy = bool(aligns) or (job.recipe.sweeps_columns and not needs_adjoint(job))
    return Layout(
        worker_bytes=((slots if own_matrices else 1) * setup + slots * slot + 127) & ~127,
        setup_bytes=setup,
        slot_bytes=slot,
        slots=slots,
        own_matrices=own_matrices,
        weights_length=weights,
        copy_at=has_copy * (SETUP_BYTES + 16 * weights),
        column_length=column_length,
        row_length=row_length,
        rows_at=rows_at,
        directions_at=directions_at,
        residuals_at=residuals_at,
    )
