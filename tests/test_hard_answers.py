"""Calls that tempt a solver to accept a wrong x, at the sizes where they do."""

import numpy as np
import pytest
import torch
from oracle import PROMISED, banded_minimiser, error, minimiser
from scipy import interpolate, sparse
from test_large import effects

import gpukacz
from gpukacz import Discrepancy, Status, lstsq, solve


def differences(n, order):
    stencil = np.diff(np.eye(order + 1), order, axis=0)[0]
    return sparse.csr_array(sparse.diags(stencil, range(order + 1), (n - order, n)))


def series(rng, n, dtype):
    return (2 + np.sin(np.arange(n) / 58) + 0.3 * rng.standard_normal(n)).astype(dtype)


def smoothed(y, L, damp):
    n, rows = len(y), L.shape[0]
    w = np.r_[~np.isnan(y), np.full(rows, float(damp) ** 2)]
    return banded_minimiser(sparse.vstack([sparse.eye(n), L]).tocsr(), np.r_[y, np.zeros(rows)], w)


def assert_right(result, exact):
    found = error(result.x, exact)
    assert result.converged and found <= PROMISED[result.x.dtype.char.lower()]
    assert found <= result.error


@pytest.mark.parametrize(
    "dtype, n, order, damp, gap, options",
    [
        ("f", 3650, 2, 3.3e5, 0, {}),
        ("d", 1500, 3, 1e8, 0, {}),
        ("f", 20_000, 2, 1000, 2000, {}),
        ("d", 20_000, 3, 1e6, 0, {}),
        ("f", 3650, 2, 1e4, 0, dict(bounds=(0, None))),
        ("d", 3650, 2, 1e8, 300, dict(bounds=(0, None))),
    ],
)
def test_stiff_smoothing(host, rng, stages, dtype, n, order, damp, gap, options):
    y, L = series(rng, n, dtype), differences(n, order)
    y[1000 : 1000 + gap] = np.nan
    options = options | dict(penalty=L, damp=damp, nan_policy="omit", backend=host)
    assert_right(lstsq(sparse.identity(n, dtype), y, **options), smoothed(y, L, damp))
    assert stages[-1] in (
        ("banded", "extended_banded") if host == "cpu" else ("cholesky", "augmented")
    )


@pytest.mark.parametrize(
    "n, damp, last",
    [(1000, 3, "cholesky"), (1000, 3, "lsmr"), (6000, 300, "cholesky"), (3000, 5000, "cholesky")],
)
def test_smoothing_against_its_bounds(cpu, rng, stages, force, n, damp, last):
    force(dense=False, iteration_first=last == "lsmr")
    y, L, floor = series(rng, n, "d"), differences(n, 2), 1.25 if damp < 1000 else 2.0
    result = lstsq(sparse.identity(n), y, penalty=L, damp=damp, bounds=(floor, None))
    held = result.x == floor
    rows = sparse.vstack([sparse.eye(n), L]).tocsr()
    w, b = np.r_[np.ones(n), np.full(n - 2, damp**2)], np.r_[y, np.zeros(n - 2)]
    exact = np.full(n, floor)
    exact[~held] = banded_minimiser(rows[:, ~held], b - rows @ (floor * held), w)
    assert (
        held.any() and (rows.T @ (w * (b - rows @ exact)))[held].max() < 0 and exact.min() >= floor
    )
    assert_right(result, exact)
    assert stages[-1] == last


@pytest.mark.parametrize("dtype, side, damp", [("f", 48, 1000), ("f", 100, 30), ("d", 48, 1e8)])
def test_a_stiff_image(host, rng, stages, dtype, side, damp):
    bend, same = differences(side, 2), sparse.identity(side)
    L = sparse.vstack([sparse.kron(bend, same), sparse.kron(same, bend)])
    y = series(rng, side**2, dtype)
    _, values, turn = np.linalg.svd(bend.toarray())
    squares = np.r_[values, 0, 0] ** 2
    spectrum = turn @ y.reshape(side, side) @ turn.T / (1 + damp**2 * (squares + squares[:, None]))
    result = lstsq(sparse.identity(side**2, dtype), y, penalty=L, damp=damp, backend=host)
    assert result.converged and stages[-1] == ("augmented" if dtype == "d" else "cholesky")
    assert error(result.x, (turn.T @ spectrum @ turn).ravel()) < PROMISED[dtype]


