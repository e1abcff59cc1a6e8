"""A stand-in for cupy.RawKernel that compiles the source against cuda.h and runs it there."""

import ctypes
import functools
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from gpukacz._backends.params import FIELDS

LAYOUT = "".join(
    f"static_assert(__builtin_offsetof(Params, {field}) == {8 * k});\n"
    for k, field in enumerate(FIELDS)
)
SANITIZE = ["-O0", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
ENTRY = """
extern "C" int params_bytes() { return sizeof(Params); }
extern "C" int emulate(int blocks, int threads, int shared_bytes, const Params* given) {
  static const Params* p;
  p = given;
  const unsigned mode = _mm_getcsr(), flushing = 0x8040;
  if (sizeof(Real) == 4) _mm_setcsr(mode | flushing);
  const int outcome = emulator::launch(blocks, threads, shared_bytes, [] { run_chains(*p); });
  _mm_setcsr(mode);
  return outcome;
}
"""


class EmulationError(AssertionError):
    pass


@functools.cache
def build(source):
    with tempfile.TemporaryDirectory() as folder:
        library, header = f"{folder}/kernel.so", Path(__file__).with_name("cuda.h")
        flags = ["-std=c++17", "-O1", "-shared", "-fPIC", "-fno-strict-aliasing", "-fno-gnu-unique"]
        environment = os.environ.copy()
        if "libasan" in environment.pop("LD_PRELOAD", ""):
            flags += SANITIZE
        command = ["g++", *flags, "-include", header, "-xc++", "-", "-o", library]
        subprocess.run(
            command, input=source + LAYOUT + ENTRY, text=True, check=True, env=environment
        )
        return ctypes.CDLL(library)


class RawKernel:
    num_regs = 128

    def __init__(self, code, name, options):
        assert f" {name}(" in code and isinstance(options, tuple)
        self.code, self.options = code, options

    def compile(self):
        pass

    @property
    def library(self):
        assert "--std=c++17" in self.options
        return build(self.code)

    def __call__(self, grid, block, arguments, shared_mem):
        (params,) = arguments
        by_value = isinstance(params, np.ndarray) and params.size == 1 and params.dtype.names
        if not by_value or params.nbytes != self.library.params_bytes():
            raise EmulationError("the argument is not the kernel's parameter struct")
        assert grid[0] > 0 and 0 < block[0] <= 256 and block[0] % 32 == 0 and shared_mem <= 48 << 10
        outcome = self.library.emulate(grid[0], block[0], shared_mem, params.tobytes())
        if outcome:
            raise EmulationError(["threads wait at different barriers", "overrun"][outcome - 1])
