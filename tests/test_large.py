"""The routes that use sparsity, judged by LAPACK on the same matrix made dense."""

import tracemalloc

import numpy as np
import pytest
from scipy import io, linalg, sparse

import gpukacz
from gpukacz import BatchedCSR, Status, lstsq, prepare, solve
from gpukacz._backends.array.large.products import HostMatrix
from gpukacz._backends.native.cpu_products import normal_product


def errors(x, expected):
    return np.linalg.norm(x - expected, axis=-1) / np.linalg.norm(expected, axis=-1)


def exact(A, b, w=1.0, damp=0.0, x0=0.0):
    """Of least norm, refined in long double."""
    A = A.toarray() if sparse.issparse(A) else A
    roots, n = np.sqrt((np.ones(len(A)) * w).astype(np.longdouble)) * ~np.isnan(b), A.shape[1]
    A, b = np.r_[roots[:, None] * A, damp * np.eye(n)], np.r_[roots * np.nan_to_num(b), np.zeros(n)]
    kind, x = np.promote_types(complex if np.iscomplexobj(A) else float, float), np.zeros(n) + x0
    inverse = np.linalg.pinv(A.astype(kind), 1e-12)
    x = x + inverse @ (b - A @ x)
    if np.linalg.matrix_rank(inverse, 1e-12 * np.abs(inverse).max()) == n:
        x = x + inverse @ (inverse.conj().T @ (A.conj().T @ (b - A @ x)))
    return x.astype(np.promote_types(kind, b.astype(complex).dtype if np.iscomplexobj(b) else kind))


def differences(n, order=2):
    return sparse.csr_array(np.diff(np.eye(n), order, axis=0))


def network(n, reach=3):
    """Differences between dates up to `reach` apart, and the first date itself."""
    steps = [sparse.eye(n - k, n, k) - sparse.eye(n - k, n) for k in range(1, reach + 1)]
    return sparse.vstack([sparse.eye(1, n), *steps]).tocsr()


def effects(rng, workers, firms, years=4, moving=0.5):
    worker = np.arange(years * workers) // years
    firm = np.where(
        rng.random(len(worker)) < moving, rng.integers(firms, size=len(worker)), worker % firms
    )
    columns = np.c_[worker, workers + firm].ravel()
    return sparse.csr_array(
        (np.ones(len(columns)), columns, np.arange(0, len(columns) + 1, 2)),
        (len(worker), workers + firms),
    )


@pytest.fixture
def eager(force):
    """Small cases take the stages of large ones."""
    force(sparsity=True)


def first_for(backend):
    return "cholesky" if backend in ("numpy", "cupy") else "banded"


@pytest.mark.parametrize("dtype, tolerance", [("f", 1e-5), ("d", 1e-10)])
@pytest.mark.parametrize("chains", [1, 37])
def test_banded_with_every_option(backend, eager, stages, dtype, tolerance, chains):
    rng, n = np.random.default_rng(0), 40
    A = network(n)[:, rng.permutation(n)].astype(dtype)
    A.sort_indices()
    values = (A.data * rng.uniform(0.5, 2, (chains, A.nnz))).astype(dtype)
    b, w = (rng.uniform(0.1, 1, (chains, A.shape[0])).astype(dtype) for _ in range(2))
    b[:, 5::9], w[:, 7], damp = np.nan, 0, rng.random(chains) * (np.arange(chains) % 2)
    values[:, A.indptr[7]] = np.nan
    own = BatchedCSR(values, A.indices, A.indptr, A.shape)
    result = lstsq(own, b, weights=w, damp=damp, nan_policy="omit", backend=backend)
    assert stages == [first_for(backend)] and result.converged.all() and (result.rank == n).all()
    for k in range(chains):
        a = sparse.csr_array((np.nan_to_num(values[k]), A.indices, A.indptr), A.shape)
        assert errors(result.x[k], exact(a, b[k], w[k], damp[k])) < tolerance
        seen, r = w[k] * ~np.isnan(b[k]), np.nan_to_num(b[k] - a @ result.x[k].astype(float))
        assert np.isclose(
            result.residual[k] ** 2, seen @ r**2 / (seen @ np.nan_to_num(b[k]) ** 2), 1e-5, 0
        )


