"""Public matrices, judged by LAPACK and by certified values."""

import numpy as np
import pytest
import scipy.io

from gpukacz import Status, lstsq, solve


def load(data, name):
    if name.endswith(".mat"):
        return scipy.io.loadmat(data / name)["Problem"]["A"][0, 0].astype(float)
    return scipy.io.mmread(data / name)


def relative(x, reference):
    return np.linalg.norm(x - reference) / np.linalg.norm(reference)


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize(
    "name",
    [
        "ash219.mtx",
        "WorldCities.mat",
        "Ragusa16.mtx",
        "LFAT5.mtx",
        "well1850.mtx.gz",
        "young1c.mtx",
    ],
)
def test_default_options_converge(data, cpu, name, dense):
    A = load(data, name)
    b = A @ np.random.default_rng(0).standard_normal(A.shape[1])
    result = solve(A.toarray() if dense else A, b, backend=cpu)
    assert result.converged
    assert relative(A @ result.x, b) <= 1e-7


def test_noisy_well1850(data, cpu):
    A, b = load(data, "well1850.mtx.gz"), load(data, "well1850_rhs1.mtx.gz").ravel()
    result = solve(A, b, backend=cpu, on_failure="ignore")
    assert result.status == Status.STALLED and result.sweeps < 1000
    assert result.residual == pytest.approx(relative(A @ result.x, b)) and result.residual < 0.01
    reference = np.linalg.lstsq(A.toarray(), b, rcond=None)[0]
    assert relative(lstsq(A, b, backend=cpu, on_failure="raise").x, reference) <= 1e-7


def test_ragusa16_gets_the_minimum_norm(data, backend):
    A, b = load(data, "Ragusa16.mtx"), np.arange(24.0)
    reference = np.linalg.lstsq(A.toarray(), b, rcond=None)[0]
    assert relative(lstsq(A, b, backend=backend, on_failure="raise").x, reference) <= 1e-7


SHORT_OF_TEN = pytest.mark.xfail(strict=True, reason="Longley gets 7 to 8 digits")


@pytest.mark.parametrize("name", ["Norris.dat", pytest.param("Longley.dat", marks=SHORT_OF_TEN)])
def test_ten_certified_digits(data, backend, name):
    words = [line.split() for line in (data / name).read_text().splitlines()[:60]]
    certified = [float(w[1]) for w in words if len(w) == 3 and w[0][0] == "B" and w[0][1].isdigit()]
    table = np.loadtxt(data / name, skiprows=60)
    A = np.column_stack([np.ones(len(table)), table[:, 1:]])
    result = lstsq(A, table[:, 0], rtol=1e-12, backend=backend, on_failure="ignore")
    assert np.all(np.abs(result.x / certified - 1) <= 1e-10)
