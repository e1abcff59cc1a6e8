"""Checks on scalar arguments, and the limits of this process."""

from __future__ import annotations

import functools
import math
import numbers
import os
import sys
from collections.abc import Collection
from pathlib import Path
from typing import Any

CGROUP = Path("/sys/fs/cgroup")
ALWAYS_FITS = 1 << 24  # bytes; asking for the limit would slow a small call down


def number(
    name: str, value: Any, *, positive: bool = False, below: float = math.inf, whole: bool = False
) -> float:
    """`value` as a float, if it is from 0 (excluded if `positive`) up to `below`."""
    kind = "an integer" if whole else "a number"
    if type(value) is not float and (
        isinstance(value, bool) or not isinstance(value, numbers.Real)
    ):
        raise TypeError(f"{name} must be {kind}, got {value!r}")
    result = float(value)
    in_range = (result > 0 if positive else result >= 0) and result < below
    if not in_range or (whole and not result.is_integer()):
        upper = "finite" if below == math.inf else f"< {below:g}"
        raise ValueError(
            f"{name} must be {kind} {'>' if positive else '>='} 0 and {upper}, got {value!r}"
        )
    return result


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}")
    return value


@functools.cache
def _installed_memory() -> int:
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return sys.maxsize
    try:
        return min(memory, int((CGROUP / "memory.max").read_text()))
    except (OSError, ValueError):
        return memory


def memory_limit() -> int:
    """The most that this process could allocate: the machine's memory, or a cap set on it."""
    if sys.platform == "win32":
        return _installed_memory()
    import resource

    caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min([_installed_memory(), *(cap for cap in caps if cap > 0)])


@functools.cache
def _cpu_quota() -> float:
    """In cores: a container's limit, under either version of cgroups."""
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        try:
            quota, period = " ".join((CGROUP / name).read_text() for name in files).split()
            return float(quota) / float(period) if float(quota) > 0 else math.inf
        except (OSError, ValueError):
            continue
    return math.inf


def default_threads() -> int:
    """The cores that this process may use, or fewer if OMP_NUM_THREADS says so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    named = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    wanted = int(named) if named.isdecimal() and int(named) else math.inf
    return math.ceil(min(cores or 1, _cpu_quota(), wanted))


def in_units(size: float) -> str:
    power = min(6, int(math.log(max(size, 1), 1024)))
    return f"{size / 1024**power:.4g} {' KMGTPE'[power]}iB" if power else f"{size:.0f} bytes"


def fits_in_memory(what: str, size: int, advice: str) -> None:
    if size > ALWAYS_FITS and size > (limit := memory_limit()):
        raise MemoryError(
            f"{what} needs {size:,} bytes ({in_units(size)}), and this process can have at most "
            f"{in_units(limit)}; {advice}"
        )
