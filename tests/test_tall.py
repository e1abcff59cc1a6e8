"""What `auto` does with tall systems that have no noise."""

import numpy as np
import pytest
from oracle import true_residual

from gpukacz import Status, _engine, _plan, problems, solve
from gpukacz._backends.array.order import SHUFFLE, draw
from gpukacz._outputs import Outputs


def product(A, x):
    return (A @ x[..., None])[..., 0]


@pytest.fixture
def from_zero(monkeypatch):
    """Makes small systems begin with sweeps, and without a fit to a sample."""
    for name, value in ("SAMPLED_ROWS", 100), ("PASS_COST", 1000), ("GPU_STEP_COST", 100):
        monkeypatch.setattr(_plan, name, value)


@pytest.fixture
def sample_passes(monkeypatch):
    """The passes that each fit to a sample took. The check is left to the sweeps."""
    monkeypatch.setattr(_plan, "checks_with_start", lambda *_: False)
    seen, fit = [], _engine._fit_to_sample

    def watched(job, step, backend, out):
        fit(job, step, backend, out)
        seen.extend(out.arrays["sweeps"].tolist())

    monkeypatch.setattr(_engine, "_fit_to_sample", watched)
    return seen


@pytest.mark.parametrize("n", [6, 40])
@pytest.mark.parametrize(
    "dtype, weakest, rtol, is_refined",
    [
        ("f", 1, None, False),
        ("f", 1, 3e-7, True),
        ("d", 1e-2, None, False),
        ("d", 1e-5, None, True),
    ],
)
def test_a_start_is_refined_only_where_needed(
    backend, sample_passes, n, dtype, weakest, rtol, is_refined
):
    A, _, x = problems.gaussian(2000, n, batch=3, dtype=dtype)
    A = A * np.geomspace(1, weakest, n, dtype=dtype) @ np.linalg.qr(A[0, :n])[0]
    result = solve(A, product(A, x), rtol=rtol, backend=backend, on_failure="raise")
    assert [passes > 1 for passes in sample_passes] == [is_refined] * 3
    assert np.all(result.steps == 0) or rtol
    errors = np.linalg.norm(result.x - x, axis=1) / np.linalg.norm(x, axis=1)
    assert np.all(errors <= (5e-5 if dtype == "f" else 5e-10))


@pytest.mark.parametrize("n", [6, 40])
def test_a_sample_that_misleads_costs_only_time(backend, n):
    A, _, x = problems.gaussian(2000, n, batch=6, dtype="f")
    A[1, 1:, 0] = 0  # no sampled row holds this unknown
    x[2] = 0
    b = product(A, x)
    b[3, 0] += 10
    A[4, 1, 1], b[5, 1] = np.nan, np.inf
    result = solve(A, b, backend=backend, on_failure="ignore")
    assert result.status.tolist() == [0, 0, 0, Status.STALLED] + [Status.NONFINITE_INPUT] * 2
    assert result.steps[0] == 0 and np.abs(result.x[[0, 2]] - x[[0, 2]]).max() < 1e-4
    assert np.abs(result.x[1] - x[1]).max() < 1e-2


@pytest.mark.parametrize("dtype", "fdFD")
@pytest.mark.parametrize("m, n", [(499, 5), (1000, 32), (701, 35)])
def test_the_cpu_checks_a_start_in_the_same_kernel(cpu, ran, dtype, m, n):
    A, b, x = problems.gaussian(m, n + 3, batch=37, dtype=dtype)
    A, x = A[::-1, :, :n], x[:, :n]
    b = product(A, x)
    one, two = (solve(A, b, backend=cpu, threads=threads) for threads in (1, 2))
    assert ran == {"gram_in_lanes" if n <= 32 else "gram"}
    assert one.method == "gk" and np.all(one.converged) and np.array_equal(one.x, two.x)
    assert np.all(one.rank == -1) and np.all(one.sweeps == 0)
    assert np.abs(one.x - x).max() < (1e-4 if dtype in "fF" else 1e-12)
    true = true_residual(A, b, one.x)
    assert np.all(np.abs(one.residual - true) <= 1e-2 * true)


