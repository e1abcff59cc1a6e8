"""The backends, and the choice among them."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .. import _gpu
from .._errors import BackendUnavailableError, warn_caller
from .._gpu import import_cupy
from .._job import Job
from .._monitor import Monitor
from .._outputs import Outputs
from .native import cpu

__all__ = ["NAMES", "Backend", "best", "choose", "import_cupy"]

NAMES = ("cuda", "cpu", "numpy", "cupy")


class Backend(NamedTuple):
    name: str
    description: str
    run: Callable[[Job, Outputs, Monitor], None]
    run_in_arrays: Callable[[Job, Outputs, Monitor], None]  # on the same device


def _run_on_numpy(job: Job, outputs: Outputs, monitor: Monitor) -> None:
    from . import array

    array.run(np, job, outputs, monitor)


def _run_on_cupy(job: Job, outputs: Outputs, monitor: Monitor) -> None:
    from . import array

    array.run(import_cupy(), job, outputs, monitor)


def _open(name: str) -> Backend:
    if name == "cpu":
        return Backend(name, cpu.describe(), cpu.run, _run_on_numpy)
    if name == "numpy":
        return Backend(name, f"NumPy {np.__version__}", _run_on_numpy, _run_on_numpy)
    description = _gpu.describe()
    if name == "cupy":
        _gpu.check_matrix_products()
        return Backend(name, description, _run_on_cupy, _run_on_cupy)
    from .native import cuda

    return Backend(name, description, cuda.run, _run_beside_cuda)


def _run_beside_cuda(job: Job, outputs: Outputs, monitor: Monitor) -> None:
    try:
        backend = choose("cupy")
    except BackendUnavailableError:
        backend = choose("numpy")
    backend.run(job, outputs, monitor)


_opened: dict[str, Backend] = {}


def choose(name: str) -> Backend:
    """Raises BackendUnavailableError, saying why."""
    if name not in _opened:
        _opened[name] = _open(name)
    return _opened[name]


def _first_available(names: tuple[str, ...]) -> Backend:
    for name in names:
        try:
            return choose(name)
        except _gpu.BrokenGpuError as error:
            warn_caller(f"gpukacz is not using the GPU: {error}", RuntimeWarning)
        except BackendUnavailableError as error:
            if name == "cpu":
                lacking = error
    warn_caller(f"gpukacz is running on its slow numpy backend: {lacking}", RuntimeWarning)
    return choose("numpy")


def best(prefers_gpu: bool) -> Backend:
    """Each of the two searches is made once, and warns once."""
    names = ("cuda", "cpu") if prefers_gpu else ("cpu", "cuda")
    if (key := " or ".join(names)) not in _opened:
        _opened[key] = _first_available(names)
    return _opened[key]
