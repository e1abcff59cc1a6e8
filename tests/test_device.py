"""The GPU's host code, against the stand-in for CuPy: failures, streams and large offsets."""

import gc
import subprocess
import sys
import warnings
import weakref
from types import SimpleNamespace

import numpy as np
import pytest
from emulator import strict_cupy
from emulator.kernel import RawKernel
from scipy import sparse

from gpukacz import GK, BackendUnavailableError, lstsq, problems, solve
from gpukacz import _gpu as device
from gpukacz._arrays import Home
from gpukacz._backends.native import cuda
from gpukacz._methods import recipe_of
from gpukacz._plan import plan
from gpukacz._problem.build import make_problem
from gpukacz._problem.call import Arrays, Settings

A, B, X = problems.gaussian(60, 5, batch=20)
# Enough work for "auto" to want a GPU; the callback ends it at once.
HEAVY = {
    "seed": np.arange(8)[:, None],
    "rtol": 0,
    "max_sweeps": 1e5,
    "callback": bool,
    "on_failure": "ignore",
}


def failing(status):
    def fail(*_):
        error = RuntimeError(f"CUDA error {status}")
        error.status = status
        raise error

    return fail


@pytest.mark.parametrize("broken", ["driver", "context", "compiler"])
def test_a_broken_gpu_leads_to_the_cpu_with_one_warning(emulated, cpu, monkeypatch, broken):
    places = {
        "driver": (emulated.cuda.runtime, "getDeviceCount"),
        "context": (emulated, "empty"),
        "compiler": (RawKernel, "compile"),
    }
    monkeypatch.setattr(*places[broken], failing(999))
    with pytest.warns(RuntimeWarning, match="not using the GPU.*999") as seen:
        assert [solve(A, B, **HEAVY).backend for _ in range(2)] == ["cpu", "cpu"]
    assert len(seen) == 1
    with pytest.raises(BackendUnavailableError, match="999"):
        solve(A, B, backend="cuda")


def test_no_gpu_is_no_cause_for_a_warning(cpu, emulated, monkeypatch):
    monkeypatch.setattr(emulated.cuda.runtime, "getDeviceCount", failing(100))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert solve(A, B, **HEAVY).backend == "cpu"


def test_auto_moves_a_batch_only_if_that_pays(cpu, emulated):
    one, light = (A[0], B[0]), problems.gaussian(16, 4, batch=5000, dtype="f")[:2]
    long_run = HEAVY | {"seed": 0}
    assert solve(*light).backend == solve(*one, **long_run).backend == "cpu"
    assert solve(A, B, **HEAVY).backend == "cuda"
    assert solve(*map(emulated.asarray, one)).backend == "cuda"
    moved = solve(*map(emulated.asarray, one), **long_run)
    assert moved.backend == "cpu" and isinstance(moved.x, emulated.ndarray)


def test_a_missing_cublas_is_named(emulated, monkeypatch, force):
    monkeypatch.setattr(strict_cupy.ndarray, "__matmul__", failing(1))
    with pytest.raises(BackendUnavailableError, match="cuBLAS"):
        solve(A, B, backend="cupy")
    force(compiled=False)  # so it wants array code
    assert np.abs(lstsq(A, B, backend="cuda").x - X).max() < 1e-9


