"""Each kind of file gives the same system, or a message with the file, the line and the cause."""

import bz2
import gzip
import lzma
import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from scipy import sparse

from gpukacz._files import Hints, Reader, Source

A = np.array([[2.5, 0], [0, -1], [1000, 0.125]])
B = np.array([2.5, -2, 1000.25])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", A)
    np.save("b.npy", B)


def read(a, b=None, decimal=None, **hints):
    matrix, rhs = Reader(Hints(decimal, **hints)).system(Source.parse(a), b and Source.parse(b))
    return matrix.toarray() if sparse.issparse(matrix) else matrix, rhs


def holds(system, a=A, b=B):
    return np.array_equal(system[0], a) and np.array_equal(system[1], b)


def saved(name, text, encoding="utf-8"):
    Path(name).write_bytes(text.encode(encoding))
    return name


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
@pytest.mark.parametrize(
    "text",
    [
        "2.5,0\n0,-1\n1000,0.125",
        "Länge;Breite\r\n2,5;0\r\n0;-1\r\n1000;0,125\r\n;\r\n",
        "My data;\n2,5;0\n0;-1\n1000;0,125",
        "sep=;\n2,5;0;\n0;-1;\n1e3;1,25E-1;\n",
        "Run 7, 3 by 2\n\nx1\tx2\n2.5\t0\n\n0\t-1\n1000\t.125\n\n",
        "2,5\t0\r0\t-1\r1000\t0,125\r",
        "# made by savetxt\n  0.25D+01   0.0D0\n 0  -1.d0\n 1D3 0.125\n",
        "2,5 0\n0 -1\n1000 0,125\n",
        '"a","b"\n"2,5","0"\n"0","-1"\n"1000","0,125"\n',
        "2.5, 0\n0, -1\n+1000, 0.125\n\x1a",
        ",0,1\n0,2.5,0\n1,0,-1\n2,1000,0.125\n",
        '"","V1","V2"\n"r",2.5,0\n"s",0,-1\n"t",1000,0.125\n',
        "Unnamed: 0,a,b\n7,2.5,0\n8,0,-1\n3,1000,0.125",
        "id,a,b\n1,2.5,0\n2,0,-1\n3,1000,0.125",
        '"V1" "V2"\n"1" 2.5 0\n"4" 0 -1\n"2" 1000 0.125',
        "V1 V2\nfirst 2.5 0\nsecond 0 -1\nthird 1000 0.125",
        "3 2\n2.5 0\n0 -1\n1000 0.125",
        "2,5;0\n0;-1\n1.000,0;0,125\nSource: our own",
        "a,b\n,mm\n2.5,0\n0,-1\n1000,0.125",
        "a,2theta\n2.5,False\nfalse,-1\n1000,0.125",
        "2.5 0\n0 -1 # redone\n1000 0.125",
        "# name: A\n# type: matrix\n# rows: 3\n# columns: 2\n 2.5 0\n 0 -1\n 1000 0.125\n",
        "# name: A\n# type: sparse matrix\n# nnz: 4\n# rows: 3\n# columns: "
        "2\n1 1 2.5\n3 1 1000\n2 2 -1\n3 2 0.125",
    ],
)
def test_text_as_people_save_it(text, encoding):
    assert holds(read(saved("A.csv", text, encoding), "b.npy"))


@pytest.mark.parametrize(
    "text", ["b\n2,5\n−2\n1000,25\n", "2.5 -2 1000.25", "2.5+0i\n-2\n(1000.25-0j)"]
)
def test_one_right_hand_side(text):
    assert holds(read("A.npy", saved("b.txt", text)))


