"""Bounds and equality constraints, at the sizes where each stage takes over."""

import tracemalloc

import numpy as np
import oracle
import pytest
from scipy import optimize
from scipy.linalg import lapack

from gpukacz import Status, lstsq, problems


def gglse(A, b, c, d):
    return lapack.dgglse(*(np.array(v, float) for v in (A, c, b, d)))[3]


def exact_with_equality(A, b, c, d):
    heavy = [2.0**200 * np.asarray(v, float) for v in (c, d)]
    return oracle.minimiser(np.vstack([A, heavy[0]]), np.append(b, heavy[1]))


def refined_nnls(A, b):
    """SciPy's free set, and the fit on it in long double."""
    x = optimize.nnls(A.astype(float), b.astype(float), maxiter=10**5)[0].astype(np.longdouble)
    free = A[:, x > 0].astype(np.longdouble)
    inverse = np.linalg.inv(np.linalg.qr(free.astype(float), "r"))
    for _ in range(3):
        x[x > 0] += inverse @ (inverse.T @ ((b - free @ x[x > 0]) @ free))
    return x.astype(float)


@pytest.mark.parametrize("dtype, gap", [("f", 2e-3), ("d", 2e-5)])
def test_bounds_at_size(host, stages, dtype, gap):
    A, _, x = problems.gaussian(1700, 400)
    rng = np.random.default_rng(1)
    A[:, 1], x[:2] = A[:, 0] + gap * rng.standard_normal(1700), [3, 5]
    A, b = A.astype(dtype), (A @ np.maximum(x, 0) + gap * rng.standard_normal(1700)).astype(dtype)
    result = lstsq(A, b, bounds=(0, None), backend=host, on_failure="raise")
    assert (
        stages == ["bounded"]
        and oracle.error(result.x, refined_nnls(A, b)) <= oracle.PROMISED[dtype]
    )


def test_gaussian_peaks_at_size(host):
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 3200)
    A = np.exp(-(((t[:, None] - np.linspace(0, 1, 300)) / 0.008) ** 2)).astype("f")
    b = (A @ (rng.random(300) * (rng.random(300) < 0.3)) + rng.normal(0, 0.01, 3200)).astype("f")
    result = lstsq(A, b, bounds=(0, None), backend=host, on_failure="raise")
    assert result.method == "direct" and oracle.error(result.x, refined_nnls(A, b)) <= 1e-4


def test_a_large_simplex(host, stages):
    A, b, _ = problems.gaussian(1700, 400, noise=0.1)
    x = lstsq(
        A, b / 400, bounds=(0, None), equality=(np.ones(400), 1), backend=host, on_failure="raise"
    ).x
    free = x > 0
    assert (
        stages == ["bounded"]
        and oracle.error(x[free], gglse(A[:, free], b / 400, [free[free]], [1])) < 1e-10
    )
    gradient = (b / 400 - A @ x) @ A
    assert 50 < free.sum() < 350 and gradient[~free].max() < gradient[free].min()


@pytest.mark.parametrize("dtype", "fd")
@pytest.mark.parametrize("option", ["plain", "weights", "damp", "equality", "box", "wide", "x0"])
def test_the_first_stage_for_bounds_finishes_ordinary_fits(backend, stages, force, dtype, option):
    force(gram_searches_bounds=False)  # on a GPU the Gram route would take so few columns
    rng, (m, n) = np.random.default_rng(0), (6, 19) if option == "wide" else (30, 9)
    A, b = rng.random((m, n)).astype(dtype), rng.standard_normal((5, m)).astype(dtype) + 1
    roots, damp = 2.0 ** rng.integers(-2, 3, b.shape), 2.0 ** rng.integers(-3, 2, 5)
    lo, hi = np.zeros(n), np.full(n, 0.125 if option == "box" else np.inf)
    options = {
        "weights": {"weights": roots**2},
        "damp": {"damp": damp},
        "equality": {"equality": (np.ones(n), 1)},
        "x0": {"x0": rng.random(n, dtype)},
    }
    result = lstsq(
        A, b, bounds=(lo, hi), backend=backend, on_failure="raise", **options.get(option, {})
    )
    assert stages[-1] == "bounded" and np.all(result.rank == min(m, n))
    for k, x in enumerate(result.x):
        rows, targets = (
            (A * roots[k, :, None], b[k] * roots[k]) if option == "weights" else (A, b[k])
        )
        assert abs(result.residual[k] / oracle.true_residual(rows, targets, x) - 1) < 1e-5
        extra = {
            "damp": (damp[k] * np.eye(n), np.zeros(n)),
            "equality": (2.0**200 * np.ones((1, n)), [2.0**200]),
            "wide": (2.0**-200 * np.eye(n), np.zeros(n)),
        }
        if option in extra:
            rows, targets = (
                np.vstack([rows, extra[option][0]]),
                np.append(targets, extra[option][1]),
            )
        assert (
            oracle.error(x, oracle.bounded_minimiser(rows, targets, lo, hi, x))
            <= oracle.PROMISED[dtype] / 100
        )


def test_a_repeated_constraint_in_single_precision(backend):
    c, identity = np.float32([[0.1, 0.2, 0.7], [0.3, 0.6, 2.1]]), np.eye(3, dtype="f")
    result = lstsq(
        identity,
        np.float32([1, 2, 3]),
        equality=(c, [[1, 3], [1, 3.1]]),
        backend=backend,
        on_failure="ignore",
    )
    assert result.status.tolist() == [0, Status.INFEASIBLE]
    assert np.abs(result.x[0] - np.array([19, 38, 25]) / 27).max() < 1e-6