@pytest.mark.parametrize("as_given", [np.asarray, sparse.csr_array])
def test_smoothing_with_gaps_and_hopeless_chains(host, eager, stages, as_given):
    rng, n = np.random.default_rng(0), 365
    b, L = rng.standard_normal((12, n)), differences(n)
    b[rng.random(b.shape) < 0.2], b[3], b[4], b[5, 9] = np.nan, np.nan, 0, np.inf
    options = dict(damp=10, nan_policy="omit", on_failure="ignore", backend=host)
    result = lstsq(as_given(np.eye(n)), b, penalty=as_given(L.toarray()), **options)
    assert stages[0] == first_for(host) and np.flatnonzero(result.status).tolist() == [5]
    assert not result.x[3:5].any() and result.rank[3] == n - 2
    for k in 0, 11:
        x = exact(sparse.vstack([sparse.eye(n), 10 * L]), np.r_[b[k], np.zeros(n - 2)])
        used = ~np.isnan(b[k])
        assert errors(result.x[k], x) < 1e-10
        assert np.isclose(result.residual[k], errors(x[used], b[k, used]), 1e-8, 0)


@pytest.mark.parametrize("dtype, tolerance", [("f", 1e-5), ("d", 1e-9)])
def test_a_long_series_takes_memory_by_its_length(host, stages, dtype, tolerance):
    n = 50_000
    L = sparse.diags([1.0, -2, 1], [0, 1, 2], (n - 2, n), "csr", dtype)
    b = np.random.default_rng(0).standard_normal(n).astype(dtype)
    lstsq(sparse.eye(999, dtype=dtype), b[:999], damp=1, backend=host)  # for the imports
    tracemalloc.start()
    result = lstsq(sparse.eye(n, dtype=dtype), b, penalty=L, damp=30, backend=host)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    gram = sparse.eye(n) + 900 * (L.T @ L).astype(float)
    band = [np.pad(gram.diagonal(d), (0, d)) for d in range(3)]
    assert stages[-1] == first_for(host) and result.converged and peak < 1500 * n
    assert errors(result.x, linalg.solveh_banded(band, b.astype(float), lower=True)) < tolerance


def test_a_sparse_factor_is_kept(host, stages, monkeypatch):
    from gpukacz._backends.array.large import cholesky

    rng, made, lu = np.random.default_rng(0), [], cholesky.shifted_lu
    monkeypatch.setattr(cholesky, "shifted_lu", lambda *v: made.append(1) or lu(*v))
    same, step = sparse.identity(30), differences(30, 1)
    L = sparse.vstack([sparse.kron(same, step), sparse.kron(step, same)]).tocsr()
    A = sparse.identity(900, format="csr")[rng.random(900) < 0.2]
    prepared, b = prepare(A, penalty=L), rng.standard_normal((3, 40, A.shape[0]))
    x = np.array([lstsq(prepared, part, damp=2, backend=host).x for part in b])
    assert stages == ["cholesky"] * 3 and len(made) == 1
    rows = sparse.vstack([A, 2 * L]).toarray()
    assert (errors(x, b @ np.linalg.pinv(rows)[:, : A.shape[0]].T) < 1e-10).all()
    size = prepared.nbytes
    for damp in 1, 3, 5:
        assert lstsq(prepared, b[0], damp=damp, backend=host).converged.all()
    assert 0 < prepared.nbytes <= size


@pytest.mark.parametrize("moving", [0.5, 0.02])
def test_dummies_get_their_rank_and_least_norm(host, stages, moving):
    rng = np.random.default_rng(0)
    A = effects(rng, 600, 60, moving=moving)
    b, x0 = rng.standard_normal((2, A.shape[0])), rng.standard_normal(660)
    with pytest.warns(gpukacz.RankWarning):
        result = lstsq(A, b, x0=x0, backend=host)
    inverse = np.linalg.pinv(A.toarray(), 1e-10)
    assert stages[-1] == "cholesky" and (result.rank == round(np.trace(inverse @ A))).all()
    assert (errors(result.x, x0 + (b - A @ x0) @ inverse.T) < 1e-9).all()


def test_a_converged_iteration_is_not_factored_at_great_cost(cpu, stages):
    A = effects(np.random.default_rng(0), 2500, 101, years=1)
    b = np.random.default_rng(1).standard_normal(2500)
    x = lstsq(A, b).x
    assert len(stages) == 1 and stages[0] in ("cholesky", "lsmr")
    assert errors(x, A.T @ sparse.linalg.spsolve((A @ A.T).tocsc(), b)) < 1e-8


