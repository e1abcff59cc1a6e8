"""The CUDA kernel variants, and the source text of each."""

from __future__ import annotations

import itertools
import re
from typing import NamedTuple

import numpy as np

from ..._headers import kernel_text
from ..._methods import BY_NAME, COLUMN_SWEEPS, Recipe, recipe_of
from ..._plan.kernels import (
    TARGET_COLUMNS,
    THREAD_COLUMNS,
    WARP_COLUMNS,
    lanes_for,
    runs_in_groups,
    team_for,
)

OPTIONS = ("--std=c++17", "--diag-suppress=177")  # not every kernel uses every constant
DTYPES = ("float32", "float64", "complex64", "complex128")
_DIRECT_ENTRIES = {
    "gram": "gram",
    "any_gram": "gram",
    "bounded_gram": "gram",
    "wide_gram": "gram",
    "widen": "widen",
    "householder": "orthogonal",
    "extended": "orthogonal",
    "bounded": "orthogonal",
    "dependent": "orthogonal",
    "banded": "banded",
    "extended_banded": "banded",
    "beam": "beam",
    "sparse_product": "sparse_product",
}


class Variant(NamedTuple):
    """`form` is the layout; _plan/kernels.py lists those."""

    kernel: str
    dtype: str
    form: str

    @property
    def is_direct(self) -> bool:
        return self.kernel in _DIRECT_ENTRIES

    @property
    def columns(self) -> int:
        """Of a layout that is built for one number of them, or else 0."""
        found = re.fullmatch(r"(?:thread|targets|lanes\d+x)(\d+)", self.form)
        return int(found[1]) if found else 0

    @property
    def lanes(self) -> int:
        """The threads that share a system in such a layout."""
        found = re.match(r"lanes(\d+)", self.form)
        return int(found[1]) if found else int(self.columns > 0)

    @property
    def is_group(self) -> bool:
        return self.form.endswith("group")

    @property
    def team(self) -> tuple[int, int]:
        """If a chain's vectors are in registers: its threads, and each one's entries. Or 0, 0."""
        found = re.fullmatch(r"team(\d+)x(\d+)", self.form)
        return (int(found[1]), int(found[2])) if found else (0, 0)

    @property
    def registers(self) -> int:
        """The most that a thread may use. With 168, a multiprocessor holds 12 warps."""
        row_bytes = self.team[1] * np.dtype(self.dtype).itemsize
        return 168 if 0 < row_bytes <= 128 and self.dtype != "complex128" else 255


def sweeping_recipes() -> dict[str, Recipe]:
    return {recipe.kernel: recipe for recipe in (*map(recipe_of, BY_NAME.values()), COLUMN_SWEEPS)}


def _team_forms(recipe: Recipe, dtype: str, every_width: bool) -> list[str]:
    teams = dict.fromkeys(filter(None, (team_for(recipe, n, dtype) for n in range(1, 4096, 8))))
    forms = [f"team{lanes}x{entries}" for lanes, entries in teams]
    variants = [Variant("", dtype, form) for form in forms]
    widest = {(v.team[0], v.registers): v.form for v in variants}
    return forms if every_width else list(widest.values())


def all_variants(every_width: bool = False) -> list[Variant]:
    """Of the forms with a width, by default only the widest, which need the most registers."""
    widths = slice(None if every_width else -1, None)
    variants = []
    for recipe, dtype in itertools.product(sweeping_recipes().values(), DTYPES):
        forms = ["block", "csr"]
        if not recipe.sweeps_columns:
            forms += _team_forms(recipe, dtype, every_width)
        if runs_in_groups(recipe):
            forms += ["group", "csr_group"]
        variants += [Variant(recipe.kernel, dtype, form) for form in forms]
    for kernel, dtype in itertools.product((*THREAD_COLUMNS, "bounded_gram"), DTYPES):
        size, is_bounded = np.dtype(dtype).itemsize, kernel == "bounded_gram"
        forms = [f"lanes{lanes_for(n + 1, size)}x{n + 1}" for n in range(WARP_COLUMNS[dtype])][
            widths
        ]
        if not is_bounded:
            forms += [f"thread{n + 1}" for n in range(THREAD_COLUMNS[kernel][dtype])][widths]
            forms += [f"targets{n + 1}" for n in range(TARGET_COLUMNS[dtype])][widths]
            forms += ["chip", "block"]
        if not (is_bounded and "complex" in dtype):
            variants += [Variant(kernel, dtype, form) for form in forms]
    variants += [Variant("bounded", "float64", "warps"), Variant("widen", "float32", "entries")]
    variants += [Variant("wide_gram", t, form) for t in DTYPES for form in ("chip", "block")]
    variants += [Variant(kernel, "float64", "block") for kernel in ("bounded", "dependent")]
    variants += [Variant(kernel, "float64", "systems") for kernel in ("banded", "extended_banded")]
    variants += [Variant("sparse_product", t, "rows") for t in ("float64", "complex128")]
    variants += [Variant("beam", t, "rays") for t in ("float32", "float64")]
    kernels, dtypes = ("householder", "extended"), ("float64", "complex128")
    return variants + [Variant(*pair, "block") for pair in itertools.product(kernels, dtypes)]


def _inlined(path: str, seen: set[str]) -> str:
    """CuPy's disk cache does not see included files, so they are pasted in."""
    if path in seen or path.startswith("cpu/"):
        return ""
    seen.add(path)
    text = kernel_text(path).replace("#pragma once\n", "")
    return re.sub(r'^#include "(.+)"$', lambda found: _inlined(found[1], seen), text, flags=re.M)


def source(variant: Variant) -> str:
    dtype = np.dtype(variant.dtype)
    macros = {
        "KZ_REAL": "float" if dtype.char in "fF" else "double",
        "KZ_COMPLEX": int(dtype.kind == "c"),
    }
    if variant.is_direct:
        files = [f"cuda/{_DIRECT_ENTRIES[variant.kernel]}.cu"]
        macros["KZ_KERNEL"], macros["KZ_WARP_TEAMS"] = variant.kernel, int(variant.form == "warps")
        if variant.kernel.endswith("gram"):
            files.insert(0, "cuda/warp_layouts.h" if variant.columns else "cuda/block_layout.h")
            macros |= {
                "KZ_COLUMNS": variant.columns,
                "KZ_LANES": variant.lanes,
                "KZ_SHARES_FACTOR": int(variant.form.startswith("targets")),
                "KZ_SEARCHES_BOUNDS": int(variant.kernel == "bounded_gram"),
                "KZ_PLAIN": int(variant.kernel == "gram"),
                "KZ_SHAPE": "Wide" if variant.kernel == "wide_gram" else "Tall",
                "KZ_ON_CHIP": int(variant.form == "chip"),
            }
    else:
        recipe = sweeping_recipes()[variant.kernel]
        header, chain = f"methods/{recipe.file}", f"SolveChain<method_named::{variant.kernel}>"
        if recipe.sweeps_columns:
            header, chain = "lstsq", "LstsqChain"
        files = [f"sweeps/{header}.h", "cuda/sweeps.cu"]
        macros["KZ_CHAIN"], macros["KZ_REGISTERS"] = chain, variant.registers
        macros["KZ_STORAGE"] = "CsrRows" if variant.form.startswith("csr") else "DenseRows"
        macros["KZ_TEAM"], macros["KZ_ENTRIES"] = variant.team
        macros["KZ_GROUP"] = int(variant.is_group)
    seen: set[str] = set()
    defined = "".join(f"#define {name} {value}\n" for name, value in macros.items())
    return defined + "".join(_inlined(file, seen) for file in files)