@pytest.mark.parametrize("dtype", "fd")
def test_a_long_poisson_equation(host, stages, dtype):
    n = 7000
    A, t = sparse.diags([-1.0, 2, -1], [-1, 0, 1], (n, n), dtype=dtype), np.arange(1, n + 1)
    assert_right(solve(A, np.ones(n, dtype), backend=host), t * (n + 1 - t) / 2)
    assert stages[-1] in ("extended_banded", "lu")


@pytest.mark.parametrize("rows", [340_000, 360_000])
def test_close_covariates_among_dummies(cpu, rng, stages, rows):
    group, first = rng.integers(2000, size=rows), rng.standard_normal(rows)
    pair = np.c_[first, first + 1e-3 * rng.standard_normal(rows)].astype("f")
    dummies = sparse.csr_array((np.ones(rows, "f"), (np.arange(rows), group)))
    b = (
        pair @ [30, -30] + rng.standard_normal(2000)[group] + 0.01 * rng.standard_normal(rows)
    ).astype("f")
    both = np.c_[pair, b].astype(float)
    means = dummies.T @ both / np.bincount(group)[:, None]
    centred = both - means[group]
    slopes = np.linalg.lstsq(centred[:, :2], centred[:, 2])[0]
    result = lstsq(sparse.hstack([dummies, pair], "csr"), b)
    assert_right(result, np.r_[means[:, 2] - means[:, :2] @ slopes, slopes])
    assert (stages[0] == "lsmr") == (rows == 360_000)


@pytest.mark.parametrize("workers, firms, years", [(400, 20, 25), (1000, 10, 20), (5000, 900, 4)])
def test_two_way_effects(host, rng, workers, firms, years):
    A = effects(rng, workers, firms, years, moving=1)
    x = A.T @ rng.integers(-9, 10, A.shape[0]).astype(float)  # so it has the least norm
    with pytest.warns(gpukacz.RankWarning):
        assert_right(lstsq(A, A @ x, backend=host), x)


def test_sparse_error_bars(host, rng):
    dummies = sparse.csr_array((np.ones(5000), (np.arange(5000), np.arange(5000) % 1000)))
    A, b = (
        sparse.hstack([dummies, rng.standard_normal((5000, 2))], "csr"),
        rng.standard_normal(5000),
    )
    result, inverse = (
        lstsq(A, b, uncertainty="stderr", backend=host),
        np.linalg.inv((A.T @ A).toarray()),
    )
    variance = np.sum((b - A @ (inverse @ (A.T @ b))) ** 2) / 3998
    assert (
        result.dof == 3998 and error(result.stderr, (variance * inverse.diagonal()) ** 0.5) < 1e-9
    )


@pytest.mark.parametrize("form", ["products", "shared", "own"])
def test_a_large_mean_makes_no_trend(backend, rng, force, form):
    force(products=form == "products")
    A, count = np.c_[np.ones(365), np.arange(365)].astype("f"), 200 if backend == "cpu" else 9
    b = (101325 + rng.standard_normal((count, 365))).astype("f")
    exact = np.linalg.lstsq(A.astype(float), b.T.astype(float))[0].T
    given = np.tile(A, (count, 1, 1)) if form == "own" else A
    stderr = lstsq(given, b, uncertainty="stderr", backend=backend).stderr
    assert np.allclose(stderr[:, 1], 1 / (365**0.5 * A[:, 1].std()), 0.2, 0)
    for options in {}, dict(uncertainty="stderr"):
        result = lstsq(given, b, backend=backend, **options)
        allowed = np.maximum(stderr / 10, 4 * np.spacing(result.x))
        assert result.converged.all() and (np.abs(result.x - exact) <= allowed).all()


