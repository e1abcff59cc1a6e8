import json
import os
import pty
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from gpukacz import problems, solve
from gpukacz._cli import arguments, main, selftest
from gpukacz._methods import BY_NAME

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


def test_the_demo_shows_the_chains(capsys, cpu):
    assert main(["demo", "--systems", "9"]) == 0
    lines = [line.replace("│", "").split() for line in capsys.readouterr().out.splitlines()]
    sweeps = {cells[0]: float(cells[2]) for cells in lines if cells[1:2] == ["cpu"]}
    assert sweeps["gk"] < sweeps["sag-rk"] < min(sweeps["rk"], sweeps["apk"])


def test_a_race_has_a_progress_bar_on_a_terminal_only(capsys, monkeypatch):
    assert main(["compare", "A.mtx", "b.npy", "--seeds", "1"]) == 0
    assert not capsys.readouterr().err
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    assert main(["compare", "A.mtx", "b.npy", "--seeds", "1"]) == 0
    assert "11/11" in capsys.readouterr().err


def test_curves_that_coincide_can_be_told_apart():
    from matplotlib.figure import Figure

    from gpukacz.plot import convergence

    result = solve(*problems.gaussian(20, 10)[:2], method="rk", history=True)
    lines = convergence(dict.fromkeys("abcdefgh", result), Figure().add_subplot()).lines
    assert len({line.get_marker() for line in lines}) == 8
    assert len({line.get_markevery()[0] for line in lines}) == 8
    assert all(line.is_dashed() for line in lines[1:])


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
    assert (
        main(["solve", "A.mtx", "b.npy", "-o", "x.npz", "--backend", "numpy", "--method", "gk"])
        == 1
    )
    saved = dict(np.load("x.npz"))
    assert (saved.pop("format_version"), saved.pop("method")) == (1, "gk")
    assert saved.pop("status_names")[saved["status"]].tolist() == ["CONVERGED", "STALLED"]
    assert np.abs(saved.pop("x")[0] - [1, 2]).max() < 1e-6 and saved.pop("backend") == "numpy"
    shapes = {name: array.shape for name, array in saved.items()}
    assert shapes == dict.fromkeys(
        ["status", "converged", "residual", "sweeps", "steps", "rank", "condition", "error"], (2,)
    )


