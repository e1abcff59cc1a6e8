"""Least squares, judged by LAPACK and SciPy."""

from functools import partial

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import lsq_linear

import gpukacz
from gpukacz import Status, problems, solve


@pytest.fixture(params=["direct", "gk"])
def lstsq(request):
    return partial(gpukacz.lstsq, method=request.param)


def close(x, reference, tolerance):
    return np.linalg.norm(x - reference) <= tolerance * np.linalg.norm(reference)


@pytest.mark.parametrize("dtype", ["d", "D"])
@pytest.mark.parametrize("m, n, rank", [(30, 9, 9), (30, 9, 5), (9, 30, 9), (12, 20, 6)])
def test_minimum_norm(lstsq, backend, dtype, m, n, rank):
    A = problems.gaussian(m, rank, dtype=dtype).A @ problems.gaussian(rank, n, dtype=dtype).A
    b = problems.gaussian(1, m, seed=1, dtype=dtype).A[0]
    result = lstsq(A, b, backend=backend, on_failure="raise")
    assert close(result.x, np.linalg.lstsq(A, b, rcond=None)[0], 1e-7)


@pytest.mark.parametrize("dtype, decades, tolerance", [("f", 3, 2e-3), ("d", 7, 1e-5)])
@pytest.mark.parametrize("run", [solve, gpukacz.lstsq, partial(gpukacz.lstsq, damp=[0, 1e-30])])
@pytest.mark.parametrize("m, n, rank", [(12, 24, 12), (40, 18, 12)])
@pytest.mark.slow
def test_long_steps_leave_nothing_in_the_null_space(
    backend, run, dtype, decades, tolerance, m, n, rank
):
    U, V = (np.linalg.qr(problems.gaussian(size, size).A)[0] for size in (m, n))
    A = (U[:, :rank] * np.logspace(0, -decades, rank)) @ V[:rank]
    b = problems.gaussian(18 if backend == "cpu" else 1, n).A @ A.T
    for method in ("direct", "gk"):
        x = run(
            A.astype(dtype),
            b.astype(dtype)[:, None],
            method=method,
            backend=backend,
            on_failure="raise",
        ).x
        assert np.all(
            np.linalg.norm(x @ V[rank:].T, axis=-1) <= tolerance * np.linalg.norm(x, axis=-1)
        )


@pytest.mark.parametrize("least", [1e-8, 1e-20])
@pytest.mark.parametrize("consistent", [True, False])
@pytest.mark.slow
def test_minimum_norm_with_columns_of_very_different_size(lstsq, backend, least, consistent):
    A, b, _ = problems.gaussian(12, 24)
    A[:, 14:] *= least
    A[0] = A[0] if consistent else A[1]
    result = lstsq(A, b, backend=backend, on_failure="ignore")
    assert result.converged == close(result.x, np.linalg.lstsq(A, b, rcond=None)[0], 1e-7)
    assert result.converged or (least, consistent) == (1e-20, False)


@pytest.mark.parametrize(
    "A, b, x0, damp",
    [
        (np.float32([[1e-38], [0]]), np.float32([1e-3, 1e-3]), np.float32([3e38]), 1e-46),
        (np.float32([[1e-40], [0]]), np.float32([1e-40, 0]), np.float32([4e5]), 0.3),
        (np.zeros((2, 1)), [1e-15, 0], [1e277], 1e-293),
    ],
)
def test_overflow_and_underflow_cannot_pass_for_optimality(lstsq, backend, A, b, x0, damp):
    result = lstsq(A, b, x0=x0, damp=damp, backend=backend, on_failure="ignore")
    assert np.isfinite(result.residual) and not (result.converged and result.x == x0)


def test_a_wide_system_has_a_residual_curve(backend):
    A, b, _ = problems.gaussian(12, 24)
    result = gpukacz.lstsq(A, b, backend=backend, history=True, check_every=2)
    assert result.history.sweeps[:4].tolist() == [0, 2, 4, 6]
    assert result.history.residual[0] == pytest.approx(1, abs=1e-15)
    assert result.converged and result.history.residual[-1] == result.residual


