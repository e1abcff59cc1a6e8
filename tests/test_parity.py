"""Every backend follows the NumPy reference iterate for iterate."""

import numpy as np
import pytest
from emulator.kernel import EmulationError
from scipy import sparse

import gpukacz
from gpukacz import APK, RK, SAGRK, Status, lstsq, problems, solve
from gpukacz._backends import cpu as cpu_backend
from gpukacz._backends import cuda, launches
from gpukacz._methods import BY_NAME


def agree(backend, A, b, run=solve, tolerance=1e-9, **options):
    expected = run(A, b, backend="numpy", rtol=0, **options)
    result = run(A, b, backend=backend, rtol=0, **options)
    assert np.abs(result.x - expected.x).max() <= tolerance * np.abs(expected.x).max()
    assert np.all(np.abs(result.residual - expected.residual) <= tolerance)
    assert np.array_equal(result.steps, expected.steps)
    return result


@pytest.fixture
def split(monkeypatch):
    """Ends a launch after every request. Gives the options for that, and the launches seen."""
    seen = []
    monkeypatch.setattr(launches, "next_budget", lambda *_: 1)
    return {"callback": seen.append}, seen


@pytest.mark.parametrize("method", BY_NAME)
@pytest.mark.parametrize("form", ["dense", "complex-sparse"])
def test_methods_through_refit_switch_and_launches(backend, method, form, split):
    A, b, _ = problems.power_law(40, 33, 1.0, dtype="d" if form == "dense" else "D")
    if form != "dense":
        A = sparse.csr_array(A * (np.random.default_rng(0).random(A.shape) < 0.5))
        b = A @ np.ones(33)
    options = {"method": method, "max_sweeps": 18, "seed": [3, 4]}
    whole = agree(backend, A, b, **options)
    assert np.array_equal(solve(A, b, backend=backend, rtol=0, **options, **split[0]).x, whole.x)
    assert len(split[1]) >= 18


@pytest.mark.parametrize("method", BY_NAME)
def test_methods_in_single_precision_complex(backend, method):
    A, b, x = problems.gaussian(60, 9, batch=2, dtype="F")
    assert agree(backend, A, b, solve, 1e-4, method=method, max_sweeps=2).x.dtype == "F"
    assert np.abs(solve(A, b, method=method, backend=backend).x - x).max() < 1e-3


def test_apk_through_several_refits(backend):
    agree(backend, *problems.power_law(40, 33, 1.0)[:2], method=APK(interval=1), max_sweeps=10)


@pytest.mark.parametrize("n", [1, 31, 33, 255, 257, 1025])
@pytest.mark.parametrize("method", ["gk", "sag-rk2"])
def test_sizes(backend, method, n):
    A, b, _ = problems.gaussian(21, n, batch=2)
    agree(backend, A, b, method=method, max_sweeps=3)


@pytest.mark.parametrize("order", ["weighted", "uniform", "shuffle", "cyclic"])
def test_orders_with_bounds(backend, order):
    A, b, _ = problems.gaussian(37, 20, batch=2)
    result = agree(backend, A, b, method=RK(order, 0.8), bounds=(-0.5, None), max_sweeps=3)
    assert result.x.min() == -0.5


@pytest.mark.parametrize("options", [{}, {"damp": [0.5, 2]}, {"bounds": (-0.3, 0.4)}])
def test_lstsq(backend, options):
    A, b, _ = problems.gaussian(150, 20, batch=2, noise=0.1)
    agree(backend, A, b, lstsq, max_sweeps=5, **options)


@pytest.mark.parametrize("run", [solve, lstsq])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("dtype, tolerance", [("f", 1e-3), ("d", 1e-9), ("D", 1e-9)])
def test_many_right_hand_sides(cpu, run, form, dtype, tolerance):
    A = problems.gaussian(45, 37, dtype=dtype).A
    b = problems.gaussian(43, 37, seed=1, dtype=dtype).A @ A.T
    one, two = (agree(cpu, form(A), b, run, tolerance, max_sweeps=4, threads=t) for t in (1, 2))
    assert np.array_equal(one.x, two.x)


