"""The promises that hold across a batch, and the code in the docs."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from gpukacz import problems, solve

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("page", ["README.md", "docs/usage.md"])
@pytest.mark.filterwarnings("error::gpukacz.ConvergenceWarning")
def test_the_code_in_the_docs_runs(page, cpu):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S)
    exec(code, {})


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
