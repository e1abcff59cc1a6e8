"""What `auto` does with tall systems that have no noise."""

import numpy as np
import pytest
from oracle import true_residual

from gpukacz import Status, _engine, problems, solve
from gpukacz._backends.native import cpu as cpu_backend
from gpukacz._outputs import Outputs
from gpukacz._stage import HANDED_ON


def product(A, x):
    return (A @ x[..., None])[..., 0]


@pytest.fixture
def from_zero(force):
    """Makes small systems begin with sweeps, and without a fit to a sample."""
    force(iteration_first=True, sample=False)


@pytest.fixture
def starts(monkeypatch, force):
    """The kernel and the outputs of each stage that ran on a sample. The sweeps do the check."""
    force(checked_start=False)
    seen, run = [], _engine._Run.one

    def watched(self, problem, stage, chosen):
        run(self, problem, stage, chosen)
        if stage.is_start:
            name = stage.recipe.kernel + " in double" * stage.in_double
            seen.append((name, {key: value.copy() for key, value in self.out.arrays.items()}))

    monkeypatch.setattr(_engine._Run, "one", watched)
    return seen


@pytest.fixture
def cycling(force):
    """Makes small systems start with `gk` on every eighth row, on any backend."""
    force(iteration_first=True, swept_step=8, swept_sweeps=200)


def errors(result, x):
    return np.linalg.norm(result.x - x, axis=-1) / np.linalg.norm(x, axis=-1)


def weakened(A, weakest):
    """A with a condition number of about 1 / weakest, which no scaling of its columns removes."""
    n = A.shape[-1]
    rotation = np.linalg.qr(A.reshape(-1, n)[:n])[0]
    return A * np.geomspace(1, weakest, n, dtype=A.real.dtype) @ rotation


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
def test_a_start_is_refined_only_where_needed(backend, starts, n, dtype, weakest, rtol, is_refined):
    A, _, x = problems.gaussian(2000, n, batch=3, dtype=dtype)
    A = weakened(A, weakest)
    result = solve(A, product(A, x), rtol=rtol, backend=backend, on_failure="raise")
    assert [(name, (out["sweeps"] > 1).tolist()) for name, out in starts] == [
        ("gram", [is_refined] * 3)
    ]
    assert np.all(result.steps == 0) or rtol
    assert np.all(errors(result, x) <= (5e-5 if dtype == "f" else 5e-10))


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
    assert one.method == "direct" and np.all(one.converged) and np.array_equal(one.x, two.x)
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


@pytest.mark.parametrize("n", [12, 40])
def test_a_sample_too_hard_for_single_precision_is_fitted_in_double(backend, n):
    A, _, x = problems.gaussian(2000, n, batch=3, dtype="f")
    A[1] = weakened(A[1], 3e-4)
    b = product(A, x)
    result = solve(A, b, backend=backend, on_failure="raise")
    assert np.all(result.steps == 0) and np.all(result.rank == -1) and np.all(result.sweeps == 0)
    assert np.all(errors(result, x) < [1e-5, 3e-4, 1e-5])
    assert np.allclose(result.residual, true_residual(A, b, result.x), rtol=1e-2, atol=0)


def test_the_fit_in_double_takes_no_rounding_for_a_direction(backend):
    A, _, x = problems.gaussian(2000, 12, batch=3, dtype="f")
    A[..., 0], x[:, 0] = A[..., 1] + A[..., 2], x[:, 1] + x[:, 2]  # so x has the least norm
    assert np.all(errors(solve(A, product(A, x), backend=backend, on_failure="raise"), x) < 1e-4)


@pytest.mark.parametrize("dtype, m, n", [("f", 6000, 256), ("d", 2500, 163), ("F", 2000, 161)])
def test_many_columns_start_with_sweeps_on_a_sample(cpu, ran, starts, dtype, m, n):
    A, b, x = problems.gaussian(m, n, batch=3, dtype=dtype)
    one, two = (solve(A, b, backend=cpu, threads=threads) for threads in (1, 2))
    assert [name for name, _ in starts] == ["gk", "gk"] and ("blocked" in ran) == (dtype != "F")
    assert np.all(one.converged) and np.all(errors(one, x) < (2e-7 if dtype == "d" else 2e-5))
    assert np.allclose(one.residual, true_residual(A, b, one.x), rtol=1e-6, atol=0)
    assert np.array_equal(one.x, two.x)
    # The first check passed, and the start's steps are counted.
    assert np.array_equal(one.steps, starts[0][1]["steps"]) and np.all(one.steps > 10 * n)
    assert np.allclose(one.sweeps, one.steps / m)


