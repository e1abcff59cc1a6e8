"""Rank, and what is said when it is lost."""

import numpy as np
import oracle
import pytest
from scipy import io

import gpukacz
from gpukacz import RankWarning, Status, lstsq, problems, solve
from gpukacz._cli import main

pytestmark = pytest.mark.filterwarnings("error::gpukacz.RankWarning")


def dummies(m, groups, dtype="d"):
    """An intercept and a column for every group, with the answer of least norm."""
    rng = np.random.default_rng(m)
    group = rng.permutation(m) % groups
    b = (rng.standard_normal(groups)[group] + 3 + rng.standard_normal(m)).astype(dtype)
    means = np.bincount(group, b.astype(float)) / np.bincount(group)
    intercept = means.sum() / (groups + 1)
    A = np.column_stack([np.ones(m), group[:, None] == np.arange(groups)]).astype(dtype)
    return A, b, np.append(intercept, means - intercept)


@pytest.mark.parametrize("dtype", "fd")
@pytest.mark.parametrize("m, groups", [(3000, 200), (10000, 100), (5000, 30)])
def test_dummies_at_size(host, dtype, m, groups):
    A, b, x = dummies(m, groups, dtype)
    with pytest.warns(RankWarning, match=f"1 of 1 fits lost rank .as low as {groups} for"):
        result = lstsq(A, b, backend=host, on_failure="raise")
    assert result.rank == groups and oracle.error(result.x, x) <= oracle.PROMISED[dtype] / 100


def test_a_weak_direction_above_the_threshold_counts_however_many_rows(host, stages):
    t = np.linspace(-1, 1, 900_000)
    A = np.column_stack([t**0, t, t + 2.0**-36 * np.sign(t), 2 * t])
    A[:, 1:] = np.round(A[:, 1:] * 2.0**40) / 2.0**40
    A[:, 3] = 2 * A[:, 1]
    result = lstsq(A, A[:, 2] - A[:, 1], backend=host, undetermined="least-norm")
    assert "lapack" in stages and result.rank == 3
    assert oracle.error(result.x, np.array([0, -0.2, 1, -0.4])) < 1e-4


@pytest.mark.parametrize("light", [1e-12, 1e-30])
@pytest.mark.parametrize("count", [3, 8])
def test_weights_do_not_lower_the_rank(backend, light, count):
    k = np.arange(10)
    A = np.float32([k**0, k >= count]).T
    result = lstsq(
        A, A @ np.float32([1, 2]), weights=np.where(k < count, light, 1), backend=backend
    )
    assert result.rank == 2 and np.abs(result.x - [1, 2]).max() < 1e-5


def test_weights_that_undo_the_units_of_rows_keep_those_rows(backend):
    A = np.float32([[1, 1, 0], [1, 1, 0], [1, 1, 0], [0, 1e-12, 0]])
    result = lstsq(
        A, A @ np.float32([1, 2, 0]), weights=[1, 1, 1, 1e24], backend=backend, rcond=1e-6
    )
    assert result.rank == 2 and np.abs(result.x - [1, 2, 0]).max() < 1e-5


@pytest.mark.parametrize("scale, damp", [(1, 1e6), (1e6, 1), (1e-6, 1e12)])
def test_a_penalty_does_not_lower_the_rank(backend, scale, damp):
    t, rng = np.arange(35), np.random.default_rng(0)
    b = (40 + 0.02 * t + rng.normal(0, 0.1, (6, 35))).astype("f")
    b[rng.random(b.shape) < 0.1] = np.nan
    curvature = np.diff(np.eye(35), 2, axis=0) * 2.0 ** np.round(np.log2(scale))
    result = lstsq(
        np.eye(35, dtype="f"), b, penalty=curvature, damp=damp, nan_policy="omit", backend=backend
    )
    lines = [np.polyval(np.polyfit(t[v == v], v[v == v].astype(float), 1), t) for v in b]
    assert np.all(result.converged) and np.abs(result.x - lines).max() < 1e-4


HOUR = np.float32([np.ones(60), 1.7e9 + 60 * np.arange(60)]).T


@pytest.mark.parametrize("A", [np.float32([[1, 1, 0], [0, 1, 1], [1e-7, 0, 1e-7]]), HOUR])
def test_lost_rank_is_said_once(backend, A):
    b = np.tile(A @ np.arange(1, A.shape[1] + 1, dtype="f"), (3, 1))
    with pytest.warns(RankWarning, match="3 of 3") as caught:
        result = lstsq(A, b, backend=backend, on_failure="raise")
    assert len(caught) == 1 and caught[0].filename == __file__ and "3 lost rank" in repr(result)
    for quiet in {"rcond": 1e-5}, {"undetermined": "least-norm"}, {"on_failure": "ignore"}:
        assert np.all(lstsq(A, b, backend=backend, **quiet).rank == A.shape[1] - 1)


def test_a_wide_fit_and_one_that_its_bounds_determine_are_not_warned_of(backend):
    assert lstsq(np.ones((2, 3)), np.ones(2), backend=backend).rank == 1
    A = np.array([[1.0, 0, -1], [0, 1, -1], [1, 1, -2], [0, 0, 0]])
    held = lstsq(
        A[:, [0, 0, 1]], [-1, 2, 1, 0], bounds=(0, None), backend=backend, undetermined="nan"
    )
    assert held.rank == 2 and np.allclose(held.x, [0, 0, 1.5]) and "lost" not in repr(held)
    with pytest.warns(RankWarning):
        lstsq(A[:, [0, 0, 1]], [1, 2, 3, 0], bounds=(0, None), backend=backend)


