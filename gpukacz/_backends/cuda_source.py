"""The CUDA kernel variants, and the source text of each."""

from __future__ import annotations

import itertools
import re
from importlib import resources
from typing import NamedTuple

import numpy as np

from .._job import Job
from .._methods import BY_NAME, LSTSQ

OPTIONS = ("--std=c++17",)
DTYPES = ("float32", "float64", "complex64", "complex128")


class Variant(NamedTuple):
    kernel: str
    dtype: str
    form: str  # "block" is dense and "csr" sparse; "warp3" is dense with 64 < n <= 96, and so on

    @property
    def one_warp(self) -> int:
        """The entries of a row that each thread holds, or 0."""
        return int(self.form[4:]) if self.form.startswith("warp") else 0

    @property
    def registers(self) -> int:
        """The most that a thread may use."""
        lean = self.one_warp and self.dtype == "float32"
        # ark's momentum follows a recurrence in double precision.
        return 255 if not lean else 128 if self.kernel == "ark" else 64


def _most_held(kernel: str, dtype: str) -> int:
    return 0 if kernel == LSTSQ.kernel else 4 if dtype == "complex128" else 8


def all_variants(every_width: bool = False) -> list[Variant]:
    """Of the one-warp forms, by default only the widest, which needs the most registers."""
    kernels = [method._recipe().kernel for method in BY_NAME.values()] + [LSTSQ.kernel]
    variants = []
    for kernel, dtype in itertools.product(kernels, DTYPES):
        warps = [f"warp{held + 1}" for held in range(_most_held(kernel, dtype))]
        forms = [*(warps if every_width else warps[-1:]), "block", "csr"]
        variants += [Variant(kernel, dtype, form) for form in forms]
    return variants


def variant_for(job: Job) -> Variant:
    kernel, dtype, held = job.recipe.kernel, job.batch.dtype.name, max(1, -(-job.batch.n // 32))
    dense = f"warp{held}" if held <= _most_held(kernel, dtype) else "block"
    return Variant(kernel, dtype, dense if job.batch.pattern is None else "csr")


def _inlined(path: str) -> str:
    """CuPy's disk cache does not see included files, so they are pasted in."""
    file = resources.files("gpukacz.kernels")
    for part in path.split("/"):
        file = file / part
    text = file.read_text(encoding="utf-8").replace("#pragma once\n", "")
    return re.sub(r'^#include "(.+)"$', lambda found: _inlined(found[1]), text, flags=re.M)


def source(variant: Variant) -> str:
    dtype = np.dtype(variant.dtype)
    macros = {
        "KZ_KERNEL": variant.kernel,
        "KZ_REAL": "float" if dtype.char in "fF" else "double",
        "KZ_COMPLEX": int(dtype.kind == "c"),
        "KZ_SPARSE": int(variant.form == "csr"),
        "KZ_ONE_WARP": variant.one_warp,
        "KZ_REGISTERS": variant.registers,
    }
    return "".join(f"#define {k} {v}\n" for k, v in macros.items()) + _inlined("cuda/entry.cu")
