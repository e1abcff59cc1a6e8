"""The backends, and the choice among them."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import _gpu
from .._errors import BackendUnavailableError, warn_caller
from .._monitor import Monitor
from .._outputs import Outputs
from .._problem.problem import Problem
from .._stage import Machine, Stage
from .native import cpu

Run = Callable[[Problem, Stage, Outputs, Monitor], None]


class Backend(NamedTuple):
    name: str
    description: str
    machine: Callable[[], Machine]
    run: Run
    run_in_arrays: Run  # on the same device


def _in_arrays(module: Callable[[], Any]) -> Run:
    def run(*arguments: Any) -> None:
        from . import array

        array.run(module(), *arguments)

    return run


def _open(name: str) -> Backend:
    machine, run = functools.partial(Machine, name), _in_arrays(lambda: np)
    if name == "cpu":
        return Backend(name, cpu.describe(), cpu.machine, cpu.run, run)
    if name == "numpy":
        return Backend(name, f"NumPy {np.__version__}", machine, run, run)
    description, run = _gpu.describe(), _in_arrays(_gpu.import_cupy)
    if name == "cupy":
        _gpu.check_matrix_products()
        return Backend(name, description, machine, run, run)
    from .native import cuda

    return Backend(name, description, cuda.machine, cuda.run, _run_beside_cuda)


def _run_beside_cuda(*arguments: Any) -> None:
    try:
        backend = choose("cupy")
    except BackendUnavailableError:
        backend = choose("numpy")
    backend.run(*arguments)


_opened: dict[str, Backend] = {}


def is_open(name: str) -> bool:
    return name in _opened


def choose(name: str) -> Backend:
    """Raises BackendUnavailableError, saying why."""
    if name not in _opened:
        _opened[name] = _open(name)
    return _opened[name]


def _first_available(names: tuple[str, ...]) -> Backend:
    for name in names:
        if name == "cuda" and not _gpu.may_have_gpu():
            continue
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
