"""A table's fit is right, or refused with the line and the flag; and refusals are rare."""

import csv
import functools
import io
import json
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gpukacz._cli import main
from gpukacz._files import Columns, Hints, Reader, Source

CASES = int(os.environ.get("GPUKACZ_CASES", "400"))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(text, response="y", predictors=("x",), encoding="utf-8", omits=False, **hints):
    Path("t.csv").write_bytes(text.replace(" / ", "\n").encode(encoding))
    reader = Reader(Hints(**hints), omits)
    fit = reader.fit(Source(Path("t.csv")), Columns([response], predictors and list(predictors)))
    return np.c_[fit.a, fit.b], reader.notes[0]


LINE = [[1, 2], [2, 5], [4, 7]]


@pytest.mark.parametrize(
    "text",
    [
        "x,y,car / 1,2,320i / 2,5,520i / 4,7,A4",
        'x,y,pop / 1,2,"1,200,000" / 2,5,"3,4" / 4,7,1.5',
        "k,x,y / #2,1,2 / a,2,5 / % fat,4,7",
        "k,x,y / a,1,2 / #2,2,5 / Doe #80,4,7",
        "k,x,y / #a,1,2 / #b,2,5 / #c,4,7",
        "Sample #,x,y / 7,1,2 / 3,2,5 / 9,4,7",
        "# x y / 1 2 / 2 5 / 4 7",
        "# made today / # x,y / 1,2 / 2,5 / 4,7",
        'x,y,z / 1,2,dry / 2,5,dry / 4,7,"wet; windy"',
        "x,y / # a remark / 1,2 # again, twice / 2,5 / #3,3 / 4,7",
        '"x" "y" / "Mazda RX4" 1 2 / "a \\"b\\" c" 2 5 / "9" 4 7',
        "x y / 1 1 2 / 5 2 5 / 3 4 7",
        "Case 12 / It has 3 rows, from 1998 / Runs 3 / as below: / x y / ------ / 1 2 / 2 5 / 4 7",
        "Y;X / 2;1 / 5;2 / 7;4 / ; / Source: ours;",
    ],
)
def test_awkward_text_does_no_harm(text):
    assert read(text)[0].tolist() == LINE


@pytest.mark.parametrize(
    "text, flag, hints, expected",
    [
        (
            'x,y,pop / 1,"1,000","1,200,000" / 2,"2,000","3,400,000"',
            "--thousands comma",
            dict(thousands=","),
            [[1, 1e3], [2, 2e3]],
        ),
        (
            "ver;x;y / 1.2;1;1.000 / 1.3;2;2.000",
            "--thousands point",
            dict(thousands="."),
            [[1, 1e3], [2, 2e3]],
        ),
        (
            "x\ty / 1,5\t1.000 / 2\t2.000",
            "--thousands point",
            dict(thousands="."),
            [[1.5, 1e3], [2, 2e3]],
        ),
        (
            'x,y / 5,100 / 70,"1,400"',
            "--thousands comma",
            dict(thousands=","),
            [[5, 100], [70, 1400]],
        ),
        *[
            (f"k,x,y / a,1,2 / b,2,5 / c,4,7 / {label},7,14", "--totals", dict(totals=True), LINE)
            for label in ("Totals", "All", "Summe", "")
        ],
        ("x,y / 1,2 / 2,5 / 4,7 / 7,14", "--totals", dict(totals=False), [*LINE, [7, 14]]),
    ],
)
def test_a_doubt_names_the_flag_that_settles_it(text, flag, hints, expected):
    with pytest.raises(ValueError, match=rf"line \d.*{flag}"):
        read(text)
    assert read(text, **hints)[0].tolist() == expected


@pytest.mark.parametrize("rows", [5, 4000])
def test_length_does_not_change_the_reading(rows):
    lines = [f"{k % 7},{k % 5}" for k in range(rows)]
    found, note = read("\n".join(["x,y", *lines[:-1], "#8,9", lines[-1]]))
    assert len(found) == rows and f"line {rows + 1} as a comment" in note
    with pytest.raises(ValueError, match=r"line 3, column 1: '<0\.1'"):
        read("\n".join(["x,y", "1,1", "<0.1,2", *lines]), predictors=None)
    with pytest.raises(ValueError, match="line 2: a quotation mark"):
        read("\n".join(["x,y,z", '1,1,"5 inches', *(f"{line},a" for line in lines), '1,1,6"']))


@pytest.mark.parametrize("cells", [["about 2", *"3457"], ["#DIV/0!", "#NAME?", "#WERT!", "3"]])
def test_a_spoilt_column_of_a_short_table_is_not_taken_for_text(cells):
    lines = [f"{k * k},{cell},{k % 2}" for k, cell in enumerate(cells)]
    with pytest.raises(ValueError, match=r"line 2, column 2: .* is not a number"):
        read("\n".join(["x,z,y", *lines]), predictors=None)