@pytest.mark.parametrize("twin, in_single", [(None, [True]), (1, [False]), (-1, [True, False])])
def test_one_large_dense_system(cpu, stages, monkeypatch, twin, in_single):
    """Single precision is tried for its Gram matrix, unless the first columns already forbid it."""
    formed, gram = [], HostMatrix.gram
    monkeypatch.setattr(HostMatrix, "gram", lambda *v: formed.append(v[-1]) or gram(*v))
    A, b, _ = gpukacz.problems.gaussian(4000, 1100, noise=0.1)
    if twin:
        A[:, twin] = A[:, 0] + 1e-3 * A[:, twin]
    result = lstsq(A, b)
    assert stages == ["cholesky"] and formed == in_single
    assert errors(result.x, np.linalg.lstsq(A, b)[0]) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["LFAT5.mtx", "Ragusa16.mtx", "ash219.mtx", "well1850.mtx.gz", "young1c.mtx"]
)
def test_public_matrices(cpu, eager, data, name):
    A = sparse.csr_array(io.mmread(data / name)) * 1.0
    b = np.random.default_rng(0).standard_normal(A.shape[0])
    result = lstsq(A, b, undetermined="least-norm")
    assert result.converged and errors(result.x, exact(A, b)) < 1e-8
    consistent = solve(A, A @ result.x)
    assert consistent.converged and errors(A @ consistent.x, A @ result.x) < 1e-7


def test_solve_tells_noise_from_none(backend, eager, stages):
    A = network(60)
    b = np.array([A @ np.arange(60.0), np.ones(A.shape[0])])
    result = solve(A, b, method="direct", backend=backend, on_failure="ignore")
    assert stages == [first_for(backend)] and result.status.tolist() == [0, Status.STALLED]
    assert errors(result.x[0], np.arange(60.0)) < 1e-12


@pytest.mark.parametrize("moving, expected", [(0.5, ["lsmr"]), (0.001, ["lsmr", "cholesky"])])
def test_a_large_pattern_is_factored_only_if_the_iteration_is_slow(
    host, stages, ran, force, moving, expected
):
    force(trial=True)
    rng = np.random.default_rng(0)
    A = effects(rng, 20_000, 600, moving=moving)
    x = A.T @ rng.standard_normal(A.shape[0])  # so it has the least norm
    noise = rng.standard_normal(A.shape[0])
    w = rng.random(len(noise)) + 0.5
    noise -= A @ sparse.linalg.lsqr(A, noise, atol=1e-15, btol=0, iter_lim=10**4)[0]
    for b, weights in (A @ x, None), (A @ x + [noise / w, 0 * w], w):
        stages.clear()
        result = lstsq(A, b, weights=weights, undetermined="least-norm", backend=host)
        assert stages == expected and result.converged.all() and (errors(result.x, x) < 1e-8).all()

    assert ("normal_product" in ran) == (host == "cpu")


def test_the_one_pass_product_is_right_for_rows_of_every_length(cpu):
    rng = np.random.default_rng(0)
    dense = rng.standard_normal((1001, 30)) * (rng.random((1001, 30)) < rng.random((1001, 1)))
    v, w = rng.standard_normal((30, 2)), rng.random((1001, 2))
    product = normal_product(sparse.csr_array(dense), w, threads=2)
    assert errors(product(v).T, (dense.T @ (w * (dense @ v))).T).max() < 1e-13


def test_one_pass_products_take_a_penalty_and_any_number_of_threads(cpu, stages, ran, force):
    force(trial=True, iteration_first=True)
    rng, L = np.random.default_rng(0), differences(1200)
    A = sparse.random(12_000, 1200, 0.004, "csr", random_state=0) @ sparse.diags(
        np.geomspace(1, 9, 1200)
    )
    b, w = rng.standard_normal(12_000), rng.random((2, 12_000))
    options = dict(weights=w, penalty=L, damp=[0.5, 2])
    one, three = (lstsq(A, b, threads=k, **options) for k in (1, 3))
    assert stages == ["lsmr"] * 2 and "normal_product" in ran and np.array_equal(one.x, three.x)
    for x, own, damp in zip(one.x, w, options["damp"], strict=True):
        gram = A.T @ sparse.diags(own) @ A + damp**2 * L.T @ L
        assert errors(x, np.linalg.solve(gram.toarray(), A.T @ (own * b))) < 1e-7


def test_direct_takes_a_band_whose_triangle_would_not_fit(cpu):
    result = lstsq(sparse.identity(200_000), np.ones(200_000), damp=1, method="direct")
    assert result.converged and np.abs(result.x - 0.5).max() < 1e-12
