"""`prepare`: the same answers as the matrix itself, from a copy that keeps a bounded amount."""

import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse

import gpukacz
from gpukacz import RK, BatchedCSR, Discrepancy, lstsq, prepare, problems, solve
from gpukacz._matrices import stored

A, B, X = problems.gaussian(40, 6, batch=3, noise=0.05)
THIN = A * (np.random.default_rng(0).random(A.shape) < 0.6)
CURVATURE = np.diff(np.eye(6), 2, axis=0)
KINDS = {
    "dense": lambda: A[0].copy(),
    "batched": lambda: A.copy(),
    "sparse": lambda: sparse.csr_array(THIN[0]),
    "batched sparse": lambda: BatchedCSR.from_matrices([sparse.csr_array(a) for a in THIN]),
}
CALLS = [
    (lstsq, {}),
    (lstsq, {"method": "gk"}),
    (lstsq, {"damp": [0.1, 1, 3], "penalty": CURVATURE}),
    (lstsq, {"damp": "gcv"}),
    (lstsq, {"damp": Discrepancy(0.99 * np.linalg.norm(B, axis=1)), "on_failure": "ignore"}),
    (lstsq, {"bounds": (0, None), "equality": (np.ones(6), 1)}),
    (lstsq, {"weights": np.arange(40.0), "nan_policy": "omit", "uncertainty": "covariance"}),
    (solve, {"method": RK("shuffle"), "rtol": 0, "max_sweeps": 2, "x0": X, "seed": [1, 2, 3]}),
]


@pytest.mark.parametrize("kind", KINDS)
def test_it_stands_for_the_matrix_as_it_was(backend, kind):
    given = KINDS[kind]()
    prepared = prepare(given)
    (given if isinstance(given, np.ndarray) else given.data)[...] = np.nan
    if not isinstance(given, np.ndarray):
        given.indices[...] = 0
    for run, options in CALLS[:: 7 if backend == "cuda" else 1] * 2:
        expected = run(KINDS[kind](), B, backend=backend, **options)
        found = run(prepared, B, backend=backend, **options)
        assert np.array_equal(found.status, expected.status)
        for name in "x", "residual", "covariance", "damp":
            if (value := getattr(expected, name)) is not None:
                assert np.abs(getattr(found, name) - value).max() <= 1e-6 * np.abs(value).max()


def test_it_describes_itself():
    prepared = prepare(np.broadcast_to(np.ones((5, 2), "u1"), (7, 5, 2)))
    assert (prepared.shape, prepared.dtype, prepared.nbytes) == ((7, 5, 2), np.uint8, 80)
    assert isinstance(prepared, gpukacz.Prepared) and "(7, 5, 2)" in repr(prepared)
    result = lstsq(prepared, np.ones(5, "f"), on_failure="ignore")
    assert result.x.shape == (7, 2) and result.x.dtype == "f" and prepare(prepared) is prepared


def test_its_penalty_serves_the_calls_that_name_a_damping():
    prepared = prepare(A[0], penalty=CURVATURE)
    for options in {"damp": 2}, {"damp": "gcv"}:
        assert np.allclose(
            lstsq(prepared, B, **options).x, lstsq(A[0], B, penalty=CURVATURE, **options).x
        )
    assert np.allclose(lstsq(prepared, B).x, lstsq(A[0], B).x)
    assert np.allclose(lstsq(prepared, B, damp=2, penalty=np.ones(6)).x, lstsq(A[0], B, damp=2).x)
    with pytest.raises(ValueError, match="penalty must be"):
        prepare(A, penalty=np.ones(5))


def test_masked_rows_stay_masked_through_a_pickle():
    masked = np.ma.masked_greater(A[0], 2)
    prepared = pickle.loads(pickle.dumps(prepare(masked, penalty=sparse.eye(6))))
    assert np.allclose(lstsq(prepared, B, damp=1).x, lstsq(masked, B, damp=1).x)
    assert not np.allclose(lstsq(prepared, B).x, lstsq(A[0], B).x)


