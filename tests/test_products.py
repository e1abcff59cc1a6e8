"""Many right-hand sides against one matrix, and the choice of their damping."""

import tracemalloc

import numpy as np
import pytest
from scipy import linalg

from gpukacz import Discrepancy, Status, lstsq, prepare, solve

AT_IMPORT = np.random.default_rng(0)
A = AT_IMPORT.standard_normal((70, 5))
COUNT = (1 << 20) // A.size + 1  # the fewest chains that take the products


def errors(x, expected):
    return np.linalg.norm(x - expected, axis=-1) / np.linalg.norm(expected, axis=-1)


def exact(a, b, damp=0.0, penalty=None):
    """One fit, by pivoted QR in double, with unit columns and the heavy rows first."""
    penalty = np.eye(a.shape[1]) if penalty is None else penalty
    a, b = np.r_[damp * penalty, a], np.r_[np.zeros(len(penalty)), b]
    units = 1 / np.linalg.norm(a, axis=0)
    return linalg.lstsq(a * units, b, lapack_driver="gelsy", cond=1e-18)[0] * units


@pytest.mark.parametrize("chains, first", [(COUNT - 1, "gram"), (COUNT, "products")])
def test_both_sides_of_the_border(rng, host, stages, chains, first):
    b = rng.standard_normal((chains, 70))
    result = lstsq(A, b, backend=host, uncertainty="stderr")
    assert stages == [first] and (errors(result.x, np.linalg.lstsq(A, b.T)[0].T) < 1e-12).all()
    r = np.linalg.norm(b - result.x @ A.T, axis=1)
    assert np.allclose(result.residual, r / np.linalg.norm(b, axis=1), 1e-9, 0)
    spread = np.diag(np.linalg.inv(A.T @ A)) ** 0.5
    assert np.allclose(result.stderr, r[:, None] / 65**0.5 * spread, 1e-9, 0)


