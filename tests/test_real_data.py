"""Public matrices, judged by LAPACK and by certified values."""

import h5py
import numpy as np
import pytest
import scipy.io
from scipy.optimize import lsq_linear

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
@pytest.mark.parametrize("method", ["auto", "gk"])
def test_default_options_converge(data, cpu, name, dense, method):
    A = load(data, name)
    b = A @ np.random.default_rng(0).standard_normal(A.shape[1])
    result = solve(A.toarray() if dense else A, b, method=method, backend=cpu)
    assert result.converged
    assert relative(A @ result.x, b) <= 1e-7


def test_noisy_well1850(data, cpu):
    A, b = load(data, "well1850.mtx.gz"), load(data, "well1850_rhs1.mtx.gz").ravel()
    result = solve(A, b, backend=cpu, on_failure="ignore")
    assert result.status == Status.STALLED and result.sweeps < 1000
    assert result.residual == pytest.approx(relative(A @ result.x, b)) and result.residual < 0.01
    reference = np.linalg.lstsq(A.toarray(), b, rcond=None)[0]
    for method in ("auto", "gk"):
        assert (
            relative(lstsq(A, b, method=method, backend=cpu, on_failure="raise").x, reference)
            <= 1e-7
        )


def test_ragusa16_gets_the_minimum_norm(data, backend):
    A, b = load(data, "Ragusa16.mtx"), np.arange(24.0)
    reference = np.linalg.lstsq(A.toarray(), b, rcond=None)[0]
    assert relative(lstsq(A, b, backend=backend, on_failure="raise").x, reference) <= 1e-7


@pytest.fixture
def mpi(data):
    """The measured complex system, and the same as real equations for a real image."""
    with h5py.File(data / "mpi_S.mat") as matrix, h5py.File(data / "mpi_b1.mat") as frame:
        S, u = matrix["S"][:].view(complex).T, frame["b1"][0].view(complex)
    return S, u, np.vstack([S.real, S.imag]), np.concatenate([u.real, u.imag])


def test_mpi_damped_path_has_the_closed_form(mpi, backend):
    S, u = mpi[:2]
    damps = np.linalg.norm(S) / 8 * np.logspace(-12, 1, 14)
    result = lstsq(S, u, damp=damps, backend=backend, on_failure="raise")
    U, s, Vh = np.linalg.svd(S, full_matrices=False)
    for x, damp in zip(result.x, damps, strict=True):
        assert relative(x, Vh.conj().T @ (s / (s**2 + damp**2) * (U.conj().T @ u))) <= 1e-6


@pytest.mark.parametrize("fraction", [1e-3, 1e-2, 1e-1])
def test_mpi_non_negative_image_is_scipys(mpi, backend, fraction):
    A, b = mpi[2:]
    damp = fraction * np.linalg.norm(A) / 8
    result = lstsq(A, b, damp=damp, bounds=(0, None), backend=backend, on_failure="raise")
    stacked = np.vstack([A, damp * np.eye(64)]), np.concatenate([b, np.zeros(64)])
    assert relative(result.x, lsq_linear(*stacked, (0, np.inf), "bvls", tol=1e-14).x) <= 1e-6
    assert result.sweeps < 400