@pytest.mark.parametrize("dtype, tolerance", [("f", 1e-3), ("d", 1e-9)])
@pytest.mark.parametrize("m, n", [(16, 4), (70, 33), (20, 50), (200, 16)])
def test_stacked_systems(cpu, dtype, tolerance, m, n):
    A, b, x = problems.power_law(m, n, 0.7, batch=37, dtype=dtype)
    A[5] *= 1e-20
    agree(cpu, A[:, ::-1], b[:, ::-1], solve, tolerance, max_sweeps=2.3, x0=x[0])
    stacked, alone = (solve(A, b, backend=cpu, history=curves) for curves in (False, True))
    assert np.all(stacked.converged)
    assert np.mean(stacked.steps == alone.steps) > 0.8


@pytest.mark.parametrize("dtype, tolerance", [("f", 1e-3), ("d", 1e-9)])
@pytest.mark.parametrize("damp", [0, np.linspace(1, 0, 37)], ids=["plain", "damped"])
@pytest.mark.parametrize("m, n", [(16, 4), (70, 33), (200, 16)])
def test_stacked_fits(cpu, dtype, tolerance, damp, m, n):
    A, b, x = problems.gaussian(m, n, batch=37, dtype=dtype, noise=0.01)
    A[-1], b[-1] = 1e-20 * A[-1], 1e-20 * b[-1]
    A[7, :, 1] = A[7, :, 0]
    agree(cpu, A, b, lstsq, tolerance, damp=damp, max_sweeps=3, x0=x[0])
    stacked, alone = (lstsq(A, b, damp=damp, backend=cpu, history=h) for h in (False, True))
    assert np.all(stacked.converged)
    assert abs(stacked.steps.sum() / alone.steps.sum() - 1) < 0.2  # rounding moves the stops
    tall = np.hstack([A, np.broadcast_to(damp, 37)[:, None, None] * np.eye(n)])
    exact = (np.linalg.pinv(tall, 1e-12)[..., :m] @ b[..., None])[..., 0]
    assert np.abs(stacked.x - exact).max() <= tolerance


@pytest.mark.parametrize("max_sweeps", [4, 9.5, 13, None])
def test_a_stack_of_fits_keeps_hard_and_broken_ones_apart(cpu, max_sweeps):
    A, b, _ = problems.gaussian(60, 12, batch=40, noise=0.1)
    options = {"backend": cpu, "max_sweeps": max_sweeps, "on_failure": "ignore"}
    clean = lstsq(A, b, **options)
    A[3, 7, 2], A[9], A[20] = np.nan, problems.power_law(60, 12, 5.0).A, 0
    result = lstsq(A, b, **options)
    assert np.array_equal(np.delete(result.x, [3, 9, 20], 0), np.delete(clean.x, [3, 9, 20], 0))
    assert np.array_equal(clean.status, lstsq(A[:1], b[:1], **options).status.repeat(40))
    assert result.status[3] == Status.NONFINITE_INPUT
    if max_sweeps is None:
        assert np.allclose(result.x[9], np.linalg.lstsq(A[9], b[9], rcond=None)[0], 1e-7)


def test_a_stack_hands_over_its_hard_systems_and_keeps_the_rest_apart(cpu):
    A, b, _ = problems.gaussian(60, 12, batch=40, dtype="f")
    clean = solve(A, b, backend=cpu)
    A[3, 7, 2], b[9, 0], b[20, 5] = np.nan, np.inf, b[20, 5] + 1
    result = solve(A, b, backend=cpu, on_failure="ignore")
    assert result.status[[3, 9, 20]].tolist() == [Status.NONFINITE_INPUT] * 2 + [Status.STALLED]
    assert np.array_equal(np.delete(result.x, [3, 9, 20], 0), np.delete(clean.x, [3, 9, 20], 0))


@pytest.mark.parametrize("form", ["own", "shared", "sparse"])
def test_gk_turns_careful(backend, form, split):
    """Otherwise single precision stalls on most of these."""
    chains = 19 if backend == "cpu" else 3
    A = problems.power_law(20, 20, 2.6, batch=chains, dtype="f").A
    A = {"own": A, "shared": A[0], "sparse": sparse.csr_array(A[0])}[form]
    x = problems.gaussian(chains, 20, dtype="f").A
    b = (A @ x[..., None])[..., 0] if A.ndim == 3 else (A @ x.T).T
    options = {"backend": backend, "rtol": 3e-7, "on_failure": "raise"}
    result = solve(A, b, **options)
    assert np.abs(result.x - x).max() < 2e-3
    assert np.array_equal(solve(A, b, **options, **split[0]).x, result.x)
    solve(A, b, check_every=0.7, history=True, **options)  # checks in mid-segment


