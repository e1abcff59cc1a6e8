"""The methods' shortcuts against literal versions, and their rates against theory."""

import numpy as np
import pytest
from scipy import optimize

from gpukacz import APK, ARK, RK, SAG, SAGRK, AdaGrad, Status, lstsq, problems, solve
from gpukacz._backends.array.order import SHUFFLE, WEIGHTED, draw


def rows(kind, weights, sweep):
    m, seed = len(weights), np.zeros(1, np.uint64)
    return draw(np, kind, m, seed, sweep, range(m), np.cumsum(weights)[None])[:, 0]


def test_gradient_memory_is_a_table_of_gradients(cpu):
    A, b, _ = problems.gaussian(30, 20)
    w, table, x = (A**2).sum(axis=1), np.zeros_like(A), np.zeros(20)
    for i in np.concatenate([rows(WEIGHTED, w, sweep) for sweep in range(6)]):
        table[i] = (A[i] @ x - b[i]) * A[i]
        x = x - table.mean(axis=0) / w.mean()
        x += (b[i] - A[i] @ x) / w[i] * A[i]
    assert np.abs(solve(A, b, method="sag-rk", rtol=0, max_sweeps=6).x - x).max() < 1e-11


def test_apk_minimises_its_objective_over_stored_iterates(cpu):
    A, b, _ = problems.gaussian(12, 8)
    w, path = (A**2).sum(axis=1), [np.zeros(8)]

    def sweep(order, s=1):
        for i in order:
            path.append(path[-1] + (b[i] - A[i] @ path[-1]) / (s * A[i] @ A[i]) * s * A[i])

    sweep([*rows(WEIGHTED, w, 0), *rows(SHUFFLE, w, 1), *rows(SHUFFLE, w, 1)])
    x = np.array(path[12:])
    u, delta = x[2:13] - x[1:12], x[14:25] - x[1:12]
    pull = np.sqrt(0.1 * (u**2).sum(axis=0).mean())
    fit = optimize.least_squares(lambda s: np.append(delta - u * s, pull * (s - 1)), np.ones(8))
    s = np.maximum(fit.x, 0.01)
    sweep(rows(WEIGHTED, A**2 @ s, 3), s)
    result = solve(A, b, method=APK(interval=1), rtol=0, max_sweeps=4)
    assert np.abs(result.x - path[-1]).max() < 1e-6


def test_rk_is_within_the_strohmer_vershynin_bound(cpu):
    A, b, x = problems.gaussian(60, 20)
    result = solve(A, b, method="rk", rtol=0, max_sweeps=3, seed=np.arange(2000))
    bound = (1 - problems.scaled_condition_number(A) ** -2) ** 180 * (x @ x)
    assert ((result.x - x) ** 2).sum(axis=1).mean() <= bound


def test_rows_are_drawn_in_proportion_to_their_squared_norms(cpu):
    w = np.array([1.0, 0, 4, 9, 2])
    options = {"method": "rk", "rtol": 0, "max_sweeps": 0.2, "seed": np.arange(40000)}
    visited = solve(np.diag(w**0.5), np.ones(5), **options).x != 0
    assert np.abs(visited.mean(axis=0) - w / w.sum()).max() < 0.01


def median_sweeps(A, b, method):
    return np.median(solve(A, b, method=method, seed=[0, 1, 2], on_failure="raise").sweeps)


@pytest.mark.parametrize("alpha, gk_gain", [(None, 7), (0.75, 4), (0.9, 7)])
def test_gains_over_rk_on_the_papers_matrices(cpu, alpha, gk_gain):
    A, b, _ = problems.power_law(500, 500, alpha) if alpha else problems.gaussian(500, 400)
    plain = median_sweeps(A, b, "rk")
    for method, gain in [("sag-rk", 1.7), ("sag-rk2", 1.7), ("gk", gk_gain)]:
        assert plain >= gain * median_sweeps(A, b, method)


@pytest.mark.parametrize("method", ["apk", "adagrad"])
def test_preconditioners_on_scaled_columns(cpu, method):
    A, _, x = problems.gaussian(200, 50)
    A *= np.logspace(0, -1.5, 50)
    assert median_sweeps(A, A @ x, "rk") >= 3 * median_sweeps(A, A @ x, method)


@pytest.mark.parametrize("method", [SAG(50), SAGRK(1e4), SAGRK(1e300), ARK(1e9), ARK(0)])
@pytest.mark.parametrize("name", ["cpu", "numpy"])
def test_bad_options_never_give_nan(cpu, name, method):
    A, b, _ = problems.gaussian(30, 5)
    result = solve(A, b, method=method, backend=name, on_failure="ignore")
    assert result.status in (Status.CONVERGED, Status.DIVERGED)
    assert np.isfinite(result.x).all() and result.residual <= 1


@pytest.mark.parametrize(
    "options, name", [(RK, "relax"), (SAG, "step"), (APK, "interval"), (AdaGrad, "zeta")]
)
def test_options_out_of_range_are_named(options, name):
    with pytest.raises(ValueError, match=name):
        options(**{name: -1})


@pytest.mark.parametrize("name", ["cpu", "numpy"])
def test_bounded_and_damped_answers(cpu, name):
    A, b, _ = problems.power_law(60, 30, 1.0, noise=0.1)
    options = {"backend": name, "on_failure": "raise"}
    exact = optimize.lsq_linear(A, b, (0, 1), method="bvls", tol=1e-14).x
    assert np.abs(lstsq(A, b, bounds=(0, 1), **options).x - exact).max() < 1e-6
    path = [np.linalg.solve(A.T @ A + damp**2 * np.eye(30), A.T @ b) for damp in (0.01, 1)]
    assert np.abs(lstsq(A, b, damp=[0.01, 1], **options).x - path).max() < 1e-6
