"""The methods' shortcuts against literal versions, and their rates against theory."""

import numpy as np
import pytest
from scipy import optimize

from gpukacz import (
    APK,
    ARK,
    GK,
    RK,
    SAG,
    SAGRK,
    AdaGrad,
    Bregman,
    Greedy,
    Quantile,
    Status,
    lstsq,
    problems,
    solve,
)
from gpukacz._backends.array.order import SHUFFLE, WEIGHTED, draw
from gpukacz._headers import constant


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


@pytest.mark.parametrize("depth", [2, 30])
def test_gk_is_the_nearest_point_in_the_span_of_its_runs(backend, depth):
    """With the solution at hand, the search is a plain orthogonal projection."""
    A, b, solution = problems.power_law(40, 30, 1.0)
    x, moves = np.zeros(30), []
    for sweep in range(7):
        y = x.copy()
        for i in rows(SHUFFLE, np.ones(40), sweep):
            y += (b[i] - A[i] @ y) / (A[i] @ A[i]) * A[i]
        span = np.column_stack([*moves[-depth:], y - x])
        moves.append(span @ np.linalg.lstsq(span, solution - x, rcond=None)[0])
        x = x + moves[-1]
    result = solve(A, b, method=GK(depth), rtol=0, max_sweeps=7, backend=backend)
    assert np.abs(result.x - x).max() < 1e-9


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
    options = {"method": "gk", "backend": name, "on_failure": "raise"}
    exact = optimize.lsq_linear(A, b, (0, 1), method="bvls", tol=1e-14).x
    assert np.abs(lstsq(A, b, bounds=(0, 1), **options).x - exact).max() < 1e-6
    path = [np.linalg.solve(A.T @ A + damp**2 * np.eye(30), A.T @ b) for damp in (0.01, 1)]
    assert np.abs(lstsq(A, b, damp=[0.01, 1], **options).x - path).max() < 1e-6


@pytest.mark.parametrize("sample", [3, 12])
def test_greedy_takes_the_farthest_row_of_its_sample(backend, sample):
    A, b, _ = problems.gaussian(12, 8)
    w, x = (A**2).sum(axis=1), np.zeros(8)
    for step in range(24):
        i = max(rows(SHUFFLE, w, step)[:sample], key=lambda i: (b[i] - A[i] @ x) ** 2 / w[i])
        x += (b[i] - A[i] @ x) / w[i] * A[i]
    result = solve(A, b, method=Greedy(sample), rtol=0, max_sweeps=2, backend=backend)
    assert np.abs(result.x - x).max() < 1e-12


def test_quantile_skips_the_farthest_rows(backend):
    A, b, _ = problems.gaussian(40, 4)
    b[::10] += 50
    w, x = (A**2).sum(axis=1), np.zeros(4)
    for sweep in range(3):
        limit = np.quantile((b - A @ x) ** 2 / w, 0.7, method="inverted_cdf")
        for i in rows(SHUFFLE, w, sweep):
            if (b[i] - A[i] @ x) ** 2 / w[i] <= limit * constant("kQuantileMargin"):
                x += (b[i] - A[i] @ x) / w[i] * A[i]
    result = solve(A, b, method=Quantile(0.7), rtol=0, max_sweeps=3, backend=backend)
    assert np.abs(result.x - x).max() < 1e-12


def test_bregman_shrinks_after_each_step(backend):
    A, b, _ = problems.gaussian(8, 12)
    w, z, x = (A**2).sum(axis=1), np.zeros(12), np.zeros(12)
    for i in np.concatenate([rows(SHUFFLE, w, sweep) for sweep in range(4)]):
        z += (b[i] - A[i] @ x) / w[i] * A[i]
        x = np.sign(z) * np.maximum(np.abs(z) - 0.7, 0)
    result = solve(A, b, method=Bregman(0.7), rtol=0, max_sweeps=4, backend=backend)
    assert np.abs(result.x - x).max() < 1e-12


def test_damped_rows_as_in_magnetic_particle_imaging(backend):
    A, b, _ = problems.gaussian(10, 6, dtype=complex)
    x, v = np.zeros(6, complex), np.zeros(10, complex)
    for _ in range(3):
        for i, a in enumerate(A):
            length = (b[i] - a @ x - 0.5 * v[i]) / (np.vdot(a, a) + 0.25)
            x, v[i] = x + length * a.conj(), v[i] + 0.5 * length
        x = np.maximum(x.real, 0) + 0j
    options = {"damp": 0.5, "bounds": (0, None), "rtol": 0, "max_sweeps": 3, "backend": backend}
    assert np.abs(solve(A, b, method=RK("cyclic"), **options).x - x).max() < 1e-12


@pytest.mark.parametrize("method", ["rk", "gk"])
def test_damped_rows_reach_the_closed_form(backend, method):
    A, b, _ = problems.gaussian(20, 6, noise=0.3)
    result = solve(A, b, method=method, damp=[2, 9], rtol=1e-10, backend=backend)
    for x, damp, residual in zip(result.x, [2, 9], result.residual, strict=True):
        assert np.abs(x - np.linalg.solve(A.T @ A + damp**2 * np.eye(6), A.T @ b)).max() < 1e-8
        assert residual == pytest.approx(np.linalg.norm(b - A @ x) / np.linalg.norm(b))


def test_each_chain_stops_at_its_own_level(backend):
    A, b, _ = problems.power_law(40, 20, 0.7)
    levels = np.linalg.norm(b) * np.array([1e-1, 1e-3, 1e-5])
    result = solve(A, b, method="rk", atol=levels, check_every=1, backend=backend)
    reached = np.linalg.norm(b - result.x @ A.T, axis=1)
    assert np.all((levels / 10 < reached) & (reached <= levels)) and result.converged.all()


def test_quantile_ignores_gross_errors(backend):
    A, b, x = problems.gaussian(200, 10)
    b[::10] += 100
    found = solve(A, b, method="quantile", backend=backend, on_failure="raise").x
    assert np.abs(found - x).max() < 1e-6 and np.abs(np.linalg.lstsq(A, b)[0] - x).max() > 1


def test_bregman_recovers_a_sparse_x(cpu):
    A, x = problems.gaussian(40, 120).A, np.zeros(120)
    x[[3, 40, 77, 100]] = 1, -2, 1.5, 0.7
    assert np.abs(solve(A, A @ x, method=Bregman(10), on_failure="raise").x - x).max() < 1e-5
    assert np.abs(solve(A, A @ x).x - x).max() > 0.5


def test_parallel_beam_integrates_a_disc():
    y, x = np.mgrid[:64, :64] - 31.5
    disc = np.hypot(x - 10, y + 5) < 15  # right of the centre, and above it
    angles = np.pi * np.arange(12) / 12
    views = (problems.parallel_beam(64, 12) @ disc.ravel()).reshape(12, -1)
    offsets = np.arange(views.shape[1]) - (views.shape[1] - 1) / 2
    distances = offsets - (10 * np.cos(angles) + 5 * np.sin(angles))[:, None]
    chords = 2 * np.sqrt(np.maximum(15**2 - distances**2, 0))
    assert offsets[-1] >= 32 * 2**0.5 - 1
    assert np.linalg.norm(views - chords) < 0.03 * np.linalg.norm(chords)
    with pytest.raises(ValueError, match="angles"):
        problems.parallel_beam(8, [np.nan])
