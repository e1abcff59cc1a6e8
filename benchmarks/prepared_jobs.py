"""One call at a time, against a matrix that stays the same."""

from __future__ import annotations

import numpy as np
from scipy import linalg
from timing import Job

import gpukacz
from gpukacz import problems


def frames() -> Job:
    """Fifty noisy frames, one after another, against a 2000 × 500 matrix."""
    A, b, _ = problems.gaussian(2000, 500)
    B = b + 0.01 * b.std() * np.random.default_rng(1).standard_normal((50, 2000))
    prepared, factor = gpukacz.prepare(A), linalg.cho_factor(A.T @ A)

    def kept_factor(frame: np.ndarray) -> np.ndarray:
        x = linalg.cho_solve(factor, frame @ A, check_finite=False)
        np.linalg.norm(frame - A @ x)
        return x

    return Job(
        lambda: [gpukacz.lstsq(prepared, frame).x for frame in B],
        {"cho_solve and the residual": lambda: [kept_factor(frame) for frame in B]},
        np.linalg.lstsq(A, B.T)[0].T,
    )


def small_calls() -> Job:
    """A thousand calls, each on one 20 × 4 system."""
    A, b, _ = problems.gaussian(20, 4, batch=1000, noise=0.01)

    def numpy_loop() -> list[np.ndarray]:
        return [np.linalg.lstsq(*system)[0] for system in zip(A, b, strict=True)]

    return Job(
        lambda: [gpukacz.lstsq(*system).x for system in zip(A, b, strict=True)],
        {"np.linalg.lstsq": numpy_loop},
        np.array(numpy_loop()),
    )


def first_sweep() -> Job:
    """One ART sweep on a prepared CT matrix. Five take 1 + 4 / (its extra cost) times as long."""
    A = problems.parallel_beam(128, 180)
    b, prepared = A @ np.random.default_rng(0).random(A.shape[1], np.float32), gpukacz.prepare(A)

    def art(matrix: object, sweeps: int) -> np.ndarray:
        method = gpukacz.RK("shuffle")
        return gpukacz.solve(
            matrix, b, method=method, rtol=0, max_sweeps=sweeps, bounds=(0, None)
        ).x

    peers = {"our five sweeps": lambda: art(prepared, 5), "ours, unprepared": lambda: art(A, 1)}
    return Job(lambda: art(prepared, 1), peers, art(A, 1), 1e-4)


JOBS = {"prepared-frames": frames, "small-calls": small_calls, "prepared-art": first_sweep}
