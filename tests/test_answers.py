"""Ordinary fits on which a small residual or gradient hides a wrong x."""

import numpy as np
import oracle
import pytest
import torch
from scipy import optimize

import gpukacz
from gpukacz import Status


@pytest.fixture
def lstsq(backend):
    return lambda *args, **options: gpukacz.lstsq(
        *args, backend=backend, on_failure="raise", **options
    )


def assert_exact(x, A, b):
    assert oracle.error(x, oracle.minimiser(A, b)) <= oracle.PROMISED[A.dtype.char]


def test_a_weak_row(lstsq):
    x = lstsq(np.float32([[1, 1], [1, 1], [0, 1e-3]]), np.float32([1, 3, 5e-3])).x
    assert oracle.error(x, np.array([-3, 5])) <= 1e-4


@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_a_heavy_row(lstsq, bounds):
    E = np.array([[0.1, 0.6, 0.3], [0.2, 0.5, 0.7], [0.8, 0.3, 0.4], [0.5, 0.1, 0.9]])
    A, x = np.vstack([E, np.full(3, 1e4)]), np.array([0.2, 0.3, 0.5])
    assert oracle.error(lstsq(A.astype("f"), (A @ x).astype("f"), bounds=bounds).x, x) <= 1e-4


@pytest.mark.parametrize("weight", [1e10, 1e25])
@pytest.mark.parametrize("place", [0, 50])
def test_a_heavy_row_in_double(lstsq, weight, place):
    A, b, _ = gpukacz.problems.gaussian(101, 10, noise=0.1)
    A[place], b[place] = weight, weight
    assert_exact(lstsq(A, b).x, A, b)


@pytest.mark.parametrize("name, dtype, p", [("lstsq", "d", 1e30), ("solve", "f", 1e20)])
def test_penalty_rows(backend, name, dtype, p):
    A, b = 2 * np.eye(50) - np.eye(50, k=1) - np.eye(50, k=-1), np.full(50, 4e-4)
    A[0, 0] = A[49, 49] = b[0] = p
    b[49] = 2 * p
    A, b = A.astype(dtype), b.astype(dtype)
    assert_exact(getattr(gpukacz, name)(A, b, backend=backend, on_failure="raise").x, A, b)


@pytest.mark.parametrize(
    "s, offset, line, expected",
    [
        (np.arange(9) / 8, 60000, (20, 3), (-179980, 3)),
        (np.arange(8000), 0, (50, 1500), (50, 1500)),
    ],
    ids=["an offset axis", "a small intercept"],
)
def test_lines_in_single_precision(lstsq, s, offset, line, expected):
    A, b = np.column_stack([s**0, offset + s]), line[0] + line[1] * s
    assert np.all(np.abs(lstsq(A.astype("f"), b.astype("f")).x / expected - 1) <= 1e-3)


def in_double(A, b):
    q, r = np.linalg.qr(A.astype(float))
    return np.linalg.solve(r, q.T @ b.T).T


def assert_rows_close(x, reference, tolerance):
    distance = np.linalg.norm(x - reference, axis=1)
    assert np.all(distance <= tolerance * np.linalg.norm(reference, axis=1))


def test_a_trend_in_years(lstsq):
    t, rng = 2020 + np.arange(48) / 12, np.random.default_rng(0)
    A = np.column_stack([t**0, t, np.sin(2 * np.pi * t), np.cos(2 * np.pi * t)]).astype("f")
    b = (0.3 * (t - 2020) + A[:, 2] + rng.standard_normal((2000, 48))).astype("f")
    x = lstsq(A, b).x
    assert_rows_close(x, in_double(A, b), 1e-4)
    assert_rows_close(lstsq(A, b[7:8]).x, x[7:8], 2e-5)


def test_a_polynomial(lstsq):
    t, rng = np.linspace(0, 1, 60), np.random.default_rng(0)
    A = np.vander(t, 8).astype("f")
    b = (np.exp(t) * (1 + 0.01 * rng.standard_normal((30, 60)))).astype("f")
    assert_rows_close(lstsq(A, b).x, in_double(A, b), 1e-4)


def scipys_nnls(A, b):
    return np.array([optimize.nnls(A.astype(float), rhs, maxiter=2000)[0] for rhs in b])


def test_a_decay_spectrum(lstsq, backend):
    A, rng = (
        np.exp(-10 * np.arange(1, 33)[:, None] / np.geomspace(10, 2000, 40)),
        np.random.default_rng(0),
    )
    count = 4 if backend == "cuda" else 100
    b = 0.2 * A[:, 6] + 0.8 * A[:, 15] + 0.005 * rng.standard_normal((count, 32))
    A, b = A.astype("f"), b.astype("f")
    assert_rows_close(lstsq(A, b, bounds=(0, None)).x, scipys_nnls(A, b), 1e-4)


