"""Other libraries' arrays go in without a copy, and results come back in the same kind."""

import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy.optimize import Bounds

from gpukacz import _checks, _engine, lstsq, problems, solve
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
        solve(torch.eye(2).to(torch.float8_e5m2), [1, 2])
    with pytest.raises(TypeError, match="CPU or a CUDA"):
        solve(torch.eye(2, device="meta"), [1, 2])


def test_a_list_of_tensors_cannot_drop_a_gradient():
    with pytest.raises(RuntimeError, match="requires grad"):
        solve(np.eye(2), [torch.ones(2, requires_grad=True)])


T = np.arange(5.0)
LINE, Y = np.column_stack([T**0, T]), 1 + 2 * T


def is_the_line(x):
    return np.all(np.abs(np.asarray(x) - [1, 2]) < 1e-5)


class Masked:
    """What the product uses of astropy's class."""

    def __init__(self, unmasked, mask):
        self.unmasked, self.mask = unmasked, mask


@pytest.mark.parametrize("run", [lstsq, solve])
def test_masked_entries_are_omitted(backend, monkeypatch, run):
    monkeypatch.setitem(sys.modules, "astropy.utils.masked", SimpleNamespace(Masked=Masked))
    y = np.ma.masked_equal(np.where(T == 2, -999, Y), -999)
    A = np.ma.masked_equal(np.where(LINE == 3, -999, LINE), -999)
    for given in ((LINE, y), (LINE, [y, y]), (LINE, Masked(y.data, y.mask)), (A, y)):
        assert is_the_line(run(*given, backend=backend, on_failure="raise").x)
    with pytest.raises(TypeError, match="x0 has masked"):
        run(LINE, Y, x0=y[1:3])


def test_denormal_data_is_solved_or_reported(backend):
    line = np.float32([[1, t] for t in range(5)])
    b = line @ np.float32([1, 2]) * np.float32(1e-39)
    for run in (solve, lstsq):
        result = run(line, b, backend=backend, on_failure="ignore")
        assert not result.converged or np.allclose(result.x.astype(float) * 1e39, [1, 2], 1e-3)


def test_pandas_with_mixed_and_nullable_columns(cpu):
    table = pd.DataFrame({"const": [True] * 5, "t": pd.array(range(5), "Int64")})
    y = pd.Series([1, 3, None, 7, 9], dtype="Float64")
    assert is_the_line(lstsq(table, Y).x) and is_the_line(lstsq(table, y, nan_policy="omit").x)
    with pytest.raises(TypeError, match="column 'site'"):
        lstsq(table.assign(site="a"), Y)


@pytest.mark.filterwarnings("ignore:Sparse")
def test_other_kinds_of_tensor(cpu):
    A, y = torch.tensor(LINE), torch.tensor(Y)
    assert lstsq(A.bfloat16(), y.bfloat16()).x.dtype == torch.float32
    batch = torch.stack([A, A.flip(0)])
    assert is_the_line(lstsq(A.bfloat16(), y.bfloat16()).x) and is_the_line(
        lstsq(A.to_sparse_bsr((1, 2)), y).x
    )
    for matrices in (batch.to_sparse_csr(), batch.to_sparse_coo(), batch.to_sparse_bsr((1, 1))):
        assert is_the_line(lstsq(matrices, torch.stack([y, y.flip(0)])).x)


@pytest.mark.parametrize("bounds", [Bounds(0, 1.5), np.array([[0, 0], [1.5, 1.5]])])
def test_other_forms_of_bounds(cpu, bounds):
    assert lstsq(LINE, Y, bounds=bounds).x.tolist() == [1.5, 1.5]


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_the_advice_for_a_matrix_column_works(cpu):
    with pytest.raises(ValueError, match=r"b\.A1"):
        lstsq(LINE, b := np.matrix(Y).T)
    assert is_the_line(lstsq(LINE, b.A1).x)


def test_xarray_keeps_its_labels_and_stays_lazy(cpu, monkeypatch):
    A = xr.DataArray(LINE, {"term": ["level", "slope"]}, ("time", "term"))
    gain = xr.DataArray([1.0, 2, 3], {"site": [*"abc"]}, "site")
    y = (xr.DataArray(Y, dims="time") * gain).chunk(site=2)  # with the equations first
    damp = xr.DataArray([0, 1e-9], dims="damping")
    with monkeypatch.context() as patch:
        patch.setattr(_engine, "solve", None)
        lazy = lstsq(A, y, damp=damp)
    assert lazy.x.dims == ("site", "damping", "term") and lazy.x.chunks and "lazy" in repr(lazy)
    result = lazy.compute()
    assert is_the_line(result.x.sel(site="c") / 3) and result.converged.site.values.tolist() == [
        *"abc"
    ]
    assert lstsq(A, y.compute(), uncertainty="covariance").stderr.sel(term="slope").dims == (
        "site",
    )


@pytest.mark.parametrize(
    "named, quota, threads",
    [("1", "max 100000", 1), ("", "150000 100000", 2), ("3,1", "", 3), ("", "", 8)],
)
def test_the_default_threads_honour_the_environment(monkeypatch, tmp_path, named, quota, threads):
    (tmp_path / "cpu.max").write_text(quota)
    monkeypatch.setenv("OMP_NUM_THREADS", named)
    monkeypatch.setattr(_checks.os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr(_checks, "CGROUP", tmp_path)
    monkeypatch.setattr(_checks, "_cpu_quota", _checks._cpu_quota.__wrapped__)
    assert _checks.default_threads() == threads