LAYOUTS = {
    "plain": lambda b: b,
    "time first": np.asfortranarray,
    "every other row": lambda b: b.repeat(2, axis=1)[:, ::2],
    "every other series, time first": lambda b: np.asfortranarray(b.repeat(2, axis=0))[::2],
    "reversed": lambda b: b[::-1, ::-1].copy()[::-1, ::-1],
    "swapped bytes": lambda b: b.astype(b.dtype.newbyteorder()),
    "a cube": lambda b: np.moveaxis(b.T.copy().reshape(70, 3, -1), 0, -1),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", ["u1", "i1", "u2", "i2", "i4", "f2", "f4", "f8"])
def test_b_as_people_store_it(rng, cpu, stages, layout, kind):
    b = (rng.random((3003, 70)) * 120 - 60 * (kind[0] != "u")).astype(kind)
    a = np.float32(A)
    result = lstsq(a, LAYOUTS[layout](b))
    expected = np.linalg.lstsq(a.astype(float), b.T.astype(float))[0].T
    assert stages[0] == "products" and result.converged.all()
    assert (errors(result.x.reshape(-1, 5), expected) < 1e-6).all()


def test_a_stack_of_integers_is_not_copied(rng, cpu):
    stack = rng.integers(0, 4000, (70, 400, 500), "u2")
    tracemalloc.start()
    result = lstsq(np.float32(A), np.moveaxis(stack, 0, -1))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak - sum(getattr(v, "nbytes", 0) for v in vars(result).values()) < stack.nbytes / 20


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype, tolerance", [("f", 1e-5), ("d", 1e-9)])
def test_gaps_of_every_extent(rng, host, stages, order, dtype, tolerance):
    a, b = A.astype(dtype), rng.standard_normal((COUNT, 70)).astype(dtype, order)
    seen = np.arange(COUNT) % 71
    b[rng.permuted(np.tile(np.arange(70), (COUNT, 1)), axis=1) >= seen[:, None]] = np.nan
    b[141, 0] = np.inf
    options = dict(nan_policy="omit", undetermined="nan", uncertainty="stderr", on_failure="ignore")
    result = lstsq(a, b, backend=host, **options)
    assert stages[0] == "products" and np.flatnonzero(result.status).tolist() == [141]
    assert np.isnan(result.x[seen < 5]).all() and (result.rank == seen.clip(0, 5))[:141].all()
    for k in np.flatnonzero(seen[:141] >= 5):
        used = ~np.isnan(b[k])
        assert errors(result.x[k], exact(a[used], b[k, used])) < tolerance
        assert result.dof[k] == seen[k] - 5


def test_a_few_matrices_with_many_series_each(rng, host, stages):
    a, b = rng.standard_normal((3, 1, 70, 5)), rng.standard_normal((4 * COUNT, 70))
    a[1, 0, :, 4], b[7, 3] = np.nan, np.nan
    result = lstsq(a, b, backend=host, on_failure="ignore")
    assert stages[:2] == ["products"] * 2 and (result.status[1] == Status.NONFINITE_INPUT).all()
    for k in 0, 2:
        assert np.flatnonzero(result.status[k]).tolist() == [7]
        assert (errors(result.x[k, 8:], b[8:] @ np.linalg.pinv(a[k, 0]).T) < 1e-12).all()


def test_a_series_nearly_orthogonal_to_the_columns_is_refined(rng, host, stages):
    a = rng.integers(-9, 9, (35, 5)).repeat(2, axis=0) * 1.0
    b = np.tile(a @ np.arange(1.0, 6), (COUNT, 1))
    b[5] += 2.0**40 * (-1) ** np.arange(70)
    result = lstsq(a, b, backend=host)
    assert stages[0] == "products" and len(stages) > 1
    assert (errors(result.x, np.arange(1.0, 6)) < 1e-9).all()


@pytest.mark.parametrize("m, n", [(150, 100), (100, 150)])
@pytest.mark.parametrize("has_penalty", [False, True])
def test_a_path_of_dampings(rng, backend, stages, m, n, has_penalty):
    a, b = rng.standard_normal((m, n)), rng.standard_normal(m)
    damp, penalty = np.geomspace(1e-2, 1e3, 12), np.diff(np.eye(n), 2, 0) if has_penalty else None
    result = lstsq(prepare(a), b, damp=damp, penalty=penalty, backend=backend)
    assert stages[0] == "products" and result.converged.all()
    assert (errors(result.x, np.array([exact(a, b, d, penalty) for d in damp])) < 1e-9).all()
    assert np.allclose(result.residual, errors(result.x @ a.T, b), 1e-5, 0)


def test_solve_accepts_only_what_meets_its_tolerance(rng, host, stages):
    b = rng.standard_normal((COUNT, 5)) @ A.T
    b[3, 0] += 1e-3
    result = solve(A, b, backend=host, on_failure="ignore")
    assert stages[0] == "products" and np.flatnonzero(result.status).tolist() == [3]


def score(a, b, damp, penalty):
    """GCV's, from the orthogonal factor of the stacked rows."""
    rows = np.r_[damp * penalty, a]
    order = np.argsort(-np.abs(rows).max(axis=1))
    q = linalg.qr(rows[order], mode="economic", pivoting=True)[0][np.argsort(order)][-len(a) :]
    return np.sum((b - q @ (q.T @ b)) ** 2) / (len(a) - np.sum(q * q)) ** 2


@pytest.mark.parametrize("damp", ["gcv", 1e6])
def test_a_large_damping_leaves_the_straight_line(rng, host, damp):
    t, curvature = np.arange(60), np.diff(np.eye(60, dtype="f"), 2, 0)
    b = np.float32(40 + 0.01 * t + rng.standard_normal((100, 60)))
    b[rng.random(b.shape) < 0.1] = np.nan
    result = lstsq(
        np.eye(60, dtype="f"), b, damp=damp, penalty=curvature, nan_policy="omit", backend=host
    )
    assert result.converged.all() and np.abs(result.x.mean(axis=1) - 40.3).max() < 1
    stiff = np.flatnonzero(np.broadcast_to(damp if result.damp is None else result.damp, 100) > 2e4)
    assert len(stiff) > 10
    for k in stiff:
        used = ~np.isnan(b[k])
        assert errors(result.x[k], np.polyval(np.polyfit(t[used], b[k, used], 1), t)) < 1e-4


@pytest.mark.parametrize("own", [(), (100,)])
def test_no_fit_is_worse_than_one_in_the_penaltys_null_space(rng, host, own):
    a, b = rng.standard_normal((*own, 20, 40)), rng.standard_normal((100, 20))
    result = lstsq(a, b, damp="gcv", penalty=np.diff(np.eye(40), 2, 0), backend=host)
    lines = a @ np.vander(np.arange(40.0), 2)
    worst = errors((lines @ np.linalg.pinv(lines) @ b[..., None])[..., 0], b)
    assert result.converged.all() and (result.residual <= worst * (1 + 1e-9)).all()


def in_raw_units(seed):
    """A design whose columns differ by up to 10¹⁸, data for it, and a penalty."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, 80)
    if seed % 4 == 0:
        a = np.c_[np.ones(80), 1.7e18 + 3e16 * t, np.sin(20 * t)]
    elif seed % 4 == 1:
        a = np.float32(np.c_[np.ones(80), 1e6 * (1 + 0.2 * t), rng.standard_normal((80, 3))])
    else:
        n = rng.integers(3, 40)
        a = rng.standard_normal((80, n)) * 10 ** rng.uniform(-4, 4, n)
    n = a.shape[1]
    penalty = [np.eye(n), np.diag(np.arange(n) > 0) * 1.0, np.diff(np.eye(n), 1, 0)][seed % 3]
    b = a @ (rng.standard_normal(n) / np.abs(a).max(axis=0)) + 0.1 * rng.standard_normal(80)
    return a, b.astype(a.dtype), penalty


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("shared", [True, False])
def test_the_chosen_damping_in_raw_units(host, seed, shared):
    a, b, penalty = in_raw_units(seed)
    given, tolerance = (a if shared else np.stack([a, a])), 1e-4 if a.dtype == "f" else 1e-9
    options = dict(penalty=penalty if seed % 3 else None, backend=host)
    result = lstsq(given, np.stack([b, b]), damp="gcv", **options)
    least = min(score(a, b, damp, penalty) for damp in np.geomspace(1e-8, 1e20, 300))
    assert result.converged.all() and score(a, b, result.damp[0], penalty) <= least * (1 + 1e-3)
    assert errors(result.x[0], exact(a, b, result.damp[0], penalty)) < tolerance

    level = np.linalg.norm(b - a @ exact(a, b, np.linalg.norm(a, axis=0).min(), penalty))
    result = lstsq(given, np.stack([b, b]), damp=Discrepancy(level), **options)
    assert result.converged.all()
    assert abs(np.linalg.norm(b - a @ result.x[0].astype(float)) / level - 1) < 1e-3


def test_exact_data_needs_no_damping(rng, backend):
    a, x = rng.standard_normal((100, 50)), rng.standard_normal((2, 50))
    result = lstsq(a, x @ a.T, damp="gcv", backend=backend)
    assert result.converged.all() and (errors(result.x, x) < 1e-9).all()


@pytest.mark.parametrize("kind", [np.float32, np.int16, np.uint8])
def test_one_damping_in_a_type_that_b_could_have(rng, cpu, stages, kind):
    b = rng.standard_normal((20_000, len(A)))
    result = lstsq(A, b, damp=kind(3))
    assert stages == ["products"]
    assert (errors(result.x, b @ A @ np.linalg.inv(A.T @ A + 9 * np.eye(A.shape[1]))) < 1e-9).all()