@pytest.mark.parametrize("order", "CF")
def test_a_sample_without_full_rank_leaves_the_least_norm(backend, monkeypatch, order):
    empty = Outputs.empty

    def poisoned(*args):
        out = empty(*args)
        out.arrays["x"][...] = 7
        return out

    monkeypatch.setattr(Outputs, "empty", poisoned)
    monkeypatch.setattr("gpukacz._backends.native.cpu.COPY_BYTES", 1)  # F then comes in chunks
    A, _, x = problems.gaussian(600, 4, batch=20 if backend == "cpu" else 4)
    A[::2, :, 0], x[::2, 0] = 0, 0
    result = solve(np.asarray(A, order=order), product(A, x), backend=backend, on_failure="raise")
    assert np.abs(result.x - x).max() < 1e-6


def test_a_start_does_not_depend_on_its_neighbours(backend):
    A, _, x = problems.gaussian(2000, 24, batch=4, dtype="f")
    alone = solve(A, product(A, x), backend=backend)
    A[0, :, 0] = A[0, :, 1] + 0.02 * A[0, :, 0]  # this one must be refined
    result = solve(A, product(A, x), backend=backend)
    assert np.all(result.steps == 0) and np.array_equal(result.x[1:], alone.x[1:])


def test_each_start_has_its_own_tolerance(cpu):
    A, b, _ = problems.gaussian(2000, 6, batch=20, noise=1e-3)
    atol = np.linalg.norm(b, axis=1) * np.tile([1, 1e-4], 10)
    result = solve(A, b, atol=atol, backend=cpu, on_failure="ignore")
    assert result.converged.tolist() == [True, False] * 10


def test_a_callback_stops_the_starts(cpu):
    A, b, _ = problems.gaussian(500, 6, batch=2000)
    result = solve(A, b, backend=cpu, callback=bool, on_failure="ignore")
    stopped = result.status == Status.STOPPED
    assert np.all(stopped | result.converged) and 0.5 < stopped.mean() < 1
    assert np.all(result.x[stopped] == 0) and np.all(np.abs(result.residual[stopped] - 1) < 1e-12)


def test_each_row_comes_back_three_times():
    rows = draw(np, SHUFFLE, 1000, np.zeros(1, np.uint64), 0, range(1000), lag=10)[:, 0]
    assert len(set(rows)) == 250 + 3 * 10
    assert np.flatnonzero(rows == rows[0]).tolist() == [0, 41, 82, 123]


def test_only_a_large_tall_matrix_has_its_rows_revisited(cpu):
    A, b, x = problems.gaussian(6000, 256, dtype="f")
    revisited, plain = solve(A, b, backend=cpu), solve(A, b, method="gk", backend=cpu)
    assert revisited.converged and np.linalg.norm(revisited.x - x) < 2e-5 * np.linalg.norm(x)
    assert not np.array_equal(revisited.x, plain.x) and revisited.steps < 1.2 * plain.steps
    named = (solve(A, b, method=m, max_sweeps=5, backend=cpu).x for m in ("auto", "gk"))
    assert np.array_equal(*named)


def test_backends_revisit_the_same_rows(compiled, from_zero, monkeypatch):
    A, b, _ = problems.gaussian(701, 12, batch=2)
    plain = solve(A, b, backend=compiled)
    monkeypatch.setattr(_plan, "_revisit_lag", lambda *_: 9)
    expected, result = (solve(A, b, backend=name) for name in ("numpy", compiled))
    assert np.all(result.rank == -1) and np.array_equal(result.steps, expected.steps)
    assert np.abs(result.x - expected.x).max() < 1e-12 < np.abs(result.x - plain.x).max() < 1e-6


def test_auto_soon_leaves_sweeps_that_will_not_arrive(backend, from_zero):
    A, _, x = problems.gaussian(640, 32, batch=2)
    A[1] = A[1] * np.geomspace(1, 1e-3, 32) @ np.linalg.qr(A[0, :32])[0]
    result = solve(A, product(A, x), backend=backend, on_failure="raise")
    assert result.method == "gk" and result.rank.tolist() == [-1, 32]
    assert result.steps[1] < result.steps[0] and np.abs(result.x - x).max() < 1e-5
