import os
import pickle
import signal
import time
import tracemalloc

import cloudpickle
import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from scipy import sparse

import gpukacz
from gpukacz import BatchedCSR, _engine, lstsq, problems, solve


@pytest.fixture
def client(cpu):
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        yield client


def test_each_chunk_is_solved_once_and_only_when_asked(cpu, monkeypatch):
    A, b, _ = problems.gaussian(40, 7, batch=60)
    expected, chunks, run = solve(A, b), [], _engine.solve
    monkeypatch.setattr(_engine, "solve", lambda *args: chunks.append(1) or run(*args))
    lazy = solve(da.from_array(A, (20, 13, 4)), b)
    assert not chunks and lazy.x.chunks == ((20, 20, 20), (7,)) and "lazy" in repr(lazy)
    result = lazy.compute()
    assert len(chunks) == 3
    for name in ("x", "status", "converged", "residual", "sweeps", "steps"):
        assert np.array_equal(getattr(result, name), getattr(expected, name))
        assert getattr(lazy, name).dtype == getattr(expected, name).dtype
    dask.compute(lazy.x.sum(), lazy.converged.all())
    assert len(chunks) == 6


@pytest.mark.parametrize("lazy", ["A", "b", "x0", "seed", "damp", "lo"])
def test_any_input_may_be_the_lazy_one(cpu, lazy):
    A, b, x0 = problems.gaussian(20, 5, batch=(4, 1), noise=0.1)
    given = {"A": A, "b": b[0, 0], "x0": x0, "seed": np.arange(3), "damp": np.arange(1.0, 4)}
    given["lo"] = np.full((4, 3, 1), -0.1)

    def run(lo, **given):
        return lstsq(**given, bounds=(lo, None)).compute().x

    assert np.abs(run(**given | {lazy: da.from_array(given[lazy], 2)}) - run(**given)).max() < 1e-9


def test_the_options_of_a_fit_work_chunk_by_chunk(cpu):
    A, b, _ = problems.gaussian(20, 4, batch=6, noise=0.1)
    w, lazy = np.abs(b), da.from_array(b, (2, -1))
    for options in (
        {"weights": w, "uncertainty": "covariance", "equality": (np.ones(4), np.arange(6.0))},
        {"damp": "gcv", "penalty": np.eye(4)[1:]},
        {"damp": gpukacz.Discrepancy(np.linspace(1, 2, 6)), "bounds": (-9, 9)},
    ):
        expected, result = (
            lstsq(A, rhs, on_failure="ignore", **options).compute() for rhs in (b, lazy)
        )
        for name in ("x", "status", "stderr", "covariance", "damp"):
            wanted = getattr(expected, name)
            assert wanted is None or np.allclose(getattr(result, name), wanted, 1e-6)


def test_a_mapped_or_broadcast_matrix_is_not_copied(cpu, tmp_path):
    mapped = np.lib.format.open_memmap(tmp_path / "A.npy", "w+", float, (200, 500, 40))
    mapped[:] = np.random.default_rng(0).standard_normal(mapped.shape)
    b = da.ones((200, 500), chunks=(50, -1))
    for A in (mapped, np.broadcast_to(mapped[0], mapped.shape)):
        tracemalloc.start()
        lazy = lstsq(A, b)
        assert lazy.compute().converged.all() and tracemalloc.get_traced_memory()[1] < A.nbytes / 3
        tracemalloc.stop()


def test_sparse_and_single_systems(cpu):
    A, b, x = problems.gaussian(20, 5, batch=4)
    first = sparse.csr_array(A[0])
    batch = BatchedCSR(da.from_array(A.reshape(4, -1), 2), first.indices, first.indptr, (20, 5))
    assert np.abs(solve(batch, b).x.compute() - x).max() < 1e-6
    assert np.abs(solve(first, da.from_array(b[0])).compute().x - x[0]).max() < 1e-6


def test_different_calls_share_no_task(cpu):
    b = da.ones((4, 2), chunks=2)
    lazy = [solve(np.eye(2), b), solve(2 * np.eye(2), b), solve(np.eye(2), b, max_sweeps=0, rtol=0)]
    assert [r.x[0, 0] for r in dask.compute(*lazy)] == pytest.approx([1, 0.5, 0])


def test_bad_calls_fail_at_once():
    b = da.ones((4, 3), chunks=2)
    with pytest.raises(ValueError, match="shape"):
        solve(np.eye(2), b)
    with pytest.raises(ValueError, match="history"):
        solve(np.eye(3), b, history=True)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        solve(np.eye(3), b[b[:, 0] > 0])


@pytest.mark.slow
def test_a_cluster_shares_one_matrix_and_reports_failures(client):
    A = problems.gaussian(400, 30).A
    x = problems.gaussian(64, 30).A
    lazy = solve(A, da.from_array(x @ A.T, (4, -1)))
    tasks = dict(dask.optimize(lazy.x)[0].dask).values()
    assert sum(len(pickle.dumps(task)) > A.nbytes for task in tasks) == 1
    assert np.abs(lazy.compute().x - x).max() < 1e-5
    moved = client.run(lambda dask_worker: [t["total"] for t in dask_worker.transfer_incoming_log])
    assert all(sum(sizes) < 2 * A.nbytes + lazy.x.shape[0] * 400 * 8 for sizes in moved.values())

    noisy = da.ones((4, 400), chunks=(2, -1))
    with pytest.raises(gpukacz.ConvergenceError, match="STALLED"):
        solve(A, noisy, on_failure="raise").x.compute()
    with pytest.warns(gpukacz.ConvergenceWarning, match="lstsq") as seen:
        solve(A, noisy).x.compute()
        deadline = time.monotonic() + 10
        while len(seen) < 2 and time.monotonic() < deadline:
            time.sleep(0.05)


@pytest.mark.slow
def test_losing_a_worker_changes_no_answer(client, tmp_path):
    A, b, _ = problems.gaussian(50, 9, batch=240)

    def dies_once(block, block_id):
        if block_id[0] == 7 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    result = solve(da.from_array(A, (20, -1, -1)).map_blocks(dies_once, meta=A[:0]), b).compute()
    assert (tmp_path / "died").exists()
    assert np.array_equal(result.x, solve(A, b).x)


@pytest.mark.slow
def test_a_prepared_matrix_goes_once_to_each_worker(client):
    A, b = np.random.default_rng(0).standard_normal((300, 40)), np.ones((120, 300))
    lazy = lstsq(gpukacz.prepare(A), da.from_array(b, (10, 300)))
    holders = [
        task for task in dict(lazy.x.dask).values() if len(cloudpickle.dumps(task)) > A.nbytes
    ]
    assert len(holders) == 1
    assert np.abs(lazy.compute().x - np.linalg.lstsq(A, b[0])[0]).max() < 1e-12


def test_a_cube_that_is_chunked_along_time_is_cut_along_the_batch(cpu):
    rng = np.random.default_rng(0)
    design, cube = rng.standard_normal((40, 3)), rng.standard_normal((200, 150, 40))
    x = lstsq(design, da.from_array(cube, (-1, -1, 5))).x
    assert (
        x.npartitions >= 8 and np.abs(x.compute() - cube @ np.linalg.pinv(design).T).max() < 1e-12
    )
