"""Thousands of least-squares fits and linear systems in one call, on GPU and CPU."""

import importlib as _importlib
from types import ModuleType as _ModuleType
from typing import TYPE_CHECKING as _TYPE_CHECKING

from . import problems
from ._api import lstsq, solve
from ._beam import ParallelBeam
from ._errors import BackendUnavailableError, ConvergenceError, ConvergenceWarning, RankWarning
from ._matrices import BatchedCSR
from ._matrices.prepared import Prepared, prepare
from ._methods import APK, ARK, GK, RK, SAG, SAGRK, AdaGrad, Bregman, Greedy, Quantile
from ._monitor import Progress
from ._priors import TotalVariation
from ._problem.call import Bisquare, Discrepancy, Huber
from ._result import History, Result, Status

__version__ = "0.1.0"

__all__ = [
    "APK",
    "ARK",
    "GK",
    "RK",
    "SAG",
    "SAGRK",
    "AdaGrad",
    "BackendUnavailableError",
    "BatchedCSR",
    "Bisquare",
    "Bregman",
    "ConvergenceError",
    "ConvergenceWarning",
    "Discrepancy",
    "Greedy",
    "History",
    "Huber",
    "ParallelBeam",
    "Prepared",
    "Progress",
    "Quantile",
    "RankWarning",
    "Result",
    "Status",
    "TotalVariation",
    "lstsq",
    "prepare",
    "problems",
    "solve",
]


if _TYPE_CHECKING:  # so that a misspelt name is an error
    from . import plot as plot
else:

    def __getattr__(name: str) -> _ModuleType:
        if name == "plot":  # needs matplotlib, so it loads on first use
            return _importlib.import_module(".plot", __name__)
        raise AttributeError(f"module 'gpukacz' has no attribute {name!r}")