def best_damping(A, y, L, dampings):
    used = ~np.isnan(y)
    A, y = A[used], y[used].astype(float)

    def score(damp):
        q = np.linalg.qr(np.r_[A, damp * L])[0][: len(A)]
        return np.sum((y - q @ (q.T @ y)) ** 2) / (len(y) - np.sum(q**2)) ** 2

    return min(dampings, key=score)


@pytest.mark.parametrize("dtype", "fd")
@pytest.mark.parametrize("basis", ["identity", "splines"])
@pytest.mark.parametrize("as_weights", [False, True])
def test_gcv_with_a_gap(host, rng, dtype, basis, as_weights):
    t = np.arange(100.0) if basis == "identity" else np.linspace(0, 99, 300)
    y, A = (15 + 5 * np.sin(t / 8) + rng.standard_normal(len(t))).astype(dtype), np.eye(100)
    if basis == "splines":
        A = interpolate.BSpline.design_matrix(t, np.linspace(-8.1, 107.1, 44), 3).toarray()
    y[slice(40, 41) if basis == "identity" else slice(120, 180)] = np.nan
    L, options = differences(A.shape[1], 2).toarray(), dict(nan_policy="omit", backend=host)
    options["weights"] = 1.0 * ~np.isnan(y) if as_weights else None
    result = lstsq(
        A.astype(dtype), np.nan_to_num(y) if as_weights else y, penalty=L, damp="gcv", **options
    )
    best = best_damping(A, y, L, np.geomspace(0.01, 100, 200))
    assert result.converged.all() and np.allclose(result.damp, best, 0.05, 0)


def test_gcv_in_single_is_as_in_double(host, rng):
    y, options = series(rng, 800, "f"), dict(penalty=differences(800, 3), damp="gcv", backend=host)
    single = lstsq(sparse.identity(800, "f"), y, **options)
    double = lstsq(sparse.identity(800), y.astype(float), **options)
    assert single.converged and error(single.x, double.x) < 1e-4


def test_a_sum_of_one_beside_a_huge_column(backend):
    A = np.array([[1, 1e10], [1, 2e10], [1, 3e10]], "f")
    options = dict(bounds=(0, None), equality=(np.ones(2, "f"), 1), backend=backend)
    result = lstsq(A, 1.2 * A[:, 1], **options)
    assert result.converged and error(result.x, np.array([0, 1])) < 1e-6


@pytest.mark.parametrize(
    "run, method",
    [(lstsq, v) for v in ("auto", "gk", "lsmr")]
    + [(solve, v) for v in ("auto", "direct", "rk", "gk")],
)
def test_b_of_zero_gives_the_nearest_point(backend, run, method):
    result = run([[1.0, -1]], [[0.0], [2]], x0=[3.0, 5], method=method, backend=backend)
    assert result.converged.all() and error(result.x, np.array([[4, 4], [5, 3]])) < 1e-7
    unique = run([[1.0, -1], [1, 2]], [0.0, 0], x0=[3.0, 5], method=method, backend=backend)
    assert unique.converged and np.abs(unique.x).max() < 1e-6


def test_bisquare_keeps_a_group_that_an_outlier_pulls_away(host, rng):
    A = np.eye(2)[[0] * 20 + [1] * 4]
    b = np.r_[10 + 0.1 * rng.standard_normal(20), 50, 50.1, 49.9, 90]
    result = lstsq(A, b, loss="bisquare", uncertainty="stderr", backend=host)
    assert result.converged and abs(result.x[1] - 50) < 0.1 and 0.01 < result.stderr[1] < 0.2


@pytest.mark.parametrize("loss", ["huber", "bisquare"])
@pytest.mark.parametrize("value", [-1.797e308, 1e200, 9.97e36, -9999.0])
def test_a_no_data_value_is_an_outlier(host, loss, value):
    t = np.arange(1.0, 31)
    y = np.where(t == 11, value, 2 * t)
    result = lstsq(np.c_[t**0, t], y, loss=loss, backend=host)
    assert result.converged and np.abs(result.x - [0, 2]).max() < 1e-8