def test_json(capsys):
    assert main(["lstsq", "A.mtx", "b.npy", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["x"] == pytest.approx([1, 2]) and printed["status"] == "CONVERGED"
    assert 0 < printed["x_error"] < 1e-9 and "error" not in printed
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
    words = ["solve", "long.npz", "--rtol", "0", "--max-sweeps", "1e9", "-o", "x.npy"]
    with subprocess.Popen(
        [*COMMAND, *words], stderr=terminal, env=os.environ | {"TERM": "xterm"}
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


def test_compare_draws_a_figure_and_copes_with_noise(capsys):
    A, b, _ = problems.gaussian(60, 4, noise=0.05)
    np.savez("$\\x$.npz", A=A, b=b)
    assert main(["compare", "$\\x$.npz", "--seeds", "3"]) == 0
    assert Path("compare.png").read_bytes().startswith(b"\x89PNG")
    printed = capsys.readouterr().out
    assert "noisy" in printed and printed.count("3/3") >= 8 and "bregman" in printed


def as_json(capsys, command, code=0):
    assert main([*command.split(), "--json"]) == code
    return json.loads(capsys.readouterr().out)


TABLE = "id,date,site,t,w,y,z\n" + "".join(
    f"{k + 1},2024-01-0{k + 1},s{k},{t},{k + 1},{y},{2 * y}\n"
    for k, (t, y) in enumerate([(2.5, 8.1), (3.5, 10.9), (7, 21.6), (4, 12.4), (9.5, 29)])
)


def test_a_table_as_a_spreadsheet_saves_it(capsys):
    table = 'Place,,Values,\nday,site,t,y\nMon,"a ""b""\nc",1.5,4\nTue,d,2.5,5\nWed,e,4.5,11\n'
    Path("t.csv").write_text(table)
    line = np.polyfit([1.5, 2.5, 4.5], [4, 5, 11], 1)[::-1]
    assert np.allclose(as_json(capsys, "lstsq t.csv --response y --intercept")["x"], line)
    Path("t.csv").write_text(table + "Total,,8.5,20\n")
    assert main(["lstsq", "t.csv", "--response", "y"]) == 2
    assert "line 7, column 1: this row sums up" in capsys.readouterr().err


def test_one_table_is_fitted_by_its_names(capsys):
    Path("t.csv").write_text(TABLE)
    t, w, y = np.loadtxt("t.csv", delimiter=",", skiprows=1, usecols=(3, 4, 5)).T
    line = np.polyfit(t, y, 1, w=w**0.5)[::-1]
    printed = as_json(capsys, "lstsq t.csv --response y,z --weights w --intercept")
    assert printed["predictors"] == ["intercept", "t"] and np.allclose(
        printed["x"], [line, 2 * line]
    )
    assert all(
        word in printed["read"][0] for word in ("5 × 2", "'id'", "date, site", "other numeric")
    )
    assert main(["lstsq", "t.csv", "--response", "y", "--predictors", "t", "--lower", "-1e-3"]) == 0
    assert re.search(r"standard error\s+t +3\.077\d+ +0\.0", capsys.readouterr().out)

    Path("t.csv").write_text(TABLE.replace("21.6", ""))
    command = "lstsq t.csv --response y --predictors t --intercept"
    assert "line 4, column 6" in as_json(capsys, command, 2)["error"]
    line = np.polyfit(np.delete(t, 2), np.delete(y, 2), 1)[::-1]
    assert np.allclose(as_json(capsys, f"{command} --nan-policy omit")["x"], line)
    Path("t.csv").write_text(TABLE.replace("21.6", "nan"))
    message = as_json(capsys, command, 2)["message"]
    assert "nan on line 4" in message and "--nan-policy omit" in message


def test_penalties_and_constraints_from_files(capsys):
    np.savez("more.npz", L=[[1.0, -1]], C=[[1.0, 1]], d=[1.0], w=[1.0, 2, 0])
    printed = as_json(
        capsys, "lstsq A.mtx b.npy --damp 1e6 --penalty more.npz --equality more.npz more.npz"
    )
    assert printed["x"] == pytest.approx([0.5, 0.5])
    assert as_json(capsys, "lstsq A.mtx b.npy --discrepancy 1 --weights more.npz")["damp"] > 0
    assert (
        "--damp" in as_json(capsys, "lstsq A.mtx b.npy --damp 1 --uncertainty stderr", 2)["error"]
    )


def test_longley_has_its_certified_values(data, capsys):
    words = [line.split() for line in (data / "Longley.dat").read_text().splitlines()[:60]]
    certified = np.array(
        [w[1:] for w in words if len(w) == 3 and re.fullmatch(r"B\d", w[0])], float
    )
    printed = as_json(capsys, f"lstsq {data / 'Longley.dat'} --response y --intercept")
    assert np.all(
        np.abs(np.column_stack([printed["x"], printed["stderr"]]) / certified - 1) < 1e-10
    )


def test_every_option_has_help(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out.startswith("gpukacz 0.")
    commands = arguments._parser()._subparsers._group_actions[0].choices.values()
    assert all(action.help for command in commands for action in command._actions)


@pytest.mark.slow
def test_the_selftest_reaches_every_gpu_layout(emulated, ran):
    for check in selftest.checks(many=70):
        if check.name.split(",")[0] not in BY_NAME:  # test_parity.py has those
            assert selftest.distance(check, "cuda", on_device=True) <= 1, check.name
    assert {"thread4", "targets4", "lanes8x12", "chip", "block", "warps", "systems"} <= ran
    assert {"csr", "group", "csr_group", "team4x4", "bounded_gram", "widen", "extended"} <= ran
