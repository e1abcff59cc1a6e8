"""Inputs that have broken other solvers."""

from functools import partial

import numpy as np
import pytest
from scipy import sparse

import gpukacz
from gpukacz import Status, lstsq, solve
from gpukacz._methods import BY_NAME

T = np.array([[2.0, 0], [0, 1], [1, 1]])
B = np.array([2.0, 2, 3])
both = pytest.mark.parametrize(
    "run",
    [partial(run, method=method) for run in (solve, lstsq) for method in ("auto", "gk")],
    ids=["solve", "solve-gk", "lstsq", "lstsq-gk"],
)


def check(result, expected, atol=1e-6):
    assert np.all(result.converged)
    assert result.x.shape == np.shape(expected)
    assert np.all(np.abs(result.x - expected) <= atol)


@both
def test_zero_right_hand_side(run, backend):
    check(run(T, 0 * B, x0=[5, 5], backend=backend), [0, 0], atol=0)
    check(run(T, [0 * B, B], backend=backend), [[0, 0], [1, 2]])


def test_inconsistent(backend):
    A, b = [[1], [1], [2]], [0, 3, 6]
    check(lstsq(A, b, backend=backend), [2.5])
    with pytest.warns(gpukacz.ConvergenceWarning, match="lstsq"):
        result = solve(A, b, backend=backend)
    assert result.status == Status.STALLED
    assert result.sweeps < 500


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_empty_rows(form, backend):
    A = form([[3, 0], [0, 0], [0, 2]])
    check(solve(A, [6, 0, -2], backend=backend), [2, -1])
    check(lstsq(A, [6, 5, -2], backend=backend), [2, -1])


@both
def test_rank_deficient_members(run, backend):
    A = [T, [[1, 2], [2, 4], [3, 6]], [[1, 0], [2, 0], [3, 0]]]
    check(run(A, [B, [5, 10, 15], [5, 10, 15]], backend=backend), [[1, 2], [1, 2], [5, 0]])


@both
def test_complex_row_with_zero_square_sum(run, backend):
    A = [[1, 1j], [1j, 2], [1, 0]]
    check(run(A, [2 + 1j, -1 - 1j, 1 + 1j], backend=backend), [1 + 1j, -1j])


@both
def test_nonfinite_members(run, backend):
    A, b = np.stack([T] * 3), np.stack([B] * 3)
    A[0, 1, 0], b[1, 1] = np.nan, np.inf
    result = run(A, b, backend=backend, on_failure="ignore")
    assert result.status.tolist() == [Status.NONFINITE_INPUT] * 2 + [Status.CONVERGED]
    np.testing.assert_allclose(result.x[2], [1, 2], atol=1e-6)


def test_nan_in_a_row_that_is_never_stepped_on(backend):
    A, b, _ = gpukacz.problems.gaussian(5000, 2, batch=8)
    A[np.arange(8), np.arange(8) * 600 + 7, 0] = np.nan
    result = solve(A, b, backend=backend, on_failure="ignore")
    assert np.all(result.status == Status.NONFINITE_INPUT)


@both
def test_batch_size_equal_to_m(run, backend):
    check(run([np.eye(2), 2 * np.eye(2)], [[2, 4], [6, 8]], backend=backend), [[2, 4], [3, 4]])


@both
def test_views_and_layouts(run, backend):
    check(run(T, np.column_stack([B, -B])[:, 0], backend=backend), [1, 2])
    check(run(T[::-1], B[::-1], backend=backend), [1, 2])
    A, x0 = np.asfortranarray(T.astype(">f8")), np.array([3.0, 4])
    x0.flags.writeable = False
    result = run(A, B, x0=x0, backend=backend)
    check(result, [1, 2])
    assert (A == T).all() and x0.tolist() == [3, 4] and not np.shares_memory(result.x, x0)


@both
def test_nothing_to_solve(run, backend):
    check(run(np.zeros((0, 2)), np.zeros(0), backend=backend), [0, 0])
    check(run(np.zeros((0, 3, 2)), B, backend=backend), np.zeros((0, 2)))
    check(lstsq(np.zeros((3, 2)), B, backend=backend), [0, 0])