class TestUndetermined:
    """The last column is 0, so NaN belongs there and changes nothing else."""

    A = np.array([[1.0, 0, 0], [1, 1, 0], [1, 2, 0], [1, 3, 0]])
    b = np.array([1.0, 2, 2, 4])

    @pytest.mark.parametrize(
        "options",
        [
            dict(equality=([[1.0, 0, 0], [1, 0, 0]], [1.0, 5])),
            dict(penalty=[1.0, 1, 0], damp=1),
            dict(penalty=[1.0, 1, 0], damp=Discrepancy(1.0), bounds=(0, None)),
            dict(loss="huber", uncertainty="stderr"),
        ],
    )
    def test_nan_changes_no_other_output(self, backend, options):
        options = options | dict(backend=backend, on_failure="ignore")
        plain = lstsq(self.A, self.b, undetermined="least-norm", **options)
        marked = lstsq(self.A, self.b, undetermined="nan", **options)
        assert marked.status == (Status.INFEASIBLE if "equality" in options else 0)
        assert np.isnan(marked.x[2]) and error(marked.x[:2], plain.x[:2]) < 1e-9
        assert abs(marked.residual - plain.residual) < 1e-9

    def test_nor_a_gradient(self, cpu):
        found = []
        for undetermined in "least-norm", "nan":
            A, b = (torch.tensor(v, requires_grad=True) for v in (self.A, self.b))
            (lstsq(A, b, undetermined=undetermined).x ** 2).nansum().backward()
            found.append(np.r_[A.grad.ravel(), b.grad])
        assert error(found[1], found[0]) < 1e-12

    def test_a_small_share_of_a_null_vector_counts(self, backend):
        A = np.array([[1, 1, 1], [0, 1, 1.0005]], "f")
        assert np.isnan(
            lstsq(A, np.array([3, 2], "f"), undetermined="nan", backend=backend).x
        ).all()

    @pytest.mark.parametrize("shape", [(1, 1), (1, 3), (5, 3)])
    def test_a_chain_of_gaps_alone_determines_nothing(self, backend, shape):
        A, b = np.ones((2, *shape)), np.full((2, shape[0]), np.nan)
        x = lstsq(A, b, nan_policy="omit", undetermined="nan", backend=backend).x
        assert np.isnan(x).all()

    def test_a_chain_that_fails_for_a_nan(self, backend):
        b, options = [self.b, self.b * np.nan], dict(backend=backend, on_failure="ignore")
        x = lstsq(self.A[:, :2], b, undetermined="nan", **options).x
        assert np.isnan(x).tolist() == [[False, False], [True, True]]


def test_rounding_x_does_not_fail_a_solve(host, rng):
    A, b = rng.standard_normal((20_000, 16, 16), "f"), rng.standard_normal((20_000, 16), "f")
    result = solve(A, b, backend=host, on_failure="ignore")
    exact = np.linalg.solve(A.astype(float), b[..., None].astype(float))[..., 0]
    errors, is_full = (
        np.linalg.norm(result.x - exact, axis=1) / np.linalg.norm(exact, axis=1),
        result.rank == 16,
    )
    assert (result.residual > 1e-5).sum() > 50 and is_full.sum() > 19_990
    assert result.converged[is_full].all() and (errors[is_full] < 1e-5).all()


def test_quantile_with_a_gap(backend, rng):
    A, x = rng.standard_normal((200, 5)), rng.standard_normal(5)
    b = A @ x
    b[::20] += 50
    b[7] = np.nan
    result = solve(A, b, method="quantile", nan_policy="omit", backend=backend)
    assert result.converged and error(result.x, x) < 1e-5