def test_what_is_kept_is_bounded():
    prepared, rng, sizes = prepare(A[0]), np.random.default_rng(0), []
    fresh = prepared.nbytes
    for damp in np.geomspace(1e-3, 1e3, 20):
        lstsq(prepared, B, damp=damp), lstsq(prepared, B, damp=damp, method="gk")
        lstsq(prepared, B, weights=rng.random(40), damp=damp, penalty=rng.random(6))
        sizes.append(prepared.nbytes)
    assert fresh < sizes[0] == max(sizes)


def test_a_transpose_is_made_once_and_an_unprepared_call_drops_it(cpu, monkeypatch):
    made, flipped = [], stored.Dense.flipped

    def watched(self, values):
        made.append(weakref.ref(result := flipped(self, values).copy()))
        return result

    monkeypatch.setattr(stored.Dense, "flipped", watched)
    prepared = prepare(A[0])
    gc.disable()
    try:
        for matrix in prepared, prepared, A[0]:
            lstsq(matrix, B, method="gk", backend=cpu)
        assert [kept() is not None for kept in made] == [True, False]
    finally:
        gc.enable()


def test_it_goes_to_the_gpu_once(emulated, monkeypatch):
    monkeypatch.setattr("gpukacz._backends.native.cuda.OVERLAPPED_BYTES", 1)
    uploads, upload = [], emulated.ndarray.set
    monkeypatch.setattr(
        emulated.ndarray, "set", lambda *a, **k: uploads.append(a[1].shape) or upload(*a, **k)
    )
    prepared = prepare(KINDS["sparse"]())
    for _ in range(3):
        solve(prepared, B, method="rk", rtol=0, max_sweeps=1, backend="cuda")
    assert uploads.count(B.shape) == 3 and uploads.count((41,)) == 1
    assert uploads.count((1, np.count_nonzero(THIN[0]))) == 1


def test_threads_may_share_it():
    prepared, dampings = prepare(A[0]), np.geomspace(0.1, 10, 40)

    def fit(damp):
        return lstsq(prepared, B, damp=damp, weights=1 + damp * np.arange(40)).x

    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal(list(pool.map(fit, dampings)), list(map(fit, dampings)))


def test_every_library_takes_it():
    torch, jax = pytest.importorskip("torch"), pytest.importorskip("jax")
    da, xr = pytest.importorskip("dask.array"), pytest.importorskip("xarray")
    single, b = A[0].astype("f"), B.astype("f")
    prepared, expected = prepare(single), lstsq(single, b).x
    slope = np.linalg.pinv(single).sum(axis=0)
    assert np.allclose(lstsq(prepared, da.from_array(b, chunks=(1, -1))).compute().x, expected)
    assert np.allclose(
        lstsq(prepare(A), da.from_array(B, chunks=(1, -1))).compute().x, lstsq(A, B).x
    )
    assert np.allclose(jax.grad(lambda v: lstsq(prepared, v).x.sum())(b), slope, atol=1e-6)
    tensor = torch.tensor(b, requires_grad=True)
    lstsq(prepared, tensor).x.sum().backward()
    assert np.allclose(tensor.grad, slope, atol=1e-6)
    assert np.allclose(torch.vmap(lambda v: lstsq(prepared, v).x)(tensor.detach()), expected)
    assert isinstance(lstsq(prepare(torch.tensor(single)), b).x, torch.Tensor)

    design = xr.DataArray(A, {"term": list("abcdef")}, ("site", "time", "term"))
    series = xr.DataArray(np.stack([B, 2 * B]), dims=("band", "site", "time"))
    xr.testing.assert_allclose(lstsq(prepare(design), series).x, lstsq(design, series).x)
    with pytest.raises(TypeError, match="Dask"):
        prepare(da.from_array(A))
