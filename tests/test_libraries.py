"""Other libraries' arrays go in without a copy, and results come back in the same kind."""

import subprocess
import sys

import numpy as np
import pytest
import torch

from gpukacz import lstsq, problems, solve
from gpukacz._arrays import unwrap


def test_tensors_are_read_in_place():
    A = torch.randn(4, 9, 6)[1:, ::2, 1:]
    assert unwrap("A", A).ctypes.data == A.data_ptr()


@pytest.mark.parametrize("name", ["cpu", "numpy"])
@pytest.mark.parametrize("dtype", ["f", "D"])
def test_tensors_come_back_as_tensors(cpu, name, dtype):
    A, b, x = map(torch.from_numpy, problems.gaussian(30, 4, batch=3, dtype=dtype))
    result = lstsq(A.conj(), b.conj(), seed=torch.arange(3), backend=name, history=True)
    assert result.x.dtype == x.dtype and torch.allclose(result.x, x.conj(), atol=1e-4)
    assert result.converged.dtype == torch.bool and torch.is_tensor(result.history.residual)
    assert "3 CONVERGED" in repr(result)


def test_tensors_that_cannot_be_read_say_what_would_do():
    with pytest.raises(TypeError, match="float32"):
        solve(torch.eye(2, dtype=torch.bfloat16), [1, 2])
    with pytest.raises(TypeError, match="CPU or a CUDA"):
        solve(torch.eye(2, device="meta"), [1, 2])


def test_a_list_of_tensors_cannot_drop_a_gradient():
    with pytest.raises(RuntimeError, match="requires grad"):
        solve(np.eye(2), [torch.ones(2, requires_grad=True)])


# In a process of its own, because JAX's threads object to the forks in other tests.
JAX = """
import jax, numpy as np, pytest, gpukacz
from gpukacz._arrays import unwrap
A, b, x = map(jax.numpy.asarray, gpukacz.problems.gaussian(30, 4, batch=3, dtype="f"))
assert unwrap("A", A).ctypes.data == A.unsafe_buffer_pointer()
for result in (gpukacz.solve(A, b, history=True), gpukacz.lstsq(A[0], b[0], bounds=(-9, 9))):
    assert isinstance(result.x, jax.Array) and isinstance(result.steps, jax.Array)
    assert result.converged.all() and np.abs(result.x.reshape(-1, 4)[0] - x[0]).max() < 1e-4
with pytest.raises(TypeError, match="traced"):
    jax.grad(lambda b: gpukacz.solve(A, b).x.sum())(b)
with pytest.raises(TypeError, match="jax_enable_x64"):
    gpukacz.solve(A, np.asarray(b, float))
"""


def test_jax(cpu):
    subprocess.run([sys.executable, "-c", JAX], check=True)
