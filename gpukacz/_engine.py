"""One call on arrays that are at hand: arguments → batch → job → backend → result."""

from __future__ import annotations

import numpy as np

from . import _backends
from ._arrays import home_of
from ._batch import make_batch
from ._call import Arrays, Settings
from ._monitor import Monitor
from ._outputs import Outputs, check_size
from ._result import Result, report_failures


def run(arrays: Arrays, settings: Settings) -> Result:
    home = home_of(A=arrays.values, b=arrays.b, x0=arrays.x0, damp=arrays.damp, seed=arrays.seed)
    with home.entered():
        job = settings.job(make_batch(*arrays))
        check_size(job)
        home.check_holds(job.batch.dtype)
        backend, chains = _backends.choose(settings.backend), job.batch.chains
        outputs = Outputs.empty(job, chains, np if home.device is None else _backends.import_cupy())
        monitor = Monitor(chains, settings.progress, settings.callback)
        try:
            if chains:
                backend.run(job, outputs, monitor)
        finally:
            monitor.close()
        result = outputs.result(job, backend.name, home)
        status = outputs.arrays["status"]
        # NumPy's any() is slow to start, which shows on tiny systems.
        if np.count_nonzero(status) if home.device is None else status.any():
            report_failures(result, settings.on_failure, job.fixed_length)
    return result
