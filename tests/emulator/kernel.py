"""A stand-in for cupy.RawKernel that compiles the source against cuda.h and runs it there."""

import ctypes
import fcntl
import functools
import hashlib
import mmap
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from gpukacz._backends.native.params import FIELDS

HERE = Path(__file__).parent
CACHE = Path(sys.prefix if sys.prefix != sys.base_prefix else HERE) / "build" / "emulator"
LAYOUT = '#pragma GCC diagnostic ignored "-Winvalid-offsetof"\n' + "".join(
    f"static_assert(__builtin_offsetof(Params, {field}) == {8 * k});\n"
    for k, field in enumerate(FIELDS)
)
SANITIZE = ["-O0", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
ENTRY = """
__shared__ char never_empty;
extern char __start_on_chip_variables[] __attribute__((visibility("hidden")));
extern char __stop_on_chip_variables[] __attribute__((visibility("hidden")));
extern "C" int params_bytes() { return sizeof(Params); }
extern "C" const char* launch(int blocks, int threads, int shared_bytes, const Params* given) {
  static const Params* p;
  p = given;
  return emulate({blocks, threads, shared_bytes, sizeof(Real) == 4, __start_on_chip_variables,
                  __stop_on_chip_variables, [] { run_chains(*p); }});
}
"""
_WORKSPACE, _WORKER_BYTES = list(FIELDS).index("workspace"), list(FIELDS).index("worker_bytes")


class EmulationError(AssertionError):
    pass


def _library(source, flags=(), needs=()):
    """Compiled once, for all test processes and for later runs."""
    environment = os.environ.copy()
    sanitize = SANITIZE * ("libasan" in environment.pop("LD_PRELOAD", ""))
    flags = ["-std=c++17", "-fPIC", "-fno-strict-aliasing", "-fno-gnu-unique", *flags, *sanitize]
    key = source + (HERE / "cuda.h").read_text() + repr([flags, needs])
    CACHE.mkdir(parents=True, exist_ok=True)
    path = CACHE / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.so"
    run = functools.partial(subprocess.run, text=True, check=True, env=environment)
    with open(path.with_suffix(".lock"), "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not path.exists():
            code, part = path.with_suffix(".o"), path.with_suffix(".part")
            run(["g++", *flags, f"-I{HERE}", "-c", "-xc++", "-", "-o", code], input=source)
            run(["g++", "-shared", *sanitize, code, *needs, "-o", part])
            part.rename(path)
            code.unlink()
    return str(path)


@functools.cache
def build(source, checks_races):
    runtime = _library((HERE / "runtime.cpp").read_text(), ["-O2"])
    source = source.replace("extern __shared__ __align__(16) u64 on_chip[];", "")
    flags = ["-Og", *["-fsanitize=thread"] * checks_races]
    library = ctypes.CDLL(_library(f'#include "cuda.h"\n{source}{LAYOUT}{ENTRY}', flags, [runtime]))
    library.launch.restype = ctypes.c_char_p
    return library


class RawKernel:
    num_regs, shared_size_bytes, max_dynamic_shared_size_bytes = 128, 0, 48 << 10
    checks_races = False  # it runs many times slower

    def __init__(self, code, name, options):
        assert f" {name}(" in code and isinstance(options, tuple)
        self.code, self.options = code, options

    def compile(self):
        pass

    def __call__(self, grid, block, arguments, shared_mem):
        assert "--std=c++17" in self.options
        library, (params,) = build(self.code, self.checks_races), arguments
        by_value = isinstance(params, np.ndarray) and params.size == 1 and params.dtype.names
        if not by_value or params.nbytes != library.params_bytes():
            raise EmulationError("the argument is not the kernel's parameter struct")
        assert grid[0] > 0 and 0 < block[0] <= 256 and block[0] % 32 == 0
        assert shared_mem <= self.max_dynamic_shared_size_bytes <= 99 << 10
        words = np.frombuffer(params.tobytes(), np.int64).copy()
        spread = _Spread(words, grid[0]) if self.checks_races and words[_WORKSPACE] else None
        if fault := library.launch(grid[0], block[0], shared_mem, words.tobytes()):
            raise EmulationError(fault.decode())
        if spread:
            spread.copy(back=True)


class _Spread:
    """Moves the workers' memory 2**32 bytes apart, so that an offset of 32 bits makes them race."""

    def __init__(self, words, workers):
        self.home, self.size = int(words[_WORKSPACE]), int(words[_WORKER_BYTES])
        flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | 0x4000  # MAP_NORESERVE
        self.workers, self.memory = workers, mmap.mmap(-1, workers << 32, flags)
        self.start = ctypes.addressof(ctypes.c_char.from_buffer(self.memory))
        words[_WORKSPACE], words[_WORKER_BYTES] = self.start, 1 << 32
        self.copy(back=False)

    def copy(self, back):
        for k in range(self.workers):
            places = self.start + (k << 32), self.home + k * self.size
            ctypes.memmove(*places[:: -1 if back else 1], self.size)