def test_a_large_workspace_is_bounded_and_given_back(emulated, monkeypatch):
    card = {
        "MultiProcessorCount": 128,
        "MaxSharedMemoryPerMultiprocessor": 100 << 10,
        "MaxSharedMemoryPerBlockOptin": 99 << 10,
        "MaxThreadsPerMultiProcessor": 1536,
    }
    monkeypatch.setattr(strict_cupy.Device, "attributes", card)
    monkeypatch.setattr(strict_cupy.Device, "mem_info", (24 << 30, 24 << 30))
    matrix = sparse.diags(np.ones((10, 1), "f"), range(-5, 5), (20000, 10000), "csr", "f")
    settings = Settings(recipe_of(GK()), False)
    problem = make_problem(Arrays(matrix, np.ones((256, 20000), "f")), settings)
    launcher = cuda._Launcher(
        problem, plan(problem.form, problem.form, settings, cuda.machine())[0]
    )
    assert launcher.blocks == 256 and launcher.blocks * launcher.layout.worker_bytes <= 2 << 30

    freed, pools = [], []
    pool = SimpleNamespace(free_bytes=lambda: 0, free_all_blocks=lambda: freed.append("CuPy's"))
    own = SimpleNamespace(malloc=None, free_all_blocks=lambda: freed.append("own"))
    monkeypatch.setattr(emulated, "get_default_memory_pool", lambda: pool)
    monkeypatch.setattr(emulated.cuda, "MemoryPool", lambda: pools.append(1) or own)
    solve(A, B, method="gk", backend="cuda")
    assert not pools
    monkeypatch.setattr(cuda, "KEPT_BYTES", 1000)
    solve(A, B, method="gk", backend="cuda")
    assert freed == ["own"]


@pytest.mark.parametrize("place", ["zeros", "where"])
def test_memory_that_runs_out_anywhere_gives_a_retry_or_advice(emulated, monkeypatch, place):
    a, b, real = emulated.asarray(A), emulated.asarray(B), getattr(emulated, place)
    is_short, frees = [True], [True]

    def allocate(*args):
        if is_short[0]:
            raise strict_cupy.OutOfMemoryError("no room")
        return real(*args)

    pool = SimpleNamespace(
        free_bytes=lambda: 0, free_all_blocks=lambda: frees[0] and is_short.insert(0, False)
    )
    monkeypatch.setattr(emulated, "get_default_memory_pool", lambda: pool)
    monkeypatch.setattr(emulated, place, allocate)
    assert np.abs(lstsq(a, b, damp="gcv").x.get() - X).max() < 1e-5
    is_short[0], frees[0] = True, False
    with pytest.raises(MemoryError, match=r"GPU ran out of memory.*fewer systems"):
        lstsq(a, b, damp="gcv")


