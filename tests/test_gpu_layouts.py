"""The GPU's layouts for fits and for groups of sweeps, at their borders, and what the host does."""

import sys
import time

import numpy as np
import oracle
import pytest
from emulator import strict_cupy
from emulator.kernel import RawKernel
from scipy import optimize, sparse

from gpukacz import RK, BatchedCSR, Discrepancy, RankWarning, lstsq, prepare, problems, solve
from gpukacz._backends.native import cuda
from gpukacz._fitting import gradients
from gpukacz._problem.call import Arrays, Settings

AT_IMPORT = np.random.default_rng(0)
slow = pytest.mark.slow


def system(m, n, dtype, shared=False, chains=37):
    A, b, _ = problems.gaussian(m, n, batch=chains, dtype=dtype, noise=0.3)
    return A[0] if shared else A, b


def agrees(A, b, tolerance=None, **options):
    result, expected = (lstsq(A, b, backend=name, **options) for name in ("cuda", "numpy"))
    tolerance = tolerance or (1e-4 if b.dtype.char in "fF" else 1e-9)
    assert result.converged.all() and np.allclose(result.residual, expected.residual, 1e-5, 0)
    for name in "x", "stderr":
        own, other = getattr(result, name), getattr(expected, name)
        if other is not None:
            assert (
                np.abs(own - other).max(axis=-1) <= tolerance * np.abs(other).max(axis=-1)
            ).all()
    return result


@pytest.mark.parametrize(
    "n, dtype, shared, layout",
    [
        (9, "f", False, "lanes4x9"),
        (4, "d", True, "targets4"),
        pytest.param(8, "f", False, "thread8", marks=slow),
        pytest.param(16, "d", False, "lanes16x16", marks=slow),
        pytest.param(17, "d", False, "chip", marks=slow),
        pytest.param(11, "F", False, "lanes16x11", marks=slow),
        pytest.param(28, "f", True, "targets28", marks=slow),
        pytest.param(29, "f", True, "chip", marks=slow),
        pytest.param(80, "f", False, "chip", marks=slow),
    ],
)
def test_plain_fits(emulated, ran, stages, n, dtype, shared, layout):
    agrees(*system(3 * n + 38, n, dtype, shared, 37 if n < 40 else 2))
    assert stages[0] == "gram" and {"gram", layout} <= ran and "block" not in ran


@pytest.mark.parametrize("n, layout", [(4, "thread4"), (12, "lanes8x12"), (20, "chip")])
@pytest.mark.parametrize("shared", [False, True])
def test_gaps_and_a_penalty_are_read_as_given(rng, emulated, ran, n, layout, shared):
    A, b = system(53, n, "f", shared)
    b[rng.random(b.shape) < 0.1] = np.nan
    options = dict(nan_policy="omit", penalty=np.diff(np.eye(n), axis=0), damp=rng.random(37) + 1)
    assert (agrees(A, b, **options).sweeps <= 3).all()
    agrees(A, b, weights=rng.random(b.shape), **options)
    agrees(A, b, nan_policy="omit", uncertainty="stderr")
    assert ran == {"any_gram", layout}


def test_one_sparse_matrix_has_a_factor_for_each_warp(rng, emulated, ran):
    A, b = system(70, 12, "f", True)
    agrees(sparse.csr_array(A * (rng.random(A.shape) < 0.3)), b, uncertainty="stderr")
    assert ran == {"any_gram", "targets12"}


@pytest.mark.parametrize("n, dtype", [(4, "f"), pytest.param(13, "d", marks=slow)])
@pytest.mark.parametrize("shared", [False, True])
def test_the_gram_route_finds_which_bounds_hold(rng, emulated, ran, stages, n, dtype, shared):
    A, b = system(45, n, dtype, shared)
    b[0] = -np.broadcast_to(A, (37, 45, n))[0] @ np.ones(n)  # every unknown is at its bound
    lo, hi = np.zeros(n), np.where(np.arange(n) % 2, 0.4, np.inf)
    result = lstsq(A, b, bounds=(lo, hi), backend="cuda")
    assert stages == ["gram"] and "bounded_gram" in ran and result.converged.all()
    for a, rhs, x in zip(np.broadcast_to(A, (37, 45, n)), b, result.x, strict=True):
        exact = optimize.lsq_linear(a.astype(float), rhs, (lo, hi), "bvls", tol=1e-14).x
        assert np.abs(x - exact).max() <= oracle.PROMISED[dtype] * np.abs(exact).max() + 1e-15
    agrees(A, b, bounds=(0, None), equality=(np.ones(n), 1), weights=rng.random(b.shape))
    agrees(A, b[1:2], bounds=(-0.2, 0.3), penalty=np.diff(np.eye(n), axis=0), damp=2)


def test_bounds_on_one_wider_matrix_have_a_warp_each(rng, emulated, ran):
    A, b = system(40, 20, "f", True, 21)
    agrees(A, b, bounds=(0, None))
    agrees(A, b, bounds=(0, None), equality=(np.ones(20), 1), weights=rng.random(40), damp=0.5)
    assert ran == {"bounded", "warps"}


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": (0, None)},
        {"bounds": (-AT_IMPORT.random(300), 0.1)},
        {"damp": np.arange(1.0, 12), "bounds": (0, None)},
    ],
)
@pytest.mark.parametrize(
    "form, dtype, layout", [(np.asarray, "F", "group"), (sparse.csr_array, "f", "csr_group")]
)
def test_groups_of_sweeps(emulated, ran, options, form, dtype, layout):
    A, b = system(20, 300, dtype, True, 11)
    options = dict(method=RK("uniform"), rtol=0, max_sweeps=2, **options)
    x, expected = (solve(form(A), b, backend=name, **options).x for name in ("cuda", "numpy"))
    assert layout in ran and np.abs(x - expected).max() < 1e-4 * np.abs(expected).max()