@pytest.mark.parametrize("dtype, tolerance", [("f", 1e-4), ("d", 1e-8)])
@pytest.mark.parametrize("name", ["jasper", "t2_slice"])
def test_measured_spectra_match_scipys_nnls(data, lstsq, backend, name, dtype, tolerance):
    stored = np.load(data / f"{name}.npz")
    if name == "jasper":
        A, b = stored["endmembers"], stored["counts"].reshape(-1, 198) / 5000
    else:
        A, b = np.exp(-7 * np.arange(1, 57)[:, None] / np.geomspace(7, 2000, 40)), stored["signal"]
    A, b = A.astype(dtype), b[:: {"cpu": 1, "cuda": 3001}.get(backend, 307)].astype(dtype)
    assert_rows_close(lstsq(A, b, bounds=(0, None)).x, scipys_nnls(A, b), tolerance)


@pytest.mark.parametrize("span", [3600, 60])
def test_epoch_seconds(lstsq, span):
    s, rng = np.linspace(0, span, 61), np.random.default_rng(0)
    b = 20 + s / span + 0.1 * rng.standard_normal((20, 61))
    slope, at_start = np.polyfit(s, b.T, 1)
    x = lstsq(np.column_stack([s**0, 1.7e9 + s]), b).x
    assert np.all(np.abs(x / np.column_stack([at_start - 1.7e9 * slope, slope]) - 1) <= 1e-9)


def test_centred_and_wide(lstsq):
    A, b, _ = gpukacz.problems.gaussian(6, 12, batch=30, dtype="f")
    A -= A.mean(axis=1, keepdims=True)
    result = lstsq(A, b)
    assert np.all(result.rank == 5)
    assert_rows_close(
        result.x, (np.linalg.pinv(A.astype(float), 1e-5) @ b[..., None])[..., 0], 1e-4
    )


@pytest.mark.parametrize(
    "name, degree, digits",
    [
        ("Norris", 1, 12),
        ("Longley", 0, 11),
        ("Filip", 10, 7),
        ("Wampler1", 5, 9.5),
        ("Wampler5", 5, 6),
    ],
)
def test_certified_digits(data, lstsq, name, degree, digits):
    path = data / f"{name}.dat"
    words = [line.split() for line in path.read_text().splitlines()[:60]]
    certified = [float(w[1]) for w in words if len(w) == 3 and w[0][0] == "B" and w[0][1].isdigit()]
    y, *columns = np.loadtxt(path, skiprows=60).T
    A = np.vander(columns[0], degree + 1, True) if degree else np.column_stack([y**0, *columns])
    assert np.all(np.abs(lstsq(A, y).x / certified - 1) <= 10.0**-digits)


@pytest.mark.parametrize("dtype", ["f", "d"])
@pytest.mark.parametrize("h", [1e-8, 1e-6])
def test_stiff_chemistry(data, backend, h, dtype):
    stored, some = np.load(data / "gri30.npz"), slice(None, None, 12 if backend == "cuda" else 1)
    A, b = (np.eye(54) - h * stored["J"][some]).astype(dtype), (h * stored["f"][some]).astype(dtype)
    result = gpukacz.solve(A, b, backend=backend, on_failure="ignore")
    assert_rows_close(result.x, np.linalg.solve(A.astype(float), b[..., None])[..., 0], 1e-6)
    # In single precision, even the rounded solution can miss the tolerance on the residual.
    assert np.all(result.converged | ((result.status == Status.STALLED) & (dtype == "f")))


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0, None)])
def test_bounds_that_bind_nothing(lstsq, bounds):
    assert oracle.error(lstsq([[1, 2]], [5], bounds=bounds).x, np.array([1, 2])) <= 1e-9
    assert oracle.error(lstsq([[1, 2]] * 2, [4, 6], bounds=bounds).x, np.array([1, 2])) <= 1e-9


def test_unscaled_columns_take_a_few_passes(lstsq):
    A, b = (
        np.vander(np.arange(1990.0, 2025), 3),
        np.random.default_rng(0).standard_normal((200, 35)),
    )
    result = lstsq(A, b)
    assert result.sweeps.max() <= 8 and not result.steps.any()
    for x, rhs in zip(result.x[::20], b[::20], strict=True):
        assert_exact(x, A, rhs)


@pytest.mark.parametrize("dtype, scales", [("f", (1, 40, 5e4)), ("d", (1e-5, 1, 1e5))])
def test_the_gradient_with_unscaled_columns(cpu, dtype, scales):
    rng = np.random.default_rng(0)
    A = (np.column_stack([np.ones(50), 1 + 0.3 * rng.standard_normal((50, 2))]) * scales).astype(
        dtype
    )
    given = [
        torch.tensor(v, requires_grad=True) for v in (A, rng.standard_normal(50).astype(dtype))
    ]
    wide = [v.detach().double().requires_grad_() for v in given]
    gpukacz.lstsq(*given).x.sum().backward()
    q, r = torch.linalg.qr(wide[0])
    torch.linalg.solve_triangular(r, q.T @ wide[1][:, None], upper=True).sum().backward()
    for own, reference in zip(given, wide, strict=True):
        distance = (own.grad - reference.grad).norm(dim=0) / reference.grad.norm(dim=0)
        assert torch.all(distance <= (1e-3 if dtype == "f" else 1e-8))