def test_a_call_that_is_watched_or_has_an_atol_does_not_sweep_a_sample(cpu, starts):
    A, b, _ = problems.gaussian(6000, 256, dtype="f")
    named = (solve(A, b, method=m, max_sweeps=5, backend=cpu).x for m in ("auto", "gk"))
    assert np.array_equal(*named) and solve(A, b, atol=0.1, backend=cpu).converged
    assert "gk" not in dict(starts)


@pytest.mark.parametrize("m, n", [(701, 37), (1024, 64), (520, 33)])
def test_backends_sweep_a_sample_alike(compiled, cycling, starts, m, n):
    A, _, x = problems.gaussian(m, n, batch=3)
    A[1, 4::24] = 0
    A[2] *= np.geomspace(1e-3, 1e3, m)[:, None]
    for name in "numpy", compiled:
        solve(A, product(A, x), rtol=1e-3, backend=name, seed=[5, 6, 7], on_failure="raise")
    expected, found = (out for name, out in starts if name == "gk")
    assert np.array_equal(found["steps"], expected["steps"]) and np.all(found["steps"] > m / 4)
    assert np.array_equal(found["status"], expected["status"]) and found["status"][0] == 0
    assert np.abs(found["x"] - expected["x"]).max() < 1e-9 < np.abs(found["x"] - x).max()


@pytest.mark.parametrize("simd", ["baseline", "avx2", "avx512"])
@pytest.mark.parametrize("dtype, tolerance", [("f", 1e-4), ("d", 1e-10), ("D", 1e-10)])
def test_every_instruction_set_sweeps_a_sample(
    cpu, cycling, starts, monkeypatch, simd, dtype, tolerance
):
    if simd not in cpu_backend._extension().instruction_sets():
        pytest.skip(f"this build or processor has no {simd}")
    monkeypatch.setattr(cpu_backend, "instruction_set", lambda: simd)
    A, b, x = problems.gaussian(701, 37, batch=2, dtype=dtype)
    for name in "numpy", cpu:
        solve(A, b, rtol=1e-2, backend=name)
    expected, found = (out["x"] for _, out in starts)
    assert np.abs(found - expected).max() < tolerance < np.abs(found - x).max() / 10


def test_each_chain_gets_the_first_start_that_works(backend, cycling, starts, force):
    force(swept_sweeps=16)
    A, _, x = problems.gaussian(640, 40, batch=3, dtype="f")
    A[1], A[2] = weakened(A[1], 2e-2), weakened(A[2], 3e-4)
    result = solve(A, product(A, x), backend=backend, on_failure="raise")
    assert [(name, (out["status"] == HANDED_ON).tolist()) for name, out in starts] == [
        ("gk", [False, True, True]),
        ("gram", [False, False, True]),
        ("gram in double", [False, False, False]),
    ]
    assert np.all(result.rank == -1) and np.all(errors(result, x) < [3e-5, 3e-5, 3e-4])


def test_a_callback_stops_the_sweeps_on_a_sample(backend, cycling, starts):
    A, b, _ = problems.gaussian(640, 40, batch=3)
    seen = []
    result = solve(
        A, b, backend=backend, callback=lambda p: seen.append(p) or p.steps, on_failure="ignore"
    )
    assert [name for name, _ in starts] == ["gk"] and np.all(result.status == Status.STOPPED)
    assert 0 < result.steps.sum() < 640 and next(p for p in seen if p.steps).finished == 0
    assert np.allclose(result.residual, true_residual(A, b, result.x))


def test_a_swept_sample_that_misleads_costs_only_time(backend, cycling):
    A, _, x = problems.gaussian(640, 40, batch=8, dtype="f")
    A[0, 4::8, 0] = 0  # no sampled row holds this unknown
    A[1, :, 0], x[1, 0] = 0, 0  # and no row at all, so the least norm decides
    A[2] *= 1e-30
    x[3] = 0
    b = product(A, x)
    b[4, 0] += 10
    A[5, 4, 1] = A[6, 5, 1] = np.nan
    b[7, 4] = np.inf
    result = solve(A, b, backend=backend, on_failure="ignore")
    assert result.status.tolist() == [0] * 4 + [Status.STALLED] + [Status.NONFINITE_INPUT] * 3
    assert np.abs(result.x[:4] - x[:4]).max() < 2e-4


def test_auto_soon_leaves_sweeps_that_will_not_arrive(backend, from_zero):
    A, _, x = problems.gaussian(640, 32, batch=2)
    A[1] = weakened(A[1], 1e-3)
    result = solve(A, product(A, x), backend=backend, on_failure="raise")
    assert result.method == "gk" and result.rank.tolist() == [-1, 32]
    assert result.steps[1] < result.steps[0] and np.abs(result.x - x).max() < 1e-5
