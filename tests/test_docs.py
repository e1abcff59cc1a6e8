import re
import shlex
from pathlib import Path

import pytest

from gpukacz._cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCKS = {page.name: re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.S) for page in PAGES}


@pytest.mark.parametrize("name", [name for name, blocks in BLOCKS.items() if blocks])
@pytest.mark.filterwarnings("error::gpukacz.ConvergenceWarning")
def test_the_code_runs(name, cpu, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if any("import cupy" in code for _, code in BLOCKS[name]):
        pytest.importorskip("dask.array")  # before it can take the stand-in for CuPy
        request.getfixturevalue("emulated")
    names = {}
    for language, code in BLOCKS[name]:
        if language == "python":
            exec(code, names)
        for command in re.findall(r"^gpukacz (.*)", code, re.M):
            assert main(shlex.split(command, comments=True)) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for to, part in re.findall(r"\]\(([^#)]*)#?(.*?)\)", page.read_text()):
        assert (target := page.parent / to if to else page).exists()
        assert not part or f"# {part.replace('-', ' ')}\n" in target.read_text().lower()
