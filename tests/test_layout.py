"""The rules of docs/architecture.md."""

import ast
import graphlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gpukacz
from gpukacz._headers import read_constants, read_struct

ROOT = Path(__file__).parents[1]


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def imports():
    """Those inside functions and under TYPE_CHECKING count too."""
    paths = {name_of(path): path for path in (ROOT / "gpukacz").rglob("*.py")}
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        package = path.relative_to(ROOT).parts[:-1]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                parent = package[: len(package) + 1 - node.level]
                base = ".".join([*parent, *filter(None, [node.module])])
                members = (f"{base}.{alias.name}" for alias in node.names)
                graph[name] |= {member if member in paths else base for member in members}
    return graph


def test_imports_form_no_cycle():
    graph = imports()
    assert "gpukacz._engine" in graph["gpukacz._fitting.call"]
    graphlib.TopologicalSorter(graph).prepare()


def test_packages_form_no_cycle():
    """A package counts as one, beside its siblings."""
    graph = {}
    for name, targets in imports().items():
        for target in targets:
            pairs = zip(name.split("."), target.split("."), strict=False)
            if depth := next((k + 1 for k, (a, b) in enumerate(pairs) if a != b), 0):
                own, other = (".".join(v.split(".")[:depth]) for v in (name, target))
                graph.setdefault(own, set()).add(other)
    assert "gpukacz._problem" in graph["gpukacz._backends"]
    graphlib.TopologicalSorter(graph).prepare()


@pytest.mark.parametrize("line", ["constexpr int kPatience = 2 * 50;", "constexpr int kA = kB;"])
def test_a_constant_that_python_cannot_read_is_refused(line):
    assert read_constants("constexpr double kA = 1e-3;") == {"kA": [1e-3]}
    with pytest.raises(ValueError, match="keep it plain"):
        read_constants(line)


def test_a_field_that_python_cannot_read_is_refused():
    with pytest.raises(ValueError, match="keep it plain"):
        read_struct("Options", "struct Options {\n  double step{1};\n};")


def test_a_kernel_whose_traits_differ_from_those_in_python_is_refused(compiled):
    class Mistaken(gpukacz.RK):
        _traits = gpukacz.RK._traits._replace(keeps_last=False)

    with pytest.raises(RuntimeError, match="differ in traits"):
        gpukacz.solve([[1.0]], [1.0], method=Mistaken(), backend=compiled)


def test_a_method_is_named_only_in_its_own_files():
    sources = [*ROOT.glob("gpukacz/**/*.py"), *ROOT.glob("kernels/**/*.*"), ROOT / "CMakeLists.txt"]
    naming = {
        p.relative_to(ROOT).as_posix() for p in sources if re.search("[Bb]regman", p.read_text())
    }
    assert naming == {
        "kernels/sweeps/methods/bregman.h",
        "gpukacz/_backends/array/sweeps/methods/bregman.py",
        "gpukacz/_methods.py",
        "gpukacz/__init__.py",
    }


@pytest.mark.slow
def test_the_recipe_for_a_new_method_works(tmp_path, emulated):
    """On NumPy and in the emulator. CMake finds the same header by its last line."""
    for folder in ("gpukacz", "kernels"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    for path in [*tmp_path.rglob("bregman.h"), *tmp_path.rglob("bregman.py")]:
        renamed = path.read_text().replace("bregman", "mine").replace("Bregman", "Mine")
        path.with_stem("mine").write_text(renamed)
    methods = tmp_path / "gpukacz" / "_methods.py"
    added = """@dataclass(frozen=True)
class Mine(Method):
    _file = "mine"
    _traits = Bregman._traits
    l1: float = 0.0

BY_NAME: dict[str, Method] = {"mine": Mine(),"""
    methods.write_text(methods.read_text().replace("BY_NAME: dict[str, Method] = {", added))
    script = """
import sys, numpy as np
sys.meta_path[:] = [finder for finder in sys.meta_path if "editable" not in type(finder).__module__]
import gpukacz
from emulator import strict_cupy
sys.modules["cupy"] = strict_cupy.cupy
A, b, x = gpukacz.problems.gaussian(30, 4)
for backend in ("numpy", "cuda"):
    result = gpukacz.solve(A, b, method="mine", backend=backend)
    assert result.method == "mine" and np.abs(result.x - x).max() < 1e-5
"""
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests")}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)
