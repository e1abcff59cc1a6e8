import json
import os
import pty
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from gpukacz import problems
from gpukacz._cli import main

MATRIX = "%%MatrixMarket matrix coordinate real general\n3 2 4\n1 1 2.0\n2 2 1\n3 1 1\n3 2 1\n"
COMMAND = [sys.executable, "-m", "gpukacz"]


@pytest.fixture(autouse=True)
def system(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("A.mtx").write_text(MATRIX)
    np.save("b.npy", [2.0, 2, 3])


@pytest.mark.parametrize("command", ["info", "selftest", "demo --systems 9"])
def test_reports(command, capsys, cpu):
    assert main(command.split()) == 0
    assert "cpu" in capsys.readouterr().out


READERS = {
    "npy": lambda name: np.load(name).T,
    "h5": lambda name: h5py.File(name)["x"][:].T,
    "mtx": scipy.io.mmread,
    "mat": lambda name: scipy.io.loadmat(name)["x"],
    "csv": lambda name: np.loadtxt(name, complex, delimiter=","),
    "txt": lambda name: np.loadtxt(name, complex),
}


@pytest.mark.parametrize("unit", [1, 1j])
@pytest.mark.parametrize("suffix", READERS)
def test_x_is_written_as_each_format_expects(suffix, unit):
    scipy.io.mmwrite("b.mtx", unit * np.array([[2.0, 6], [2, 4], [3, 7]]))
    assert main(["solve", "A.mtx", "b.mtx", "-o", f"x.{suffix}"]) == 0
    assert np.abs(READERS[suffix](f"x.{suffix}") / unit - [[1, 3], [2, 4]]).max() < 1e-6


def test_format_version_1_of_the_npz():
    np.save("b.npy", [[2.0, 2, 3], [2, 2, 4]])
    assert main(["solve", "A.mtx", "b.npy", "-o", "x.npz", "--backend", "numpy"]) == 1
    saved = dict(np.load("x.npz"))
    assert (saved.pop("format_version"), saved.pop("method")) == (1, "gk")
    assert saved.pop("status_names")[saved["status"]].tolist() == ["CONVERGED", "STALLED"]
    assert np.abs(saved.pop("x")[0] - [1, 2]).max() < 1e-6 and saved.pop("backend") == "numpy"
    shapes = {name: array.shape for name, array in saved.items()}
    assert shapes == dict.fromkeys(["status", "converged", "residual", "sweeps", "steps"], (2,))


def test_json(capsys):
    assert main(["lstsq", "A.mtx", "b.npy", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["x"] == pytest.approx([1, 2]) and printed["status"] == "CONVERGED"
    np.save("b.npy", [[2, 2, 3], [2, np.nan, 3]])
    assert main(["solve", "A.mtx", "b.npy", "--json"]) == 2
    printed = json.loads(capsys.readouterr().out)
    assert printed["converged"] == [True, False] and printed["residual"][1] is None
    assert main(["solve", "A.mtx", "missing.npy", "--json"]) == 2
    assert "missing.npy: No such file" in json.loads(capsys.readouterr().out)["error"]


def test_exit_codes(capsys):
    np.save("noisy.npy", [2.0, 2, 4])
    assert main(["solve", "A.mtx", "noisy.npy"]) == 1
    assert main(["lstsq", "A.mtx", "noisy.npy"]) == 0
    assert main(["solve", "A.mtx", "noisy.npy", "--rtol", "0", "--max-sweeps", "2"]) == 0
    assert main(["solve", "A.mtx"]) == 2
    Path("A.mtx").write_text(MATRIX.replace("2.0", "2,5"))
    assert main(["solve", "A.mtx", "b.npy"]) == 2
    assert "A.mtx: line 3" in capsys.readouterr().err


@pytest.mark.parametrize("link", [None, os.link, os.symlink])
def test_an_input_is_never_overwritten(link):
    if link:
        link("b.npy", "x.npy")
    assert main(["solve", "A.mtx", "b.npy", "-o", "x.npy" if link else "./b.npy"]) == 2
    assert np.load("b.npy").tolist() == [2, 2, 3]


def test_a_failed_write_leaves_the_old_file(monkeypatch):
    def full_disk(file, _):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    Path("x.npy").write_text("old")
    monkeypatch.setattr(np, "save", full_disk)
    assert main(["solve", "A.mtx", "b.npy", "-o", "x.npy"]) == 2
    assert Path("x.npy").read_text() == "old" and len(os.listdir()) == 3


def test_progress_shows_on_a_terminal_only_and_ctrl_c_ends_the_run():
    assert subprocess.run([*COMMAND, "solve", "A.mtx", "b.npy"], capture_output=True).stderr == b""
    np.savez("long.npz", **problems.gaussian(300, 300, batch=4)._asdict())
    screen, terminal = pty.openpty()
    arguments = ["solve", "long.npz", "--rtol", "0", "--max-sweeps", "1e9", "-o", "x.npy"]
    with subprocess.Popen(
        [*COMMAND, *arguments], stderr=terminal, env=os.environ | {"TERM": "xterm"}
    ) as process:
        os.close(terminal)
        shown = b""
        while b"solving" not in shown:
            shown += os.read(screen, 4096)
        time.sleep(0.3)
        process.send_signal(signal.SIGINT)
        try:
            assert process.wait(30) == 130
        finally:
            process.kill()
    os.close(screen)
    assert not Path("x.npy").exists()


def test_public_files(data, capsys, cpu):
    pairs = [("well1850.mtx.gz", "well1850_rhs1.mtx.gz"), ("mpi_S.mat", "mpi_b1.mat")]
    for a, b in pairs:
        assert main(["lstsq", str(data / a), str(data / b), "--damp", "1e-3", "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["residual"] < 1e-3
    np.save("b.npy", np.ones(315))
    assert main(["lstsq", str(data / "WorldCities.mat"), "b.npy", "-o", "x.npy"]) == 0
    assert np.load("x.npy").shape == (100,)


def test_compare_draws_a_figure():
    assert main(["compare", "A.mtx", "b.npy", "--seeds", "3"]) == 0
    assert Path("compare.png").read_bytes().startswith(b"\x89PNG")