@pytest.fixture
def traffic(emulated, monkeypatch):
    """The launches of our kernels, and the sizes of what is read from the device and sent to it."""
    seen = dict(launches=[], read=[], sent=[])

    def watch(owner, name, kind, size):
        real = getattr(owner, name)
        monkeypatch.setattr(
            owner, name, lambda *v, **k: seen[kind].append(size(*v)) or real(*v, **k)
        )

    watch(RawKernel, "__call__", "launches", lambda *_: 1)
    watch(strict_cupy.ndarray, "get", "read", lambda v: v.size * v.itemsize)
    watch(emulated, "asarray", "sent", lambda v: v.nbytes if isinstance(v, np.ndarray) else 0)

    def of_second(call):
        call()
        for values in seen.values():
            values.clear()
        return call(), {kind: sum(values) for kind, values in seen.items()}

    return of_second


@pytest.mark.parametrize(
    "options",
    [
        {"nan_policy": "omit"},
        {"bounds": (0, None), "equality": (np.ones(4), 1)},
        {"penalty": np.diff(np.eye(4), axis=0), "damp": 1},
    ],
)
def test_a_fit_with_options_is_one_launch_that_returns_only_counts(emulated, traffic, options):
    A, b = map(emulated.asarray, system(30, 4, "f", True, 200))
    result, seen = traffic(lambda: lstsq(A, b, **options))
    assert result.converged.all() and seen["launches"] == 1 and seen["read"] < 128


@pytest.mark.parametrize("is_gcv", [False, True])
@pytest.mark.parametrize("m, n", [(300, 4), (3, 4)])
def test_b_stays_on_the_device_while_a_damping_is_chosen(emulated, traffic, is_gcv, m, n):
    A, b = system(m, n, "d", chains=8)
    options = dict(
        damp="gcv" if is_gcv else Discrepancy(0.7 * np.linalg.norm(b, axis=1)), on_failure="ignore"
    )
    on_device = emulated.asarray(A), emulated.asarray(b)
    result, seen = traffic(lambda: lstsq(*on_device, **options))
    assert seen["read"] < 8 * 8 * (n * n + 12) + 512
    assert np.abs(result.x.get() - lstsq(A, b, backend="numpy", **options).x).max() < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("is_sparse", [False, True])
def test_b_stays_on_the_device_for_a_derivative(rng, emulated, traffic, is_sparse):
    A, b = system(400, 4, "d", True, 30)
    A[:, 1:] *= rng.random((400, 3)) < 0.1
    csr, g, wanted = sparse.csr_array(A), rng.standard_normal((30, 4)), {"a", "b", "damp", "lo"}
    settings = Settings(None, True, backend="cuda")
    options = dict(damp=np.array(2.0), lo=np.zeros(4), penalty=np.diff(np.eye(4), axis=0))
    fit = lstsq(A, b, damp=2, bounds=(0, None), penalty=options["penalty"], backend="numpy")

    def derivatives(move, settings):
        a = BatchedCSR(move(csr.data), csr.indices, csr.indptr, A.shape) if is_sparse else move(A)
        given = Arrays(a, move(b), **options)
        found = gradients.Solution(*map(move, (fit.x, fit.status, fit.rank, fit.condition)))
        forward = gradients.tangent(given, settings, found, given, {"b"})
        return gradients.gradients(given, settings, found, move(g), wanted) | {"forward": forward}

    expected = derivatives(np.asarray, settings._replace(backend="numpy"))
    found, seen = traffic(lambda: derivatives(emulated.asarray, settings))
    assert is_sparse or seen["read"] < b.nbytes / 4  # a sparse pattern is checked on the host
    for name, value in expected.items():
        assert np.abs(found[name].get() - value).max() <= 1e-9 * np.abs(value).max()


def test_a_prepared_pattern_crosses_once(rng, emulated, traffic):
    A, b = system(300, 12, "f", True)
    csr = sparse.csr_array(A * (rng.random(A.shape) < 0.5))
    parts = map(emulated.asarray, (csr.data, csr.indices, csr.indptr))
    prepared, b = prepare(BatchedCSR(*parts, A.shape)), emulated.asarray(b)
    for call in (
        lambda: lstsq(prepared, b),
        lambda: solve(prepared, b, method="rk", rtol=0, max_sweeps=1),
    ):
        seen = traffic(call)[1]
        assert seen["read"] + seen["sent"] < 512


def test_lost_rank_is_counted_on_the_device(emulated):
    A, b = system(20, 4, "d", chains=3)
    A[1, :, 3] = A[1, :, 0]
    with pytest.warns(RankWarning, match="1 of 3"):
        lstsq(emulated.asarray(A), emulated.asarray(b))


@pytest.mark.parametrize("is_terminal", [False, True])
def test_a_long_compilation_says_so_on_a_terminal(emulated, monkeypatch, capsys, is_terminal):
    monkeypatch.setattr(cuda, "NOTICE_SECONDS", 0)
    monkeypatch.setattr(RawKernel, "compile", lambda _: time.sleep(0.2))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    lstsq(*system(20, 4, "d", chains=3), backend="cuda")
    assert ("compiling" in capsys.readouterr().err) == is_terminal
