"""`evaluate` with CSV and .npy."""

import io
import pickle

import numpy as np
import pytest

from app.queries.formats.delimited import read_delimited
from app.queries.formats.table import Columns
from tests.support.answers import faults
from tests.support.problems import wave_error

POINTS = [[-0.25, 0.5], [np.pi / 2, 0.75], [1234.5, 1.0]]
HALF_PI = repr(np.pi / 2)
CLEAN = f"x,c\n-0.25,0.5\n{HALF_PI},0.75\n1234.5,1\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


@pytest.fixture
def evaluate(client, solved):
    def post(body, query="", **options):
        return client.post(f"{solved}/evaluate?{query}", content=body, **options)

    return post


@pytest.fixture
def expected(client, solved):
    return client.post(f"{solved}/evaluate", json={"points": POINTS, "gradient": True}).json()


SAVED_AS = {
    "clean": CLEAN,
    "a byte-order mark and CRLF": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "a Windows title": f"Größe über x; März\n2026\n\n{EUROPEAN}".encode("cp1252"),
    "a title in another code page": f"Точки\n{CLEAN}".encode("cp1251"),
    "a title that names the columns": f"Values of x and c\n{CLEAN}",
    "blank rows": CLEAN.replace("\n", "\n\n,\n"),
    "Excel's hint": f"sep=;\n{EUROPEAN}",
    "thousands": EUROPEAN.replace("1234", "1.234"),
    "typeset": "x;c\n−0,25;5×10⁻¹\nπ/2;7,5×10^−1\n1\u202f234,5;1\n",
    "other columns": f',c,note,x\n0,0.5,"a, b",-0.25\n1,0.75,,{HALF_PI}\n2,1,=1+1,"1,234.5"\n',
    "capitals": CLEAN.upper(),
    "units": CLEAN.replace("c\n", "c\nm,m/s\n"),
    "units in brackets": EUROPEAN.replace("c\n", "c\n\n[µm];(1/s)\n"),
    "a column with no unit": CLEAN.replace("c\n", "c\nkm,1\n"),
    "units in words": CLEAN.replace("c\n", "c\ndegrees_east,\n"),
    "no header": CLEAN.partition("\n")[2],
    "savetxt": "# " + CLEAN.replace(",", "   "),
    "npy": npy(np.asfortranarray(POINTS, ">f8")),
    "npy with names": npy(np.array([(c, x) for x, c in POINTS], [("c", "f4"), ("x", "f8")])),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_file_as_people_save_it_gives_the_clean_result(evaluate, expected, form):
    assert evaluate(SAVED_AS[form], "format=json").json()["values"] == expected["values"]


def test_a_unit_that_is_a_column_s_name_makes_no_header():
    table = read_delimited("s,t\nm,s\n3,0.5\n", Columns(["s"], ["s"], 10), None)
    assert (table.names, table.values.tolist()) == (["s", "t"], [[3, 0.5]])


def test_the_answer_comes_in_the_format_of_the_points(evaluate, expected):
    table = np.column_stack([expected["values"], expected["gradients"]]).tolist()
    assert np.load(io.BytesIO(evaluate(npy(POINTS)).content)).tolist() == expected["values"]
    assert np.load(io.BytesIO(evaluate(npy(POINTS), "gradient=true").content)).tolist() == table
    header, *rows = evaluate(CLEAN, "gradient=true").text.splitlines()
    assert header == "x,c,t,u,du/dx,du/dc"
    assert np.loadtxt(rows, delimiter=",")[:, 3:].tolist() == table


def test_accept_chooses_the_format(evaluate):
    answer = evaluate('{"points": []}', headers={"Accept": "text/csv"})
    assert (answer.text, answer.headers["content-type"]) == ("x,c,t,u\n", "text/csv; charset=utf-8")


def test_each_row_may_have_its_own_time(evaluate):
    x, t = np.linspace(0, 1, 30), np.tile([0.5, 0, 0.1], 10)
    body = "t,x\n" + "".join(f"{time},{place}\n" for time, place in zip(t, x, strict=True))
    answer = evaluate(body, "at=c:0.8&format=json").json()
    assert answer["time"] is None
    assert wave_error(answer["values"], x, t, 0.8) < 2e-2


def test_the_query_settles_a_doubtful_decimal_mark(evaluate):
    body = "x;c\n1.250;1\n"
    assert "Line 2 has '1.250'" in faults(evaluate(body))["/points"]
    assert evaluate(body, "decimal=point").text.splitlines()[1].startswith("1.25,")
    assert evaluate(body, "decimal=comma").text.splitlines()[1].startswith("1250.0,")


@pytest.mark.parametrize(
    ("body", "query", "words"),
    [
        ("x,c\n0,5,0,75\n", "", "Line 2 has 4 cells"),
        ("x;c\n0,5;1\n0.5;1\n", "", "Line 2 has '0,5' and line 3 has '0.5'"),
        ("Title\nx,c\n\n0.5,1\n0.5,7\n", "", "Line 5 has c = 7"),
        ("x,c\noops,1\n0,1\n", "", "Line 2 has 'oops' for x"),
        ("x,c\nn/a,NaN\n0,1\n", "", "Line 2 has 'NaN' for c"),
        ("x,c\n0.5m,1m/s\n0,1\n", "", "Line 2 has '1m/s' for c"),
        ("x,c\nm,m/s\nm,m/s\n", "", "Line 3 has 'm/s' for c"),
        ("x,c\nm,m/s\n0.5,7\n", "", "Line 3 has c = 7"),
        ("x,c\n0.5,\n", "", "Line 2 has nothing for c"),
        ("x,c\nnan,1\n", "", "Line 2 has 'nan' for x"),
        ("x,c\n0,1\n#DIV/0!,1\n0,1\n", "", "Line 3 has '#DIV/0!' for x"),
        ("x,c\n#N/A,1\n0,1\n", "", "Line 2 has '#N/A' for x"),
        ("x,c,t\n0,1,9\n", "", "Line 2 has t = 9"),
        ("x,c,T\n0,1,0\n", "", "exactly 't'"),
        ("x,c,x\n0,1,0\n", "", "x twice"),
        ("x\n0.5\n", "", "no column c"),
        ("speed,place\n1,0.5\n", "", "header x,c"),
        ("x,c,t\n0,1,0\n", "time=0", "Keep one"),
        (CLEAN, "at=c:1", "Keep one"),
        ('{"points": [], "time": 0}', "time=0", "Keep one"),
        (npy(np.array([{}], dtype=object)), "", "Python objects"),
        (pickle.dumps(POINTS, protocol=0), "", "or a .npy file"),
        (npy(POINTS)[:-1], "", "cut short"),
        (npy(POINTS).replace(b"(3, 2), }" + b" " * 12, b"(3000000000000, 2), }"), "", "cut short"),
        (npy(np.zeros((2, 3))), "", "shape (N, 2)"),
        (npy(np.ones((1, 2), complex)), "", "real numbers"),
        (npy([[0, 1]] * 300 + [[0, 2]] + [[0, 1]] * 300), "", "Row 300 has c = 2"),
        (npy([[0, 1], [np.inf, 1]]), "", "Row 1 has x = inf"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_a_file_in_doubt_is_refused_with_the_cause_and_the_row(evaluate, body, query, words):
    assert words in " ".join(faults(evaluate(body, query)).values())


@pytest.mark.parametrize(
    "body", ["x,c\n" + "0,1\n" * 11, "x;c\n" + "0;1\n" * 11, npy([[0, 1]] * 11)], ids=len
)
def test_a_file_with_too_many_points_is_refused(make_client, solved, body):
    answer = make_client(max_points=10).post(f"{solved}/evaluate", content=body)
    assert "at most 10 points" in faults(answer)["/points"]
