import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(tmp_path, cpu):
    def run(name, *arguments):
        command = [sys.executable, "-Werror::UserWarning", EXAMPLES / f"{name}.py", *arguments]
        environment = os.environ | {"MPLBACKEND": "agg"}
        printed = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        return printed

    return run


def figure(label, printed):
    return float(re.search(rf"{label} ([\d.]+)", printed)[1])


def test_simulated_data(run):
    assert figure("at most", run("ct_stack")) < 0.03
    assert "Result(4 CONVERGED;" in run("non_negative")
    assert figure("error in T:", run("pixel_fit")) < 0.02


def test_measured_data(run, data):
    tooth = run("ct_stack", data / "tooth.h5")
    assert 294 < figure("detector pixel", tooth) < 298 and figure("at most", tooth) < 0.03
    files = data / "mpi_S.mat", data / "mpi_b1.mat"
    assert "Result(4 CONVERGED;" in run("non_negative", "--measured", *files)
