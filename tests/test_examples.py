import re
import runpy
import sys
from pathlib import Path

import matplotlib
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def run(tmp_path, cpu, monkeypatch, capsys):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        return capsys.readouterr().out

    yield run
    matplotlib.pyplot.close("all")


def figure(label, printed):
    return float(re.search(rf"{label} ([\d.]+)", printed)[1])


@pytest.mark.slow
def test_simulated_data(run):
    assert "Result(64 CONVERGED;" in run("ct_stack")
    assert "Result(4 CONVERGED;" in run("particle_imaging")
    tensors = run("diffusion_tensors")
    assert 0.9 < figure("within two standard errors:", tensors) < 0.98
    assert figure("relative to the robust one:", tensors) > 3
    assert figure("error in an abundance:", run("unmixing")) < 0.02
    assert figure("error in T2:", run("t2_map")) < 0.1


@pytest.mark.slow
def test_measured_data(run, data):
    tooth = run("ct_stack", data / "tooth.h5")
    assert 294 < figure("detector pixel", tooth) < 298 and "Result(2 CONVERGED;" in tooth
    files = data / "mpi_S.mat", data / "mpi_b1.mat"
    assert "Result(4 CONVERGED;" in run("particle_imaging", "--measured", *files)
    assert "Result(1000 CONVERGED;" in run("diffusion_tensors", data / "diffusion.npz")
    assert "Result(10000 CONVERGED;" in run("unmixing", data / "jasper.npz")