def test_names_labels_and_text():
    years = "country,2019,2020 / A,1,2 / B,2,5 / C,4,7"
    assert read(years, "2020", ["2019"])[0].tolist() == read(years, "3", ["2"])[0].tolist() == LINE
    assert read("3 2 / 1 2 / 2 5 / 4 7", "2", ["1"])[0].tolist() == LINE
    assert (
        read("nr,x,y / 101,1,2 / 105,2,5 / 107,4,7", predictors=None, row_labels=True)[0].tolist()
        == LINE
    )
    assert read(",x,y / 1,1,2 / 1,2,5 / 1,4,7", predictors=None)[0].shape == (3, 3)
    found, note = read("x,ticket,y / 1,A/5 21,2 / 2,113803,5 / 4,17,7", predictors=None)
    assert found.tolist() == LINE and "skipped ticket" in note
    for name, encoding in ("Größe", "cp1252"), ("Größe", "cp850"), ("рост", "cp1251"):
        assert read(f"x;{name} / 1,5;3 / 2,5;5", name, encoding=encoding)[0].tolist() == [
            [1.5, 3],
            [2.5, 5],
        ]


@pytest.mark.parametrize(
    "a, b, expected",
    [
        ("year,month\n2001,01\n2002,05", "1\n2", ([[2001, 1], [2002, 5]], [1, 2])),
        ("1.5\n2", "7,250.5\n12,000.25", ([[1.5], [2]], [7250.5, 12000.25])),
        ("2 2\n1 0\n0 1", "5\n1\n2", ([[2, 2], [1, 0], [0, 1]], [5, 1, 2])),
        ("2 2\n1 0\n0 1", "2 1\n1\n2", ([[1, 0], [0, 1]], [1, 2])),
    ],
)
def test_commas_and_sizes_in_a_and_b(a, b, expected):
    Path("A.txt").write_text(a), Path("b.txt").write_text(b)
    found = Reader(Hints()).system(Source(Path("A.txt")), Source(Path("b.txt")))
    assert tuple(v.tolist() for v in found) == expected


TEXTS = [
    "wet; windy",
    "a, b",
    "Doe #80",
    "#2",
    "% fat",
    '5" disk',
    "320i",
    "1,200,000",
    "1.2.3",
    "A/5 21",
    "113803",
    "two\nlines",
    "it's",
    "Größe",
    "2024-01-05",
    "12:30",
    "NA",
    "",
    "a|b",
    "Room 12",
    "total",
]
LOCALES = [
    (",", "."),
    (";", ","),
    ("\t", "."),
    ("\t", ","),
    (";", "."),
    (",", ","),
    ("|", "."),
    (" ", "."),
]


def random_table(seed):
    """Its text, its encoding, the name of its response, and the numbers of its fit."""
    rng = np.random.default_rng(seed)
    rows, digits = (
        rng.choice([3, 6, 40, 3500], p=[0.2, 0.4, 0.38, 0.02]),
        rng.choice([0, 1, 2, 3, 6], 2),
    )
    data = {
        name: (rng.normal(rng.choice([0, 4]), 1, rows) * 10.0 ** rng.integers(1, 6)).round(d)
        for name, d in zip(("x", rng.choice(["y", "Größe", "cost (€)"])), digits, strict=True)
    }
    response, writer = list(data)[1], rng.choice(["pandas", "R", "NumPy", "spreadsheet"])
    delimiter, mark = LOCALES[rng.integers(len(LOCALES))]
    texts = [text for text in TEXTS if text or delimiter != " "]  # spaces cannot show an empty cell
    if writer != "NumPy" and rows > 3 and rng.random() < 0.3:
        data["x"][rng.integers(1, rows - 1)] = np.nan
    frame = pd.DataFrame(
        data | {f"note {k}": rng.choice(texts, rows) for k in range(rng.integers(4))}
    )
    frame = frame[rng.permutation(frame.columns)]
    if writer == "pandas":
        text = frame.to_csv(
            sep=delimiter, decimal=mark, index=rng.random() < 0.5, na_rep="NA" * (delimiter == " ")
        )
    elif writer == "NumPy":
        response, delimiter = "y", rng.choice([" ", ",", "\t"])
        np.savetxt(
            out := io.StringIO(),
            np.column_stack(list(data.values())),
            rng.choice(["%.18e", "%14.6f"]),
            delimiter,
            header=f"x{delimiter}y",
        )
        text = out.getvalue()
    elif writer == "R":
        delimiter, escape = ";" if delimiter == mark else delimiter, rng.choice(['""', '\\"'])

        def spelt(v):
            if isinstance(v, str):
                return '"' + v.replace('"', escape) + '"'
            return "NA" if v != v else f"{v:.15g}".replace(".", mark)

        lines = [
            [""] * rng.integers(2) + list(frame),
            *([str(2 * k + 1), *v] for k, v in enumerate(frame.to_numpy(object))),
        ]
        text = "".join(delimiter.join(map(spelt, line)) + "\n" for line in lines)
    else:
        group = rng.choice(["", "," if mark == "." else rng.choice([".", "\xa0"])])
        for name, d in zip(data, digits, strict=True):
            frame[name] = [
                f"{v:,.{d}f}".translate({44: group, 46: mark}) if v == v else "" for v in data[name]
            ]
        blank = [""] * frame.shape[1]
        title = [["Run 7, from 2024", *blank[1:]], blank] * rng.integers(2)
        csv.writer(out := io.StringIO(), delimiter=delimiter.replace(" ", ";")).writerows(
            [*title, list(frame), *frame.to_numpy(), *[blank] * rng.integers(3)]
        )
        text = out.getvalue()
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
    return text, encoding, response, np.column_stack(list(data.values()))