@both
@pytest.mark.parametrize(
    "dtype, scale",
    [("d", 1e170), ("d", 1e-170), ("f", 1e25), ("f", 1e-25), ("f", 2.0**-135), ("d", 2.0**-1040)],
)
def test_extreme_scale(run, dtype, scale, backend):
    A, b = (T * scale).astype(dtype), (B * scale).astype(dtype)
    check(run(A, b, backend=backend), [1, 2], atol=1e-4 if dtype == "f" else 1e-6)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"b": B[:, None]}, r"b\[\.\.\., 0\]"),
        ({"b": B[:2]}, r"shape \(\.\.\., 3\)"),
        ({"A": B}, "m, n"),
        ({"method": "qr"}, "'gk', 'rk'"),
        ({"rtol": -1}, "rtol"),
        ({"seed": [1, 2], "x0": np.zeros((3, 2))}, "do not broadcast"),
        ({"bounds": (1, 0)}, "lo <= hi"),
        ({"A": gpukacz.BatchedCSR([1.0], [7], [0, 1, 1, 1], (3, 2))}, "malformed"),
    ],
)
def test_bad_calls_say_what_to_pass(arguments, message):
    with pytest.raises(ValueError, match=message):
        solve(**{"A": T, "b": B, **arguments})


@both
@pytest.mark.parametrize("dtype, rtol", [("f", 1e-10), ("d", 1e-19)])
@pytest.mark.slow
def test_a_tolerance_beyond_the_precision_stalls_on_a_good_answer(run, backend, dtype, rtol):
    A, b, x = gpukacz.problems.gaussian(40, 9, dtype=dtype)
    result = run(A, b, rtol=rtol, backend=backend, on_failure="ignore")
    assert result.status == Status.STALLED and result.sweeps < 1000
    assert np.abs(result.x - x).max() < 100 * np.finfo(dtype).eps


@pytest.mark.parametrize("method", BY_NAME)
@pytest.mark.parametrize("check_every", [None, 50])
@pytest.mark.slow
def test_solved_exactly_between_two_checks(backend, method, check_every):
    options = {"method": method, "check_every": check_every, "backend": backend}
    check(solve(2 * np.eye(3), B, **options), B / 2)
    check(solve([[2.0]], [6], **options), [3])


@both
def test_duplicate_rows(run, backend):
    check(
        run(np.repeat(T, [400, 1, 1], 0), np.repeat(B, [400, 1, 1]), backend=backend), [1, 2], 1e-5
    )


@both
def test_one_row_or_one_column(run, backend):
    check(run([[3, 4]], [50], backend=backend), [6, 8])
    check(run([[3], [4], [0]], [6, 8, 0], backend=backend), [2])


@pytest.mark.parametrize("dtype", ["f", "d"])
def test_solve_soon_gives_up_on_tall_noisy_data(cpu, dtype):
    A, b, _ = gpukacz.problems.gaussian(2048, 64, batch=4, dtype=dtype, noise=0.01)
    result = solve(A, b, backend=cpu, on_failure="ignore")
    assert np.all(result.status == Status.STALLED) and result.sweeps.max() < 50


@pytest.mark.parametrize("method", ["gk", "rk"])
def test_one_wrong_equation_among_very_many(cpu, method):
    A, b, _ = gpukacz.problems.gaussian(200_000, 3)
    b[123_456] += 1e-3
    result = solve(A, b, method=method, backend=cpu, on_failure="ignore")
    assert result.status == Status.STALLED
    assert result.residual == pytest.approx(np.linalg.norm(b - A @ result.x) / np.linalg.norm(b))


@both
def test_one_equation_among_very_many_holds_an_unknown_alone(cpu, run):
    A, _, x = gpukacz.problems.gaussian(100_000, 3)
    A[1:, 2] = 0
    check(run(A, A @ x, backend=cpu), x, 1e-4)