def test_without_a_driver_cupy_is_not_imported():
    if device._driver_has_a_device():
        pytest.skip("this machine has a GPU")
    code = (
        "import sys, gpukacz as g; A, b, _ = g.problems.gaussian(60, 5, batch=200);"
        "g.solve(A, b, rtol=0, max_sweeps=1e5, callback=bool); sys.exit('cupy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_results_for_pytorch_are_in_its_own_memory(emulated, monkeypatch):
    torch = SimpleNamespace(from_dlpack=lambda _: SimpleNamespace(clone=lambda: "a copy"))
    monkeypatch.setitem(sys.modules, "torch", torch)
    assert Home("torch", 0).wrap(emulated.asarray(B)) == "a copy"


def test_device_arrays_stay_on_the_device(emulated):
    result = solve(emulated.asarray(A), emulated.asarray(B), history=True)
    assert result.backend == "cuda" and isinstance(result.x, emulated.ndarray)
    assert np.abs(result.x.get() - X).max() < 1e-5
    assert np.array_equal(result.history.residual.get()[:, -1], result.residual.get())


@pytest.mark.parametrize("run", [solve, lstsq])
@pytest.mark.parametrize("name", ["csr", "coo"])
def test_a_sparse_matrix_on_the_device(emulated, monkeypatch, run, name):
    class OnDevice:
        """What the product uses of a cupyx matrix."""

        def __init__(self, host):
            self.format, self.shape, self.get, self.tocsr = (
                name,
                host.shape,
                host.copy,
                lambda: self,
            )
            for field in ("data", "indices", "indptr") if name == "csr" else ("data",):
                setattr(self, field, emulated.asarray(getattr(host, field)))

    cupyx = SimpleNamespace(issparse=lambda value: isinstance(value, OnDevice))
    monkeypatch.setitem(sys.modules, "cupyx.scipy.sparse", cupyx)
    result = run(OnDevice(sparse.coo_array(A[0]).asformat(name)), B[0])
    assert np.abs(result.x.get() - X[0]).max() < 1e-5


def test_inputs_on_two_devices_are_refused(emulated):
    b = emulated.asarray(B)
    b.device = SimpleNamespace(id=1)
    with pytest.raises(ValueError, match="A on GPU 0, b on GPU 1"):
        solve(emulated.asarray(A), b)


@pytest.mark.parametrize("run", [solve, lstsq])
def test_little_device_memory_gives_smaller_chunks(emulated, monkeypatch, run):
    whole = run(A, B, backend="cuda").x
    monkeypatch.setattr(cuda, "OVERLAPPED_BYTES", 1)
    monkeypatch.setattr(emulated, "largest_allocation", A.nbytes // 3)
    assert np.array_equal(run(A, B, backend="cuda").x, whole)
    monkeypatch.setattr(emulated, "largest_allocation", A[0].nbytes - 1)
    with pytest.raises(MemoryError, match=r"needs [\d,]+ bytes"):
        run(A, B, backend="cuda")


def test_uploads_overlap_a_launch_whose_buffers_stay_alive(emulated, monkeypatch):
    """The kernel runs only when the host waits for it, as late as a GPU might run it."""
    pending, overlapped, uploads = [], [], []
    launch, get, upload = RawKernel.__call__, strict_cupy.ndarray.get, strict_cupy.ndarray.set

    def late_launch(*args, **kwargs):
        live = [ref for ref in uploads if ref() is not None]
        pending.append((args, kwargs, live))

    def wait(array):
        gc.collect(1)  # the oldest generation is all of PyTorch and JAX
        while pending:
            args, kwargs, live = pending.pop(0)
            assert all(ref() is not None for ref in live)
            launch(*args, **kwargs)
        return get(array)

    def watched_upload(array, host, stream):
        uploads.append(weakref.ref(array))
        overlapped.append(bool(pending))
        upload(array, host, stream)

    monkeypatch.setattr(RawKernel, "__call__", late_launch)
    monkeypatch.setattr(strict_cupy.ndarray, "get", wait)
    monkeypatch.setattr(strict_cupy.ndarray, "set", watched_upload)
    monkeypatch.setattr(cuda, "UPLOAD_BYTES", A.nbytes // 3)
    monkeypatch.setattr(cuda, "OVERLAPPED_BYTES", 1)
    assert np.abs(solve(A, B, method="gk", backend="cuda").x - X).max() < 1e-5
    assert overlapped[:3] == [False] * 3 and all(overlapped[3:]) and len(overlapped) > 6


@pytest.mark.parametrize("version", [13, 14])
def test_work_goes_on_pytorchs_current_stream(monkeypatch, version):
    stream = SimpleNamespace(cuda_stream=0)
    torch = SimpleNamespace(cuda=SimpleNamespace(current_stream=lambda _: stream))
    monkeypatch.setitem(sys.modules, "torch", torch)
    streams = SimpleNamespace(Stream=SimpleNamespace(null="null"), ExternalStream=lambda h, _: h)
    if version == 14:
        streams.Stream.from_external = lambda given: given.__cuda_stream__()[1]
        del streams.ExternalStream
    assert device._stream(SimpleNamespace(cuda=streams), "torch", 0) == "null"
    stream.cuda_stream = 0xBEEF
    assert device._stream(SimpleNamespace(cuda=streams), "torch", 0) == 0xBEEF


@pytest.mark.parametrize("name", ["cpu", "cuda"])
@pytest.mark.parametrize("run", [solve, lstsq])
@pytest.mark.parametrize("steps", [(2**31 + 2**29, 8), (5, 2**26)], ids=["chains", "rows"])
def test_offsets_beyond_32_bits(cpu, emulated, tmp_path, name, run, steps):
    """A view into a file that is nearly all holes, so it takes neither memory nor disk."""
    holes = np.memmap(tmp_path / "holes", "f", "w+", shape=2**32 + 2**30 + 2**12)
    (tmp_path / "holes").unlink()
    far = np.lib.stride_tricks.as_strided(holes, (3, 60, 5), (4 * steps[0], 4 * steps[1], 4))
    far[:] = A[:3]
    given = emulated.ndarray(far) if name == "cuda" else far
    x = run(given, B[:3].astype("f"), backend=name).x
    assert np.abs((x.get() if name == "cuda" else x) - X[:3]).max() < 1e-3