@pytest.mark.parametrize("dtype, tolerance", [("f", 1e-3), ("d", 1e-7), ("F", 1e-3), ("D", 1e-7)])
@pytest.mark.parametrize("m, n", [(30, 9), (9, 30)])
def test_a_damped_path_ignores_x0(lstsq, backend, dtype, tolerance, m, n):
    A, b, x = problems.gaussian(m, n, dtype=dtype, noise=0.1)
    damps = [0.3, 1, 10]
    result = lstsq(A, b, damp=damps, x0=5 * x, backend=backend, on_failure="raise")
    A = A.astype(complex)
    for answer, damp in zip(result.x, damps, strict=True):
        closed_form = np.linalg.solve(A.conj().T @ A + damp**2 * np.eye(n), A.conj().T @ b)
        assert close(answer, closed_form, tolerance)


@pytest.mark.parametrize("alpha", [0, 2])
def test_bounds_give_the_true_minimiser(lstsq, backend, alpha):
    A, b, _ = problems.power_law(40, 15, alpha, batch=4, noise=0.2)
    lo, hi = np.where(np.arange(15) % 3, -0.2, -np.inf), 0.5
    result = lstsq(A, b, bounds=(lo, hi), backend=backend, on_failure="raise")
    for matrix, rhs, answer in zip(A, b, result.x, strict=True):
        assert close(answer, lsq_linear(matrix, rhs, (lo, hi), "bvls", tol=1e-14).x, 1e-6)


def test_sweeps_do_not_pass_what_they_cannot_certify(backend):
    """With so little noise, even the rounded minimiser fails the test on the gradient."""
    A, b, _ = problems.gaussian(60, 8, dtype="f", noise=1e-4)
    run = partial(gpukacz.lstsq, A, b, backend=backend, on_failure="ignore")
    exact = np.linalg.lstsq(A.astype(float), b, rcond=None)[0]
    assert run().converged and close(run().x, exact, 1e-6)
    assert run(method="gk").status == run(rtol=1e-5).status == Status.STALLED


def test_a_tall_sparse_fit_sweeps_no_rows(backend):
    A = sparse.random(600, 40, density=0.1, format="csr", random_state=0)
    b = problems.gaussian(1, 600).A[0]
    result = gpukacz.lstsq(A, b, method="gk", backend=backend, on_failure="raise")
    assert result.steps == 40 * result.sweeps
    assert close(result.x, np.linalg.lstsq(A.toarray(), b, rcond=None)[0], 1e-8)


@pytest.mark.parametrize("options", [{}, {"check_every": 3}, {"damp": 1e-6}])
def test_ill_conditioned_fits_are_refined(backend, options):
    t = np.linspace(0, 1, 40)
    A, b = np.vander(t, 8), np.exp(t) + 0.01 * np.cos(40 * t)
    stacked = np.vstack([A, options.get("damp", 0) * np.eye(8)]), np.pad(b, (0, 8))
    result = gpukacz.lstsq(A, b, backend=backend, on_failure="raise", **options)
    assert close(result.x, np.linalg.lstsq(*stacked, rcond=None)[0], 1e-8)


@pytest.mark.parametrize("n", [5, 40])
def test_a_chunk_that_has_only_one_of_the_matrices(cpu, monkeypatch, n):
    """It must not take the layout for a shared matrix, for which no workspace was set aside."""
    monkeypatch.setattr("gpukacz._backends.native.cpu.MAX_CHUNK_CHAINS", 32)
    A = problems.gaussian(900, n, batch=2).A[:, None]
    b, damp = np.random.default_rng(0).normal(size=(2, 64, 900)), np.linspace(1, 2, 64)
    gram = A.swapaxes(2, 3) @ A + damp[:, None, None] ** 2 * np.eye(n)
    expected = np.linalg.solve(gram, A.swapaxes(2, 3) @ b[..., None])[..., 0]
    assert close(gpukacz.lstsq(A, b, damp=damp, backend=cpu, threads=1).x, expected, 1e-10)
