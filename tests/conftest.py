import contextlib
import os
import platform
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from emulator import strict_cupy

import gpukacz
from gpukacz import _backends, _engine, _plan
from gpukacz._backends.native import cpu as cpu_backend
from gpukacz._backends.native import cuda, launches
from gpukacz._backends.native.params import QUEUE

# Under ASan the allocation itself ends in a guard.
FENCE = 0 if "libasan" in os.environ.get("LD_PRELOAD", "") else 4096


def missing(reason):
    """CI must have everything; elsewhere a missing tool skips its tests."""
    (pytest.fail if os.environ.get("GPUKACZ_REQUIRE_ALL") else pytest.skip)(reason)


@pytest.fixture
def force():
    """`force(products=True)` overrules that choice of the plan until the test ends."""
    with contextlib.ExitStack() as stack:
        yield lambda **choices: stack.enter_context(_plan.forced(**choices))


@pytest.fixture
def rng(request):
    """Seeded by the test's name, so its data does not depend on which tests ran before."""
    return np.random.default_rng(list(request.node.name.encode()))


@pytest.fixture
def cpu(monkeypatch):
    """Its workspace starts as garbage, so that reading it first shows. So does an overrun."""
    noise = np.random.default_rng(0).choice(np.array([0xFF, 0x42, 0xC2], np.uint8), 64).repeat(8)
    fences = []

    def check_fences():
        assert all(np.array_equal(fence, np.resize(noise, FENCE)) for fence in fences)

    def allocate(size):
        check_fences()
        memory = np.concatenate([np.resize(noise, size), np.resize(noise, FENCE)])
        fences[:-1] = []
        fences.append(memory[size:])
        return memory[:size]

    monkeypatch.setattr(cpu_backend, "_allocate", allocate)
    try:
        name = _backends.choose("cpu").name
    except gpukacz.BackendUnavailableError as error:
        missing(str(error))
    yield name
    check_fences()


@pytest.fixture
def emulated(monkeypatch):
    """Puts the strict stand-in and its emulator in CuPy's place."""
    if not shutil.which("g++") or (sys.platform, platform.machine()) != ("linux", "x86_64"):
        missing("the emulator needs g++ on x86-64 Linux")
    monkeypatch.setitem(sys.modules, "cupy", strict_cupy.cupy)
    monkeypatch.setattr(_backends, "_opened", {})
    cuda._kernel.cache_clear()
    return strict_cupy.cupy


REAL_CUDA = pytest.param("real-cuda", marks=pytest.mark.gpu)
# Each emulated kernel takes a second or two to compile. The quick tests run them by `compiled`.
SLOW_CUDA = pytest.param("cuda", marks=pytest.mark.slow)


@pytest.fixture(params=["cpu", "numpy", "cupy", SLOW_CUDA, REAL_CUDA])
def backend(request):
    return _opened(request)


@pytest.fixture(params=["cpu", "cuda", REAL_CUDA])
def compiled(request):
    """The backends that are compared with the NumPy one."""
    return _opened(request)


@pytest.fixture(params=["cpu", "numpy"])
def host(request):
    """For sizes that the emulator would take too long over."""
    return _opened(request)


@pytest.fixture
def stages(monkeypatch):
    """The stages that have run, in order."""
    seen, run = [], _engine._Run.one

    def watched(self, problem, stage, chosen):
        seen.append(stage.recipe.name)
        run(self, problem, stage, chosen)

    monkeypatch.setattr(_engine._Run, "one", watched)
    return seen


@pytest.fixture
def ran(monkeypatch):
    """The kernels, CUDA forms and fast paths that have run."""
    seen, run_chunk = set(), cpu_backend._run_chunk
    cpu_kernel, cuda_kernel = cpu_backend._kernel, cuda._kernel

    def watched_chunk(*args):
        words = run_chunk(*args)
        taken = words[QUEUE.index("paths")]
        seen.update(name for bit, name in enumerate(cpu_backend.PATHS) if taken >> bit & 1)
        return words

    def watched_cuda(cupy, variant):
        seen.update([variant.kernel, variant.form])
        return cuda_kernel(cupy, variant)

    watched_cuda.cache_clear = cuda_kernel.cache_clear
    monkeypatch.setattr(cpu_backend, "_run_chunk", watched_chunk)
    monkeypatch.setattr(cpu_backend, "_kernel", lambda *key: seen.add(key[-1]) or cpu_kernel(*key))
    monkeypatch.setattr(cuda, "_kernel", watched_cuda)
    return seen


@pytest.fixture
def split(monkeypatch):
    """Ends a launch after every request. Gives the options for that, and the launches seen."""
    seen = []
    monkeypatch.setattr(launches, "next_budget", lambda *_: 1)
    return {"callback": seen.append}, seen


def _opened(request):
    name = request.param.removeprefix("real-")
    if name != request.param:
        try:
            _backends.choose(name)
        except gpukacz.BackendUnavailableError as error:
            pytest.skip(str(error))
    elif name != "numpy":
        request.getfixturevalue("cpu" if name == "cpu" else "emulated")
    return name


@pytest.fixture
def data():
    if not os.environ.get("GPUKACZ_DATA"):
        pytest.skip("set GPUKACZ_DATA to the folder of public test matrices")
    return Path(os.environ["GPUKACZ_DATA"])
