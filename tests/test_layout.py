"""The rules of docs/architecture.md."""

import ast
import graphlib
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def test_imports_form_no_cycle():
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
    assert "gpukacz._engine" in graph["gpukacz._api"]
    graphlib.TopologicalSorter(graph).prepare()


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
