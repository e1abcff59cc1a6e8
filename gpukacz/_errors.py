"""The package's own warnings and exceptions."""

from __future__ import annotations

import os
import sys
import warnings
from typing import Any


class ConvergenceWarning(UserWarning):
    """Some chains did not converge; `Result.status` says which, and why."""


class RankWarning(UserWarning):
    """The data does not determine every unknown of some chains; `Result.rank` says which."""


class ConvergenceError(RuntimeError):
    """Raised instead of the warning under `on_failure="raise"`. `result` is the Result."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class BackendUnavailableError(RuntimeError):
    """The backend that was asked for cannot run here; the message says how to get it."""


def warn_caller(message: str, category: type[Warning]) -> None:
    """Warn, naming the first line outside this package as the source."""
    package, frame, level = os.path.dirname(__file__) + os.sep, sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
