"""Life in a process: threads, fork, PyTorch, interruptions, leaks and caps on memory."""

import os
import subprocess
import sys
import textwrap
import zipfile
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest
import scipy.io

from gpukacz import lstsq, problems, solve

PRELUDE = """
import numpy as np, gpukacz
A, b, x = gpukacz.problems.gaussian(200, 30, batch=64)
def solves():
    return np.abs(gpukacz.solve(A, b, backend="cpu", threads=2).x - x).max() < 1e-5
"""
CAP = 200 << 20
CAPPED = f"import resource; resource.setrlimit(resource.RLIMIT_DATA, ({CAP}, {CAP}))\n"
linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's accounting of memory")


@pytest.fixture
def run(cpu, tmp_path):
    def run(code, before=""):
        command = [sys.executable, "-c", before + PRELUDE + textwrap.dedent(code)]
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        return subprocess.check_output(
            command, cwd=tmp_path, env=environment, timeout=120, text=True
        )

    return run


@pytest.mark.parametrize("name", ["cpu", "numpy"])
def test_python_threads_do_not_disturb_each_other(cpu, name):
    def work(seed):
        A, b, _ = problems.gaussian(60 + seed, 9, batch=40, seed=seed)
        return (solve, lstsq)[seed % 2](A, b, backend=name, seed=seed).x

    with ThreadPoolExecutor(6) as pool:
        together = list(pool.map(work, range(18)))
    assert all(np.array_equal(x, work(seed)) for seed, x in enumerate(together))


def test_a_fork_and_an_exit_in_the_middle_of_a_solve(run):
    run("""
        import os, threading
        def keep_solving():
            while True:
                solves()
        assert solves()
        threading.Thread(target=keep_solving, daemon=True).start()
        for _ in range(10):
            if not (child := os.fork()):
                os._exit(not solves())
            assert os.waitpid(child, 0)[1] == 0
    """)


def test_beside_pytorchs_threads(run):
    run("""
        import torch
        from concurrent.futures import ThreadPoolExecutor
        M, threads = torch.randn(300, 300), torch.get_num_threads()
        square = M @ M
        with ThreadPoolExecutor(1) as pool:
            same = lambda: torch.allclose(M @ M, square, atol=1e-3)
            products = [pool.submit(same) for _ in range(200)]
            assert all(solves() for _ in range(50)) and all(p.result() for p in products)
        assert torch.get_num_threads() == threads
    """)


@pytest.mark.parametrize("name", ["cpu", "numpy"])
def test_the_call_after_ctrl_c_works(run, name):
    run(f"""
        import signal, threading
        threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
        try:
            gpukacz.solve(A, b, method="rk", rtol=0, max_sweeps=1e12, backend="{name}")
        except KeyboardInterrupt:
            assert solves() and threading.active_count() == 1
        else:
            raise AssertionError
    """)


def test_the_call_after_a_failed_callback_works(backend):
    A, b, _ = problems.power_law(40, 30, 1.0, batch=3)
    before = solve(A, b, backend=backend).x
    with pytest.raises(ZeroDivisionError):
        solve(A, b, backend=backend, callback=lambda _: 1 / 0, progress=True)
    assert np.array_equal(solve(A, b, backend=backend).x, before)


@linux
@pytest.mark.slow
def test_ten_thousand_calls_leak_nothing(run):
    run("""
        import gc, os, sys
        from scipy import sparse
        few, S = (A[:32, :40, :9].copy(), b[:32, :40].copy()), sparse.csr_array(A[0, :9, :9])
        def measure(rounds):
            for _ in range(rounds):
                gpukacz.lstsq(*few, threads=2)
                gpukacz.solve(S, b[0, :9], history=True, max_sweeps=20, on_failure="ignore")
            gc.collect()
            pages = int(open("/proc/self/statm").read().split()[1])
            held = [len(os.listdir(f"/proc/self/{kind}")) for kind in ("fd", "task")]
            return np.array([pages, sys.getallocatedblocks(), sys.getrefcount(few[0]), *held])
        before = measure(1500)  # by when the allocators have settled
        growth = measure(5000) - before
        assert np.all(growth <= [64, 200, 0, 0, 0]), growth
    """)


@linux
@pytest.mark.parametrize("dtype", ["<f4", ">f4"], ids=["in-place", "converted"])
def test_a_mapped_batch_four_times_the_cap_on_memory(run, tmp_path, dtype):
    A, b, _ = problems.gaussian(2048, 64, batch=8, dtype="f")
    copies = 4 * CAP // A.nbytes
    mapped = np.lib.format.open_memmap(tmp_path / "A.npy", "w+", dtype, (copies, *A.shape))
    mapped[:] = A
    np.save(tmp_path / "b.npy", b)
    try:
        run("""
            A = np.load("A.npy", mmap_mode="r")
            np.save("x.npy", gpukacz.solve(A, np.load("b.npy"), backend="cpu", threads=2).x)
            try:
                A[: len(A) // 4].copy()
            except MemoryError:
                print("the cap holds")
        """, CAPPED).index("the cap holds")  # fmt: skip
    finally:
        (tmp_path / "A.npy").unlink()
    assert np.all(np.load(tmp_path / "x.npy") == solve(A, b, backend="cpu").x)


@linux
def test_what_cannot_fit_is_refused_at_once(run, tmp_path):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    with open(tmp_path / "A.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
    with zipfile.ZipFile(tmp_path / "A.npz", "w") as archive:
        archive.write(tmp_path / "A.npy", "A.npy")
    with h5py.File(tmp_path / "A.h5", "w") as file:
        file.create_dataset("A", header["shape"], "f8", chunks=(8, 8))
    scipy.io.savemat(tmp_path / "A.mat", {"A": np.ones((77, 77))})
    small = (tmp_path / "A.mat").read_bytes()
    (tmp_path / "A.mat").write_bytes(
        small.replace(b"M\0\0\0" * 2, (10**6).to_bytes(4, "little") * 2)
    )
    banner = "%%MatrixMarket matrix"
    (tmp_path / "A.mtx").write_text(f"{banner} array real general\n1000000 1000000\n1\n")
    (tmp_path / "A.mm").write_text(f"{banner} coordinate real general\n500000000 9 1\n1 1 1\n")
    printed = run("""
        import sys
        from gpukacz._cli import main
        sys.stderr = sys.stdout
        for suffix in ("npy", "npz", "h5", "mat", "mtx", "mm"):
            assert main(["solve", f"A.{suffix}", "A.npy"]) == 2
        many = np.broadcast_to(0, (10**6, 10**6))
        for options in ({"seed": many}, {"x0": np.broadcast_to(x[0], (*many.shape, 30))}):
            try:
                gpukacz.solve(A[0], b[0], **options)
            except MemoryError as error:
                print(error)
    """, CAPPED).splitlines()  # fmt: skip
    assert len(printed) == 8 and all(",000,0" in line for line in printed), printed
