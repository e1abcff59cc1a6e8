"""The promises that hold across a batch."""

import subprocess
import sys

import numpy as np

from gpukacz import problems, solve


def test_import_is_light():
    code = "import sys, gpukacz; assert not {'cupy', 'scipy'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_threads_and_neighbours_change_no_bit(cpu):
    A, b, _ = problems.gaussian(100, 19, batch=200, dtype="f")
    one, two = (solve(A, b, backend=cpu, threads=threads).x for threads in (1, 2))
    assert np.array_equal(one, two)
    assert np.array_equal(one[77:99], solve(A[77:99], b[77:99], backend=cpu).x)


def test_axes_broadcast_against_each_other(backend):
    A = problems.gaussian(30, 4, batch=(3, 2)).A[:, ::-1, None]
    x = np.random.default_rng(1).standard_normal((3, 2, 5, 4))
    assert np.abs(solve(A, (A @ x[..., None])[..., 0], backend=backend).x - x).max() < 1e-5
