"""Weights, gaps, error bars, penalties, constraints and a chosen damping, by independent means."""

import itertools
import re

import numpy as np
import oracle
import pytest
from scipy import linalg, optimize, sparse

from gpukacz import Discrepancy, Status, lstsq, problems, solve

A, B, _ = problems.gaussian(30, 5, batch=9, noise=0.2)
W = 10 * np.random.default_rng(0).random((9, 30))
DIFFERENCES = np.diff(np.eye(5), axis=0)
LINE, Y = np.vander(np.arange(5.0), 2, increasing=True), 1 + 2 * np.arange(5.0)
FORMS = {"own": A, "shared": A[0], "sparse": sparse.csr_array(A[0])}


def close(x, expected, tolerance=1e-9):
    return np.linalg.norm(x - expected) <= tolerance * np.linalg.norm(expected)


@pytest.mark.parametrize("form", FORMS)
def test_weighted_fits_agree_with_statsmodels(backend, form):
    from statsmodels.regression.linear_model import WLS

    w, b = W.copy(), B.copy()
    w[:, 3], b[:, 3] = 0, np.nan
    result = lstsq(FORMS[form], b, weights=w, uncertainty="covariance", backend=backend)
    for k, used in enumerate(w > 0):
        fit = WLS(b[k, used], A[k if form == "own" else 0, used], w[k, used]).fit()
        assert close(result.x[k], fit.params) and close(result.stderr[k], fit.bse)
        assert close(result.covariance[k], fit.cov_params())
        assert close(result.residual[k] ** 2, fit.ssr / fit.uncentered_tss)


@pytest.mark.parametrize(("name", "degree"), [("Norris", 1), ("Longley", 0), ("Wampler5", 5)])
def test_certified_standard_deviations(data, backend, name, degree):
    path = data / f"{name}.dat"
    table = np.loadtxt(path, skiprows=60)
    powers = table[:, 1:] ** np.arange(1, degree + 1) if degree else table[:, 1:]
    certified = np.array(re.findall(r"B\d+ +\S+ +(\S+)", path.read_text().split("Estimate")[-1]))
    design = np.column_stack([np.ones(len(table)), powers])
    result = lstsq(design, table[:, 0], uncertainty="stderr", backend=backend)
    assert np.abs(result.stderr / certified.astype(float) - 1).max() < 1e-9


def test_gaps_are_omitted(backend):
    masked = np.ma.masked_equal([1, 3, -999, 7, 9], -999)
    assert close(lstsq(LINE, [masked, masked], backend=backend).x, np.array([[1, 2]] * 2))
    assert close(solve(LINE, masked, backend=backend).x, [1, 2], 1e-6)
    b = np.array([Y, [1, 3, np.nan, 7, 9], [np.nan, np.nan, 5, np.nan, np.nan]])
    result = lstsq(LINE, b, nan_policy="omit", uncertainty="stderr", backend=backend)
    assert close(result.x, np.array([[1, 2]] * 3)) and result.rank.tolist() == [2, 2, 1]
    assert np.isnan(result.stderr[2]).all() and np.all(result.stderr[:2] < 1e-12)
    kept = lstsq(LINE, b, backend=backend, on_failure="ignore").status
    assert kept.tolist() == [Status.CONVERGED, Status.NONFINITE_INPUT, Status.NONFINITE_INPUT]


@pytest.mark.parametrize("method", ["auto", "gk"])
@pytest.mark.parametrize("L", [DIFFERENCES, np.arange(1.0, 6)], ids=["matrix", "diagonal"])
def test_a_penalty_with_weights(backend, method, L):
    damp, rows = np.arange(9.0), np.diag(L) if L.ndim == 1 else L
    result = lstsq(A[0], B, weights=W, penalty=L, damp=damp, method=method, backend=backend)
    for k, w in enumerate(W):
        gram = A[0].T @ (w[:, None] * A[0]) + damp[k] ** 2 * rows.T @ rows
        assert close(result.x[k], np.linalg.solve(gram, A[0].T @ (w * B[k])), 1e-8)
        assert close(
            result.residual[k] ** 2, w @ (B[k] - A[0] @ result.x[k]) ** 2 / (w @ B[k] ** 2)
        )


def on_the_simplex(A, b):
    """The best of the fits on every face, each from its KKT system."""
    n, fits = A.shape[1], []
    for free in map(np.flatnonzero, list(itertools.product([0, 1], repeat=n))[1:]):
        ones, x = np.ones((1, len(free))), np.zeros(n)
        kkt = np.block([[A[:, free].T @ A[:, free], ones.T], [ones, 0]])
        x[free] = np.linalg.solve(kkt, np.append(A[:, free].T @ b, 1))[:-1]
        fits += [x] * bool(np.all(x >= 0))
    return min(fits, key=lambda x: np.linalg.norm(A @ x - b))