def agree(found, expected):
    return found.shape == expected.shape and np.allclose(found, expected, 1e-12, 0, True)


@pytest.mark.parametrize(
    "text", ["x,y / #0,9 / 1,2", "# x,y / # 0,9 / # later / 1,2", "x y / # 0 9 / 1 2"]
)
def test_a_first_row_that_is_commented_out_is_reported(text):
    found, note = read(text + " / 2,5 / 4,7".replace(",", text[-2]))
    assert found.tolist() == LINE and re.search("skipped lines? 2.* as a comment", note)


def test_a_first_row_labelled_like_a_comment_is_reported_beside_text():
    text = 'a,x,y,b / #2,0,9,wet / % fat,1,2,#2 / "1,200,000",2,5,113803'
    found, note = read(text)
    assert found.tolist() == LINE[:2] and "skipped line 2 as a comment" in note
    assert read(text, comments=False)[0].tolist() == [[0, 9], *LINE[:2]]


def test_empty_rows_below_the_header_are_reported():
    text = "x,y / , / 1,2 / 2,5 / 4,7"
    assert "skipped line 2 as empty" in read(text)[1]
    assert "omitted 1 of 4 rows" in read(text, omits=True)[1]


def test_a_column_that_could_have_thousands_says_how_it_was_read():
    found, note = read("x;y / 1;4,162 / 2;3,348")
    assert found[0, 1] == 4.162 and "'4,162' may have a thousands separator" in note
    assert "thousands" not in read("x;y / 1,5;4,162 / 2;3,348")[1]


# Where a convention decides, the note names the flag for a file that breaks it.
FLAGS = {
    "--thousands comma": dict(thousands=","),
    "--thousands point": dict(thousands="."),
    "--comments no": dict(comments=False),
}
# In these, another delimiter or a comment looks as good by chance.
TREACHEROUS = 2872, 3635, 4161, 7234, 10359, 12113, 13583, 13955, 16903, 17345


def test_tables_as_programs_write_them():
    refused, told, wrong = {}, [], []
    for seed in {*range(CASES), *TREACHEROUS}:
        text, encoding, response, expected = random_table(seed)
        read_it = functools.partial(read, text, response, encoding=encoding, omits=True)
        try:
            found, note = read_it()
        except ValueError as error:
            refused[seed] = str(error)
            continue
        if not agree(found, expected):
            again = (read_it(**hints)[0] for flag, hints in FLAGS.items() if flag in note)
            (told if any(agree(v, expected) for v in again) else wrong).append(seed)
    print(len(refused), "refused, and", len(told), "right only with the flag named, of", CASES)
    assert not wrong and len(told) <= CASES // 500
    assert not {
        k: v for k, v in refused.items() if not re.search(r"line \d+.*--(thousands|totals)", v)
    }
    assert len(refused) < 0.08 * CASES


def test_a_fit_says_what_it_omitted_and_is_written_with_its_names(capsys, cpu):
    Path("t.csv").write_text(
        "=1+1,\x1b[31mz,y,bad\n1,0,2,1\n2,1,5,inf\n4,0,7,1\n3,1,,1\n5,2,13,1\n6,0,11,1\n"
    )
    command = "lstsq t.csv --response y,bad --nan-policy omit --coefficients fit.csv"
    assert main(command.split()) == 2
    out = capsys.readouterr().out
    assert "omitted 1 of 6 rows with a gap from the fit of y" in out and "fit of bad failed" in out
    assert "\x1b" not in out and out.count("standard error") == 1
    saved = pd.read_csv("fit.csv")
    assert (
        saved.predictor.tolist() == ["'=1+1", "'\\x1b[31mz"] * 2
        and saved.coefficient[2:].isna().all()
    )
    x = np.linalg.lstsq([[1, 0], [2, 1], [4, 0], [5, 2], [6, 0]], [2, 5, 7, 13, 11])[0]
    assert np.allclose(saved.coefficient[:2], x) and (saved.standard_error[:2] > 0).all()
    assert main([*command.split(), "--json"]) == 2
    assert json.loads(capsys.readouterr().out)["omitted"] == [1, 0]
    assert main(command.replace("fit.csv", "t.csv").split()) == 2
    assert "is an input" in capsys.readouterr().err
    assert main(["lstsq", "t.csv", "--response", "w"]) == 2
    assert "\x1b" not in capsys.readouterr().err
