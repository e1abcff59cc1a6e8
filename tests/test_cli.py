import numpy as np
import pytest
import scipy.io

from gpukacz._cli import main

MATRIX = "%%MatrixMarket matrix coordinate real general\n3 2 4\n1 1 2.0\n2 2 1\n3 1 1\n3 2 1\n"


@pytest.fixture(autouse=True)
def system(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "A.mtx").write_text(MATRIX)
    np.save("b.npy", [2.0, 2, 3])


@pytest.mark.parametrize("command", ["info", "selftest", "demo --systems 9"])
def test_reports(command, capsys, cpu):
    assert main(command.split()) == 0
    assert "cpu" in capsys.readouterr().out


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_matrix_market_has_right_hand_sides_in_columns(tmp_path, encoding):
    (tmp_path / "A.mtx").write_text(MATRIX.replace("2.0", "0.2D1"), encoding)
    scipy.io.mmwrite("b.mtx", np.array([[2.0, 6], [2, 4], [3, 7]]))
    assert main(["solve", "A.mtx", "b.mtx", "-o", "x.mtx"]) == 0
    assert np.abs(scipy.io.mmread("x.mtx") - [[1, 3], [2, 4]]).max() < 1e-6


def test_exit_codes(tmp_path, capsys):
    np.save("noisy.npy", [2.0, 2, 4])
    assert main(["solve", "A.mtx", "noisy.npy"]) == 1
    assert main(["lstsq", "A.mtx", "noisy.npy"]) == 0
    assert main(["solve", "A.mtx", "b.npy", "-o", "b.npy"]) == 2
    assert np.load("b.npy").tolist() == [2, 2, 3]
    (tmp_path / "A.mtx").write_text(MATRIX.replace("2.0", "2,5"))
    assert main(["solve", "A.mtx", "b.npy"]) == 2
    assert "A.mtx: line 3" in capsys.readouterr().err


def test_compare_draws_a_figure(tmp_path):
    assert main(["compare", "A.mtx", "b.npy", "--seeds", "3"]) == 0
    assert (tmp_path / "compare.png").read_bytes().startswith(b"\x89PNG")
