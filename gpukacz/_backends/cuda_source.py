"""The CUDA kernel variants, and the source text of each."""

from __future__ import annotations

import itertools
import re
from importlib import resources
from typing import NamedTuple

import numpy as np

from .._job import Job
from .._methods import BY_NAME, LSTSQ

OPTIONS = ("--std=c++17", "--device-as-default-execution-space")
DTYPES = ("float32", "float64", "complex64", "complex128")


class Variant(NamedTuple):
    kernel: str
    dtype: str
    form: str  # "warp" and "block" are dense; "csr" is a block too

    @property
    def one_warp(self) -> bool:
        return self.form == "warp"


def all_variants() -> list[Variant]:
    kernels = [method._recipe().kernel for method in BY_NAME.values()] + [LSTSQ.kernel]
    every = itertools.starmap(Variant, itertools.product(kernels, DTYPES, ("warp", "block", "csr")))
    return [v for v in every if not (v.kernel == LSTSQ.kernel and v.one_warp)]


def variant_for(job: Job) -> Variant:
    batch = job.batch
    in_registers = batch.n <= (128 if batch.dtype.itemsize > 8 else 256)  # cuda/warp_rows.h
    dense = "warp" if in_registers and not job.least_squares else "block"
    return Variant(job.recipe.kernel, batch.dtype.name, dense if batch.pattern is None else "csr")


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
        "KZ_ONE_WARP": int(variant.one_warp),
        "KZ_MIN_BLOCKS": 1,
    }
    return "".join(f"#define {k} {v}\n" for k, v in macros.items()) + _inlined("cuda/entry.cu")