@pytest.mark.parametrize("weighted", [False, True])
def test_a_very_wide_ridge(cpu, rng, weighted):
    A, b, w = rng.standard_normal((100, 30_000)), rng.standard_normal(100), np.ones(100)
    w += weighted * rng.random(100)
    result = lstsq(A, b, damp=3, weights=w if weighted else None)
    assert (
        result.converged
        and error(result.x, A.T @ np.linalg.solve(A @ A.T + np.diag(9 / w), b)) < 1e-9
    )


def test_dummies_with_raw_covariates_and_weights(host, rng, force):
    force(compiled=False, extended=False)
    m = 600
    A = np.c_[
        np.ones(m),
        np.eye(12)[np.arange(m) % 12],
        rng.integers(1990, 2020, m),
        rng.integers(9e3, 9e4, m),
    ]
    b, roots = rng.standard_normal(m) + A[:, -1] / 1e4, 2.0 ** rng.integers(-3, 4, m)
    result = lstsq(A, b, weights=roots**2, undetermined="least-norm", backend=host)
    assert_right(result, minimiser(roots[:, None] * A, roots * b))


def test_an_infinity_gets_advice_that_helps(cpu):
    with pytest.warns(gpukacz.ConvergenceWarning, match=r"not an infinity such as log\(0\)"):
        lstsq(np.ones((3, 1)), [0, -np.inf, 1], nan_policy="omit")


@pytest.mark.parametrize("loss", ["huber", "bisquare"])
@pytest.mark.parametrize("dtype, value", [("f", 9.97e36), ("f", -1e20), ("d", 1e15), ("d", -1e300)])
def test_a_no_data_value_within_a_group(host, rng, loss, dtype, value):
    A = np.eye(4, dtype=dtype)[np.arange(40) // 10]
    y = (A @ [10, 20, 30, 40] + rng.normal(0, 0.1, 40)).astype(dtype)
    y[17] = np.sign(value) * 1000
    expected = lstsq(A, y, loss=loss, backend=host).x
    y[17] = value
    result = lstsq(A, y, loss=loss, backend=host)
    assert result.converged and error(result.x, expected) < 1e-6 and abs(expected[1] - 20) < 0.2


def test_a_group_of_huge_values_is_fitted(host, rng):
    A, levels = np.eye(4)[np.arange(40) // 10], np.array([10, 20, 1e25, 40])
    result = lstsq(A, A @ levels + rng.normal(0, 0.1, 40), loss="huber", backend=host)
    assert result.converged and np.allclose(result.x, levels, 0.02, 0)


@pytest.mark.parametrize("run", [solve, lstsq])
def test_a_poisson_equation_with_free_edges(cpu, rng, stages, force, run):
    force(iteration_first=False)
    slope = differences(150, 1)
    A, x = (
        sparse.kronsum(slope.T @ slope, slope.T @ slope, "csr"),
        rng.integers(-9, 9, 150**2) * 1.0,
    )
    with pytest.warns(gpukacz.RankWarning):
        result = run(A, A @ x + (run is lstsq))
    assert_right(result, x - x.mean())
    assert result.rank == 150**2 - 1 and stages[-1] in ("cholesky", "lu")


@pytest.mark.parametrize("dtype", "fd")
@pytest.mark.parametrize("last", ["cholesky", "lsmr"])
def test_undetermined_effects_without_a_dense_factor(cpu, rng, stages, force, dtype, last):
    force(dense=False, iteration_first=last == "lsmr")
    dummies = sparse.block_diag([effects(rng, 300, 12, moving=1)] * 3)
    A = sparse.hstack([dummies, rng.standard_normal((3600, 2))], "csr", dtype)
    result = lstsq(A, A @ np.ones(938, dtype), undetermined="nan")
    assert np.isnan(result.x[:-2]).all() and np.allclose(result.x[-2:], 1) and stages[-1] == last


def test_a_raised_max_sweeps_keeps_the_factor(cpu, rng, stages):
    y, L = series(rng, 3000, "d"), differences(3000, 2)
    assert_right(
        lstsq(sparse.eye(3000), y, penalty=L, damp=100, max_sweeps=1e5), smoothed(y, L, 100)
    )
    assert stages == ["banded"]