@pytest.mark.parametrize(
    "a, b, flag, hints",
    [
        (
            " a b\n0 2.5 0\n1 0 -1\n2 1000 0.125",
            "2.5\n-2\n1000.25",
            "--row-labels",
            {"row_labels": True},
        ),
        ("0,1\n2.5,0\n0,-1\n1000,0.125", "0\n2.5\n-2\n1000.25", "--header", {"header": True}),
        (
            "2,5;0\n0;-1\n1000;0,125",
            "y\n2,5\n-2\n1 000,25",
            "--thousands space",
            {"thousands": " "},
        ),
        ("2,5;0\n0;-1\n1.000;0,125", "2,5\n-2\n1.000,25", "--thousands point", {"thousands": "."}),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(a, b, flag, hints):
    files = saved("A.txt", a), saved("b.txt", b)
    with pytest.raises(ValueError, match=flag):
        read(*files)
    assert holds(read(*files, **hints))


def test_one_name_above_numbers_with_commas():
    with pytest.raises(ValueError, match="one number or two"):
        read(saved("A.csv", "t\n2,5\n3,5\n7,5"), "b.npy")
    with pytest.raises(ValueError, match="--thousands point"):
        read(saved("A.csv", "2,5;0\n0;-1\n1000;0,125"), saved("b.csv", "Preis\n1.234\n980\n2.310"))


@pytest.mark.parametrize(
    "name, pack", [("A.csv.bz2", bz2.compress), ("A.xz", lzma.compress), ("A.mat", bytes)]
)
def test_text_under_other_names(name, pack):
    Path(name).write_bytes(pack(b"2.5,0\n0,-1\n1000,0.125"))
    assert holds(read(name, "b.npy"))


@pytest.mark.parametrize(
    "name, kind", [("A.pt", "PyTorch"), ("A.rua", "Harwell"), ("A.zarr", "Zarr")]
)
def test_a_format_that_is_not_read_is_named(name, kind):
    with pytest.raises(ValueError, match=f"{kind}.* is not read"):
        read(saved(name, "1 2\n3 4\n5 6"), "b.npy")


@pytest.mark.parametrize(
    "row, late", [("1;2,5", "1.234;5"), ("1,2", "3,4,5"), ("1\t2", "1,234\t5"), ("1 2", "#N/A 4")]
)
def test_a_long_table_is_checked_to_its_end(row, late):
    np.save("b.npy", np.ones(5000))
    matrix = read(saved("A.txt", f"{row}\n" * 5000), "b.npy")[0]
    assert np.all(matrix == [1, 2.5 if ";" in row else 2]) and len(matrix) == 5000
    with pytest.raises(ValueError, match="line 4999"):
        read(saved("A.txt", f"{row}\n" * 4998 + f"{late}\n{row}"), "b.npy")


def test_no_other_variable_is_taken_in_the_place_of_the_right_one():
    scipy.io.savemat("cell.mat", {"A": np.array([A, A[1:]], object), "b": B[:, None]})
    with pytest.raises(ValueError, match="A is a cell array"):
        read("cell.mat")
    with h5py.File("runs.h5", "w") as file:
        file.update({"one/A": -A, "one/b": -B, "two/A": A, "two/y": B, "three/A": A, "three/b": B})
    assert holds(read("runs.h5:three/A"))
    with pytest.raises(ValueError, match="which is b"):
        read("runs.h5:two/A")


def test_hdf5_links_packing_and_odd_types():
    bfloat16 = h5py.h5t.IEEE_F32LE.copy()
    bfloat16.set_fields(15, 7, 8, 0, 7)
    bfloat16.set_precision(16)
    bfloat16.set_size(2)
    tall = np.tile(A, (12000, 1))
    with h5py.File("run.h5", "w") as file:
        file.create_dataset("raw/M", tall.shape, h5py.Datatype(bfloat16))[...] = tall
        file["raw/y"] = np.tile(4 * (B - 20), 12000).astype("i2")
        file["raw/y"].attrs.update(scale_factor=0.25, add_offset=20.0)
        file.update(
            A=h5py.SoftLink("/raw/M"),
            b=h5py.SoftLink("/raw/y"),
            far=h5py.ExternalLink("other.h5", "/A"),
        )
    assert holds(read("run.h5"), tall, np.tile(B, 12000))
    with pytest.raises(ValueError, match=r"link to the file other\.h5"):
        read("run.h5:far")


def test_a_comma_that_could_be_either_follows_a_or_the_option():
    b = saved("b.csv", "1,5\n2,5\n3,5\n")
    one, two = [1.5, 2.5, 3.5], [[1, 2, 3], [5, 5, 5]]
    with pytest.raises(ValueError, match=r"b\.csv: line 3.*--decimal"):
        read("A.npy", b)
    assert holds(read("A.npy", b, ","), A, one) and holds(read("A.npy", b, "."), A, two)
    assert read(saved("A.csv", "2;0\n0;1\n1;1"), b)[1].tolist() == one
    assert read(saved("A.csv", "2,0\n0,1\n1,1"), b)[1].tolist() == two


@pytest.mark.parametrize(
    "text, message",
    [
        ("1,2\n3\n4.0,5", "line 2 has 1 value, and other rows have 2"),
        ("1,2,3\n\n3,,4\n4,5,6", "line 3, column 2: it is empty"),
        ("l.5,2\n3,4\n4.0,5", "line 1, column 1: 'l.5'"),
        ("NA,NA\n3,4\n4.0,5", "line 1, column 1: 'NA'"),
        ("1.0,2\n#N/A,4\n4,5", "line 2, column 1: '#N/A'"),
        ("1 2\n3 4_0\n4 5", "line 2, column 2"),
        ("1,5;2\n1.25;4\n4;5", "line 2, column 1: '1.25' and '1,5' differ"),
        ("1\t2\n1,234\t4\n4\t5", "line 2, column 1: '1,234' may have a thousands"),
        ("0,1\n2.5,0.0\n0.0,1.0\n", "line 1: .*column names or data"),
        ("1.0,2\n3,4\n4,5\ntotal,11", "line 4, column 1"),
        ("a,b,c\n1,2,\n3,4,\n5,6,", "line 2, column 3: it is empty"),
        ("a,b\n,0\n0,1\n1,1", "line 2, column 1: it is empty"),
        ("V1 V2\n1 2 0\n2 0 1\n5 1 1", "line 2: the first column has no name"),
        ("a,b\n", "no numbers"),
        ("", "no numbers"),
        ("\x80\x04\x00\x00", "not text"),
    ],
)
def test_broken_text(text, message):
    with pytest.raises(ValueError, match=rf"A\.csv: .*{message}"):
        read(saved("A.csv", text), "b.npy")


@pytest.mark.parametrize("form", [np.array, sparse.coo_array])
@pytest.mark.parametrize("field", ["real", "integer", "complex"])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
def test_every_matrix_market_header(form, field, symmetry):
    M = np.arange(9).reshape(3, 3) ** 2 * {"real": 0.5, "integer": 1, "complex": 1 + 2j}[field]
    M = (
        M
        + {"general": 0, "symmetric": M.T, "skew-symmetric": -M.T, "hermitian": M.T.conj()}[
            symmetry
        ]
    )
    with gzip.open("M.mtx.gz", "wb") as file:
        scipy.io.mmwrite(file, form(M), symmetry=symmetry)
    assert holds(read("M.mtx.gz", "b.npy"), M)


def test_matrix_market_patterns_and_vectors():
    a = saved("A.mtx", "%%MatrixMarket MATRIX Coordinate pattern symmetric\n%\n\n3 3 2\n2 1\n3 3\n")
    b = saved("b.mtx", "%%MatrixMarket vector coordinate real general\n3 1\n2 0.5D1\n", "utf-16")
    assert holds(read(a, b), [[0, 1, 0], [1, 0, 0], [0, 0, 1]], [0, 5, 0])


@pytest.mark.parametrize(
    "text, message",
    [
        ("real general\n3 2 1\n1 1 2,5", "line 3: '2,5'"),
        ("real general\n3 2 1\n1 1 2 5", "line 3: expected 3 numbers"),
        ("real general\n3 2 2\n1 1 2\n%\n0 1 2", "line 5: indices"),
        ("real general\n3 2 1\n1 3 2", "line 3: indices"),
        ("real general\n3 2 9999999999999\n1 1 2", "line 2 promises"),
        ("real general\n3 2 1\n1 1 2\n1 2 2", "line 2 promises 1 entries, and 2 follow"),
        ("real symmetric\n3 3 2\n1 2 2\n2 1 2", "line 3: .*one of each pair"),
        ("real skew-symmetric\n3 3 1\n1 1 2", "line 3: .*diagonal"),
        ("real upper\n3 3 0", "line 1: .*'upper'"),
    ],
)
def test_broken_matrix_market(text, message):
    with pytest.raises(ValueError, match=rf"A\.mtx: {message}"):
        read(saved("A.mtx", f"%%MatrixMarket matrix coordinate {text}"), "b.npy")


@pytest.mark.parametrize("name", ["csr", "csc", "coo", "bsr", "dia"])
def test_scipys_sparse_npz(name):
    sparse.save_npz("A.npz", sparse.coo_array(A).asformat(name))
    assert holds(read("A.npz", "b.npy"))
    with pytest.raises(ValueError, match="which is b"):
        read("A.npz")


def test_variables_by_usual_or_given_name():
    np.savez_compressed("both.npz", A=A, b=[B, B], note="x")
    assert holds(read("both.npz"), A, [B, B])
    np.savez("other.npz", M=A, y=B)
    assert holds(read("other.npz:M", "other.npz:y"))
    with pytest.raises(ValueError, match="which is A: it holds M, y"):
        read("other.npz")


def test_matlab_structs_columns_and_pages():
    columns = np.column_stack([B, 2 * B, 3 * B])
    scipy.io.savemat("P.mat", {"Problem": {"A": sparse.csc_array(A), "b": columns, "name": "t"}})
    assert holds(read("P.mat"), A, columns.T) and holds(read("P.mat:Problem.A", "b.npy"))
    scipy.io.savemat("pages.mat", {"A": np.dstack([A, -A]), "b": np.dstack([B[:, None]] * 2)})
    assert holds(read("pages.mat"), [A, -A], [B, B])


def test_a_mat_file_that_crashes_scipy():
    scipy.io.savemat("A.mat", {"A": A})
    damaged = bytearray(Path("A.mat").read_bytes())
    damaged[damaged.index(A.tobytes("F")) - 8] = 0  # the type of its numbers
    Path("A.mat").write_bytes(damaged)
    with pytest.raises(ValueError, match=r"A\.mat"):
        read("A.mat", "b.npy")


def test_matlab_v73():
    csc = sparse.csc_array(A)
    with h5py.File("P.mat", "w", userblock_size=512) as file:
        matrix = file.create_group("Problem/A")
        matrix.attrs["MATLAB_sparse"] = np.uint64(3)
        matrix.update(data=csc.data, ir=csc.indices.astype("u8"), jc=csc.indptr.astype("u8"))
        file["Problem/b"] = (B * 1j)[None].view([("real", float), ("imag", float)])
        file["large"] = np.arange(90000.0).reshape(-1, 3)
    with open("P.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert holds(read("P.mat"), A, B * 1j)
    assert holds(read("P.mat:large", "b.npy"), np.arange(90000.0).reshape(-1, 3).T)


def test_hdf5_is_laid_out_as_numpy_and_mapped_where_it_can_be():
    many = np.arange(90000.0).reshape(-1, 3, 2).astype(">f4")
    with h5py.File("run.h5", "w") as file:
        file["scan/A"] = many
        file.create_dataset("scan/b", data=B, compression="gzip")
    assert holds(system := read("run.h5"), many) and isinstance(system[0], np.memmap)


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


@pytest.mark.parametrize("name", ["trap.npy", "trap.npz", "trap.pkl", "renamed.npy"])
def test_nothing_is_unpickled(name):
    np.save("trap.npy", np.array([Trap()]))
    np.savez("trap.npz", A=np.array([Trap()]))
    for plain in ("trap.pkl", "renamed.npy"):
        Path(plain).write_bytes(pickle.dumps(Trap()))
    with pytest.raises(ValueError, match=name):
        read(name, "b.npy")
    assert not Path("sprung").exists()


@pytest.mark.parametrize("name", ["A.npy", "A.npz", "A.mat", "A.h5", "A.csv.gz"])
def test_a_file_that_was_cut_short(name):
    np.savez("A.npz", A=A)
    scipy.io.savemat("A.mat", {"A": A})
    with h5py.File("A.h5", "w") as file:
        file["A"] = A
    np.savetxt("A.csv.gz", A)
    whole = Path(name).read_bytes()
    assert holds(read(name, "b.npy"))
    for length in (0, 5, len(whole) // 2, len(whole) - 9):
        Path(name).write_bytes(whole[:length])
        with pytest.raises(ValueError, match=name):
            read(name, "b.npy")