def test_each_chain_may_repeat_other_constraints(backend):
    A, b, _ = problems.gaussian(12, 5, noise=0.3)
    c = np.random.default_rng(0).integers(-3, 4, (3, 3, 5)) * 1.0
    c[1, 2], c[2, 1:] = c[1, 0] - c[1, 1], 0
    result = lstsq(
        A,
        b,
        equality=(c, c @ np.arange(5.0)),
        uncertainty="stderr",
        backend=backend,
        on_failure="raise",
    )
    assert result.dof.tolist() == [10, 9, 8]
    for x, own in zip(result.x, c, strict=True):
        assert oracle.error(x, exact_with_equality(A, b, own, own @ np.arange(5.0))) < 1e-12


def test_a_cubic_on_a_million_points_through_two_values(host):
    t = np.linspace(0, 10, 10**6)
    A, b, c = np.vander(t, 4), np.sin(t), np.vander([0.0, 1], 4)
    result = lstsq(A, b, equality=(c, [5, -3]), backend=host, on_failure="raise")
    assert oracle.error(result.x, gglse(A, b, c, [5, -3])) < 1e-10


@pytest.mark.parametrize("weakest, stage", [(1, "gram"), (1e-9, "lapack")])
def test_close_constraints_at_size(host, stages, weakest, stage):
    rng = np.random.default_rng(0)
    A, b, _ = problems.gaussian(900, 300, noise=0.1)
    c = rng.standard_normal(300) + [[0], [1e-4]] * rng.standard_normal(300)
    turn = np.linalg.qr(c.T)[0][:, :1]
    A -= (1 - weakest) * A @ turn @ turn.T  # which the constraints make up for
    result = lstsq(A, b, equality=(c, [1, 2]), backend=host, on_failure="raise")
    assert oracle.error(result.x, gglse(A, b, c, [1, 2])) < 1e-9 and stages[-1] in (
        stage,
        "bounded",
    )


def test_constraints_on_columns_in_any_units(backend):
    rng, count = np.random.default_rng(0), 8 if backend == "cuda" else 300
    A = rng.standard_normal((count, 32, 5)) * 10 ** rng.uniform(-3, 3, (count, 1, 5))
    b, c, d = (rng.standard_normal((count, *shape)) for shape in ((32,), (3, 5), (3,)))
    result = lstsq(A, b, equality=(c, d), backend=backend, on_failure="raise")
    assert (
        max(
            oracle.error(x, exact_with_equality(*one))
            for x, *one in zip(result.x, A, b, c, d, strict=True)
        )
        < 1e-9
    )


@pytest.mark.parametrize("dtype", "fdFD")
@pytest.mark.parametrize("n", [5, 40])
def test_the_gram_stage_eliminates_constraints(backend, stages, dtype, n):
    A, b, _ = problems.gaussian(3 * n, n, batch=3, dtype=dtype, noise=0.1)
    c, d, _ = problems.gaussian(2, n, batch=3, dtype=dtype, seed=1)
    result = lstsq(
        A, b, equality=(c, d), uncertainty="covariance", backend=backend, on_failure="raise"
    )
    assert set(stages) == {"gram"} and np.all(result.dof == 2 * n + 2)
    A, b, c, d = (v.astype("D") for v in (A, b, c, d))
    gram, adjoint = A.conj().mT @ A, c.conj().mT
    inverse = np.linalg.inv(np.block([[gram, adjoint], [c, np.zeros((3, 2, 2))]]))[:, :n]
    x = (inverse @ np.concatenate([A.conj().mT @ b[..., None], d[..., None]], axis=1))[..., 0]
    tolerance = oracle.PROMISED[dtype.lower()] / 10
    assert oracle.error(result.x, x) < tolerance
    assert np.allclose(result.residual, oracle.true_residual(A, b, result.x), 1e-5, 0)
    variance = (oracle.true_residual(A, b, x) * np.linalg.norm(b, axis=1)).astype(
        float
    ) ** 2 / result.dof
    assert (
        oracle.error(result.covariance, variance[:, None, None] * inverse[..., :n]) < 10 * tolerance
    )


def test_error_bars_where_constraints_fix_coefficients(backend):
    A, b, _ = problems.gaussian(20, 3, dtype="f", noise=0.1)
    c = np.float32([[1, 1990, 0], [1, 1991, 0]])
    result = lstsq(
        A, b, equality=(c, [0, 1]), uncertainty="covariance", backend=backend, on_failure="raise"
    )
    assert oracle.error(result.x[:2], np.array([-1990.0, 1])) < 1e-6 and not result.stderr[:2].any()
    assert abs(result.stderr[2] * np.linalg.norm(A[:, 2]) / result.sigma - 1) < 1e-4
    assert np.count_nonzero(result.covariance) == 1


@pytest.mark.parametrize("dtype", "fd")
def test_a_contradiction_shows_beside_a_far_larger_constraint(backend, dtype):
    c, d = np.eye(3, dtype=dtype)[[0, 0, 1]], np.array([[1, 1, 1e6], [1, 1.001, 1e6]], dtype)
    A, b = np.eye(3, dtype=dtype), np.ones(3, dtype)
    result = lstsq(A, b, equality=(c, d), backend=backend, on_failure="ignore")
    assert result.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE]


@pytest.mark.parametrize("dtype", "fd")
def test_bounds_take_little_memory_beyond_the_result(cpu, dtype):
    rng = np.random.default_rng(0)
    A, x = rng.random((48, 40)).astype(dtype), rng.random((200_000, 40)).astype(dtype) + 1
    b = x @ A.T
    tracemalloc.start()
    result = lstsq(A, b, bounds=(0, None), backend=cpu, threads=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    held = sum(v.nbytes for v in vars(result).values() if isinstance(v, np.ndarray))
    assert np.abs(result.x - x).max() < 1e-3 and peak < held + (24 << 20)