@pytest.mark.parametrize("chains", [3, 30_000])
def test_what_the_data_does_not_determine_can_be_nan(backend, chains):
    chains = min(chains, 3 if backend == "cuda" else chains)
    t = np.arange(12.0)
    A, b = np.column_stack([t**0, t < 5, t >= 5, t]), np.tile(1 + 2 * t, (chains, 1))
    b[1], b[2, 1:] = np.nan, np.nan
    x = lstsq(A, b, nan_policy="omit", undetermined="nan", backend=backend).x
    assert np.isnan(x[:, :3]).all() and np.isnan(x[1:3]).all() and abs(x[0, 3] - 2) < 1e-9
    assert np.array_equal(
        np.isnan(lstsq([[1.0, 0, 0], [0, 1, 1]], [1, 1], undetermined="nan", backend=backend).x),
        [0, 1, 1],
    )
    with pytest.raises(ValueError, match="undetermined='nan' needs a factorisation"):
        lstsq(A, b, undetermined="nan", method="gk")
    with pytest.raises(ValueError, match="undetermined must be one of"):
        lstsq(A, b, undetermined="zero")


def test_a_dask_chunk_warns_of_lost_rank():
    da = pytest.importorskip("dask.array")
    with pytest.warns(RankWarning, match="in one chunk"):
        lstsq(np.ones((4, 2)), da.ones((2, 4))).compute()


def test_the_command_line_says_that_rank_was_lost(tmp_path, capsys):
    (table := tmp_path / "t.csv").write_text("y,a,b\n1,1,2\n2,2,4\n4,3,6\n3,4,8\n")
    for options, warns in ([], True), (["--undetermined", "nan"], False):
        assert main(["lstsq", str(table), "--response", "y", *options]) == 0
        out, err = capsys.readouterr()
        assert "1 lost rank" in out and ("--undetermined nan" in err) == warns
        assert ("0.19333" in out) == warns


YEARS = np.vander(np.arange(2015, 2025), 3).astype("f")


@pytest.mark.parametrize("A, heavy", [(YEARS, 1), (np.vander(np.arange(10), 3).astype("f"), 1e16)])
def test_error_bars_in_single_are_those_of_the_exact_minimiser(backend, A, heavy):
    b = (np.arange(10) ** 2 + np.random.default_rng(0).normal(0, 0.01, 10)).astype("f")
    roots = np.append(np.float64(np.float32(heavy)) ** 0.5, np.ones(9))
    result = lstsq(A, b, weights=roots**2, uncertainty="stderr", backend=backend, rcond=1e-12)
    rows, targets = oracle.rational(A * roots[:, None]), oracle.rational(b * roots)
    inverse = (rows.transpose() * rows).inv()
    r = targets - rows * (inverse * (rows.transpose() * targets))
    sigma = float((r.transpose() * r)[0, 0] / 7) ** 0.5
    assert result.dof == 7 and abs(result.sigma / sigma - 1) < 1e-4
    assert np.allclose(
        result.stderr, [sigma * float(inverse[j, j]) ** 0.5 for j in range(3)], 1e-3, 0
    )


def test_sigma_and_dof_are_those_of_statsmodels(backend):
    sm = pytest.importorskip("statsmodels.api")
    A, b, _ = problems.gaussian(30, 4, batch=3, noise=0.1)
    A[1, :, 3], b[2, :5] = A[1, :, 0], np.nan
    result = lstsq(A, b, nan_policy="omit", uncertainty="stderr", backend=backend, rcond=1e-12)
    fits = [sm.OLS(v, a, missing="drop").fit() for a, v in zip(A, b, strict=True)]
    assert result.dof.tolist() == [fit.df_resid for fit in fits] == [26, 27, 21]
    assert np.allclose(result.sigma, [fit.scale**0.5 for fit in fits], 1e-9, 0)
    assert lstsq(A, b, nan_policy="omit", rcond=1e-12).sigma is None


@pytest.mark.parametrize("outliers", [[], [17], [0, 16]])
def test_the_rows_that_quantile_keeps_determine_x(backend, outliers):
    A = np.repeat(np.eye(4), 5, axis=0)
    b = A @ [1, 2, 3, 4]
    b[outliers] = 50
    for seed in range(4):
        result = solve(A, b, method="quantile", seed=seed, backend=backend, on_failure="raise")
        assert np.abs(result.x - [1, 2, 3, 4]).max() < 1e-6


def test_quantile_stalls_where_a_group_is_split_evenly(cpu):
    A = np.repeat(np.eye(4), [6, 6, 6, 2], axis=0)
    b = np.append(A[:18] @ [1, 2, 3, 0], [40, 50])
    result = solve(A, b, method=gpukacz.Quantile(0.7), backend=cpu, on_failure="ignore")
    assert result.status == Status.STALLED or result.x[3] in (40, 50)


def test_quantile_on_a_survey_network(cpu, data):
    A = io.mmread(data / "ash219.mtx").tocsr()
    x = np.random.default_rng(0).standard_normal((4, 85))
    result = solve(A, x @ A.T, method="quantile", backend=cpu, on_failure="ignore")
    assert result.converged.any() and np.abs(result.x - x)[result.converged].max() < 1e-4


@pytest.mark.parametrize("shape", [(4, 5), (5, 4)])
def test_a_matrix_of_zeros_gives_0(backend, shape):
    b = np.array([np.zeros(shape[0]), np.ones(shape[0])])
    result = lstsq(np.zeros(shape), b, backend=backend, undetermined="least-norm")
    assert result.converged.all() and not result.x.any() and not result.rank.any()