def test_rows_are_realigned_in_a_long_run(cpu):
    agree(cpu, *problems.gaussian(90, 67, batch=3)[:2], max_sweeps=12)


@pytest.mark.parametrize("method", ["gk", "sag-rk2", APK(interval=1)])
def test_state_in_global_memory(emulated, monkeypatch, method):
    monkeypatch.setattr(emulated, "shared_bytes", 2048)
    agree("cuda", *problems.gaussian(21, 33, batch=3)[:2], method=method, max_sweeps=4)


def test_a_callback_stops_the_run(backend):
    A, b, _ = problems.power_law(60, 60, 2.0, batch=3)
    result = solve(A, b, seed=[1, 2, 3], backend=backend, callback=bool, on_failure="ignore")
    assert np.all(result.status == Status.STOPPED)
    true = np.linalg.norm(b - (A @ result.x[..., None])[..., 0], axis=1) / np.linalg.norm(b, axis=1)
    assert np.all(np.abs(result.residual - true) <= 1e-12)


@pytest.mark.parametrize(
    "right, wrong",
    [
        ("__syncthreads();  // all have been read", ""),
        ("anew(Group::rank()); j < length;", "anew(Group::rank()); j < length - 1;"),
    ],
)
def test_a_broken_kernel_is_caught(emulated, monkeypatch, right, wrong):
    intact = cuda.source
    monkeypatch.setattr(cuda, "source", lambda variant: intact(variant).replace(right, wrong))
    with pytest.raises(AssertionError):
        agree("cuda", *problems.gaussian(21, 257)[:2], method="rk", max_sweeps=2)


def test_a_wrong_argument_type_is_caught(emulated, monkeypatch):
    monkeypatch.setattr(cuda, "_PARAMS", np.dtype(np.uint64))
    with pytest.raises(EmulationError):
        gpukacz.solve([[1.0]], [1.0], backend="cuda")


@pytest.mark.parametrize("simd", ["baseline", "avx2", "avx512"])
@pytest.mark.parametrize("dtype, tolerance", [("f", 1e-3), ("d", 1e-9), ("F", 1e-3), ("D", 1e-9)])
def test_every_instruction_set(cpu, monkeypatch, simd, dtype, tolerance):
    if simd not in cpu_backend._extension().instruction_sets():
        pytest.skip(f"this processor has no {simd}")
    monkeypatch.setattr(cpu_backend, "instruction_set", lambda: simd)
    A, b, _ = problems.gaussian(45, 37, batch=19, dtype=dtype)
    for matrix in (A, A[0], sparse.csr_array(A[0])):
        for method in ("gk", RK("shuffle")):
            agree(cpu, matrix, b, solve, tolerance, method=method, max_sweeps=2)
        agree(cpu, matrix, b, lstsq, tolerance, max_sweeps=2)
    agree(cpu, A, b, solve, tolerance, method=SAGRK(relaxed=True), max_sweeps=1)
    A, b, _ = problems.gaussian(131, 77, dtype=dtype)  # long rows and columns, odd in number
    agree(cpu, A, b, solve, tolerance, method=RK("shuffle", 1.3), max_sweeps=2)
    bounds = (-0.3, 0.4) if dtype.islower() else None
    agree(cpu, A, b, lstsq, tolerance, damp=0.5, bounds=bounds, max_sweeps=3)


def test_checks_and_curves_follow_check_every(backend):
    A, b, _ = problems.gaussian(40, 20, batch=2)
    result = solve(A, b, method="rk", check_every=10, history=True, backend=backend)
    assert np.all(result.converged) and np.all(result.sweeps % 10 == 0)
    assert result.history.sweeps[0, :3].tolist() == [0, 10, 20]
    assert np.array_equal(result.history.residual[:, -1], result.residual)
