"""The backends, and the choice among them."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._errors import BackendUnavailableError, warn_caller
from .._job import Job
from .._monitor import Monitor
from .._outputs import Outputs
from . import cpu, device
from .device import import_cupy

__all__ = ["NAMES", "Backend", "choose", "import_cupy"]

NAMES = ("cuda", "cpu", "numpy", "cupy")


class Backend(NamedTuple):
    name: str
    description: str
    run: Callable[[Job, Outputs, Monitor], None]


def _open(name: str) -> Backend:
    if name == "cpu":
        return Backend(name, cpu.describe(), cpu.run)
    from . import array, cuda

    if name == "numpy":
        return Backend(name, f"NumPy {np.__version__}", lambda *args: array.run(np, *args))
    description = device.describe()
    if name == "cupy":
        return Backend(name, description, lambda *args: array.run(import_cupy(), *args))
    return Backend(name, description, cuda.run)


def _open_best() -> Backend:
    try:
        return choose("cuda")
    except device.BrokenGpuError as error:
        warn_caller(f"gpukacz is not using the GPU: {error}", RuntimeWarning)
    except BackendUnavailableError:
        pass
    try:
        return choose("cpu")
    except BackendUnavailableError as error:
        warn_caller(f"gpukacz is running on its slow numpy backend: {error}", RuntimeWarning)
    return choose("numpy")


_opened: dict[str, Backend] = {}


def choose(name: str) -> Backend:
    """Raises BackendUnavailableError, saying why. The choice for "auto" is made once."""
    if name not in _opened:
        _opened[name] = _open_best() if name == "auto" else _open(name)
    return _opened[name]