def test_abundances_that_sum_to_one(backend):
    totals = np.array([1, 1, -1, 1, 1, 1, 1, 1, 1])
    result = lstsq(
        A, B / 4, equality=(np.ones(5), totals), bounds=(0, None), backend=backend,
        on_failure="ignore",
    )  # fmt: skip
    assert result.status.tolist() == [Status.INFEASIBLE * (total < 0) for total in totals]
    for k in np.flatnonzero(totals > 0):
        assert close(result.x[k], on_the_simplex(A[k], B[k] / 4))


def test_equality_and_its_error_bars(backend):
    C, d = np.array([[1.0, 1, 1, 1, 1], [1, -2, 0, 0, 0]]), np.array([1, 0.5])
    result = lstsq(A[0], B[0], equality=(C, d), uncertainty="stderr", backend=backend)
    inverse = np.linalg.inv(np.block([[A[0].T @ A[0], C.T], [C, np.zeros((2, 2))]]))[:5]
    x = inverse @ np.append(A[0].T @ B[0], d)
    variance = np.linalg.norm(B[0] - A[0] @ x) ** 2 / (30 - 3)
    assert close(result.x, x) and close(result.stderr, np.sqrt(variance * np.diag(inverse)))


@pytest.mark.parametrize("L", [None, DIFFERENCES])
def test_gcv_finds_the_least_score(backend, L):
    A, b, _ = problems.power_law(30, 5, 3.0, noise=0.2)
    rows = np.eye(5) if L is None else L

    def score(damp):
        hat = A @ np.linalg.solve(A.T @ A + damp**2 * rows.T @ rows, A.T)
        return np.linalg.norm(b - hat @ b) ** 2 / (30 - np.trace(hat)) ** 2

    result = lstsq(A, b, damp="gcv", penalty=L, backend=backend)
    assert score(result.damp) <= 1.0001 * min(map(score, np.geomspace(1e-5, 10, 500)))
    assert close(result.x, linalg.lstsq(np.r_[A, result.damp * rows], np.pad(b, (0, len(rows))))[0])


@pytest.mark.parametrize("bounds", [None, (-2, 2)])
def test_the_discrepancy_is_met_or_reported(backend, bounds):
    levels = np.linalg.norm(B[0]) * np.array([0.6, 0.8, 1e-3, 2])
    result = lstsq(
        A[0], B[0], damp=Discrepancy(levels), bounds=bounds, backend=backend, on_failure="ignore"
    )
    assert result.status.tolist() == [0, 0, Status.INFEASIBLE, Status.INFEASIBLE]
    for x, damp, level in zip(result.x[:2], result.damp, levels, strict=False):
        stacked = np.r_[A[0], damp * np.eye(5)], np.pad(B[0], (0, 5))
        assert close(x, optimize.lsq_linear(*stacked, bounds or (-np.inf, np.inf), "bvls").x)
        assert close(np.linalg.norm(B[0] - A[0] @ x), level, 1e-3)


def test_bounds_on_complex_data_mean_a_real_x(backend):
    A, b, _ = problems.gaussian(12, 4, dtype=complex, noise=0.5)
    result = lstsq(A, b, bounds=(0, None), backend=backend)
    expected = optimize.nnls(np.r_[A.real, A.imag], np.r_[b.real, b.imag])[0]
    assert result.x.dtype == float and close(result.x, expected)
    image = np.array([1, 0, 2, 0.5])
    assert close(solve(A, A @ image, bounds=(0, None), backend=backend).x, image, 1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"weights": -W}, "weights"),
        ({"uncertainty": "stderr", "damp": 1}, "uncertainty does not work with damp"),
        ({"uncertainty": "stderr", "method": "gk"}, "uncertainty needs a factorisation"),
        ({"equality": (np.ones(5), 1), "method": "gk"}, "equality needs a factorisation"),
        ({"equality": (np.ones(4), 1)}, "equality"),
        ({"damp": "gcv", "bounds": (0, 1)}, "gcv"),
        ({"penalty": np.ones(4), "damp": 1}, "penalty"),
        ({"nan_policy": "skip"}, "nan_policy"),
    ],
)
def test_what_cannot_work_is_refused_by_name(options, words):
    with pytest.raises(ValueError, match=words):
        lstsq(A, B, **options)


@pytest.mark.parametrize("dtype", "fd")
@pytest.mark.parametrize(("m", "n", "rank"), [(30, 6, 6), (30, 6, 4), (900, 330, 200)])
def test_rank_condition_and_least_norm(cpu, dtype, m, n, rank):
    """The largest is factored by LAPACK."""
    rng = np.random.default_rng(0)
    A = rng.integers(-2, 3, (m, rank)) @ rng.integers(-2, 3, (rank, n)).astype(float)
    b = rng.standard_normal(m).astype(dtype)
    result = lstsq(A.astype(dtype), b, on_failure="raise")
    assert (result.method, result.rank) == ("direct", rank)
    assert close(result.x, np.linalg.lstsq(A, b, rcond=1e-10)[0], oracle.PROMISED[dtype])
    if rank == n:  # the estimate is the Frobenius norm of the pseudo-inverse
        inverse = np.linalg.pinv(A / np.linalg.norm(A, axis=0))
        assert close(result.condition, np.linalg.norm(inverse), 1e-4)
