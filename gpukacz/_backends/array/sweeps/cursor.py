"""How sweeps are cut into segments."""

from __future__ import annotations

from collections.abc import Iterator


def segments(size: int, short: int, short_sweeps: int) -> Iterator[tuple[int, range]]:
    """Each segment's sweep, and its positions in that."""
    sweep = start = 0
    while True:
        length = short if sweep < short_sweeps else size
        end = size if size - start < length + length // 2 else start + length
        yield sweep, range(start, end)
        sweep, start = (sweep + 1, 0) if end == size else (sweep, end)
