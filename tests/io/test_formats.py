"""Files as the libraries and programs that own their formats write them."""

import gzip
import io
import pickle
import sys
import tarfile
import zipfile
from pathlib import Path

import h5py
import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import torch

from tensorextrap._io.formats import read_content
from tensorextrap._io.source import Source
from tests.io.test_graphs import edges_of
from tests.io.test_matrices import dense, read_matrix

A = np.array([[4, 0, -1.5], [2e-120, 5, 0], [0, 1e7, 3]])
CUBE = np.arange(24, dtype=np.uint16).reshape(2, 3, 4)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stored(path, key=None, **options):
    return dense(read_content(Source(path, key, **options)).values)


@pytest.mark.parametrize("compressed", [False, True])
def test_suitesparse_problems(compressed):
    problem = {"title": "t", "A": scipy.sparse.csc_array(A), "b": A[:, :1], "id": 7}
    scipy.io.savemat("p.mat", {"Problem": problem}, do_compression=compressed)
    for key in (None, "A", "Problem.A"):
        assert np.array_equal(stored("p.mat", key), A)
    assert np.array_equal(stored("p.mat", "b"), A[:, 0])
    assert min(edges_of("p.mat", weighted=False)) == (1, 1)


def test_matlab_variables_are_chosen_by_key_and_bounded():
    scipy.io.savemat("one.mat", {"cube": CUBE, "bands": 4, "sensor": "x"})
    assert np.array_equal(stored("one.mat"), CUBE)
    scipy.io.savemat("old.mat", {"A": A}, format="4")
    assert np.array_equal(stored("old.mat"), A)
    scipy.io.savemat("two.mat", {"cube": CUBE, "s": {"z": np.zeros(9999)}}, do_compression=True)
    assert stored("two.mat", "cube").dtype == np.uint16
    with pytest.raises(ValueError, match=r"\['cube', 's.z'\]; choose one with --key"):
        stored("two.mat")
    with pytest.raises(ValueError, match="limit"):
        stored("two.mat", "cube", limit=5000)


def test_a_matlab_file_with_an_unknown_type_of_data():
    data = bytearray(written(lambda stream: scipy.io.savemat(stream, {"A": A})))
    data[data.index(A.T.tobytes()) - 8] = 99
    Path("a.mat").write_bytes(data)
    with pytest.raises(ValueError, match="damaged"):
        stored("a.mat")


def test_matlab_7_3():
    sparse = scipy.sparse.csc_array(A)
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        file["cube"] = CUBE.T
        file["z"] = np.rec.fromarrays([A.T, -A.T], names="real,imag")
        file.create_dataset("huge", (10**6, 10**6), "f8", chunks=(9, 9))
        group = file.create_group("Problem/A")
        group.update(
            data=sparse.data, ir=sparse.indices.astype("u8"), jc=sparse.indptr.astype("u8")
        )
        group.attrs["MATLAB_sparse"] = np.uint64(3)
    with open("a.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    for key, expected in {None: A, "cube": CUBE, "z": A - 1j * A}.items():
        assert np.array_equal(stored("a.mat", key), expected)
    with pytest.raises(ValueError, match="limit"):
        stored("a.mat", "huge")


@pytest.mark.parametrize("seed", range(12))
def test_harwell_boeing_as_scipy_writes_it(seed):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(seed + 1,) * 2) * (random.random((seed + 1,) * 2) < 0.6) + np.eye(
        seed + 1
    )
    matrix = (matrix * 100).astype(int) if seed % 3 == 2 else matrix
    scipy.io.hb_write("a.rua", scipy.sparse.csc_array(matrix))
    np.testing.assert_allclose(stored("a.rua"), matrix, rtol=1e-14)


def harwell_boeing(kind, value_format, *cards, sides=""):
    counts = [len(cards) + 2, 1, 1, len(cards) - bool(sides), int(bool(sides))]
    lines = ["A TITLE".ljust(72) + "KEY", "".join(f"{count:14}" for count in counts)]
    lines.append(kind.ljust(14) + "".join(f"{size:14}" for size in (2, 2, 2, 0)))
    lines.append("(16I1)".ljust(16) * 2 + value_format.ljust(20) + "(2F4.1)" * bool(sides))
    Path("a.hb").write_text("\n".join([*lines, *[sides] * bool(sides), "133", "12", *cards, ""]))
    return "a.hb"


@pytest.mark.parametrize(
    ("kind", "value_format", "cards", "matrix"),
    [
        ("RSA", "(1P,2D9.2)", ["-1.50D+00-2.00D-01"], [[-1.5, -0.2], [-0.2, 0]]),
        ("rua", "(1P3E9.2)", [" 1.00-100 2.00E 01"], [[1e-100, 0], [20, 0]]),
        ("RRA", "(F4.1)", ["12.5", "13.5"], [[12.5, 0], [13.5, 0]]),
        ("PSA", "", [], [[1, 1], [1, 0]]),
        ("CHA", "(4F4.1)", [" 1.0 0.0 2.0 3.0"], [[1, 2 - 3j], [2 + 3j, 0]]),
    ],
)
def test_harwell_boeing_as_fortran_writes_it(kind, value_format, cards, matrix):
    assert stored(harwell_boeing(kind, value_format, *cards)).tolist() == matrix


def test_harwell_boeing_with_a_right_hand_side_or_cut_short():
    path = harwell_boeing("RUA", "(2F4.1)", " 1.0 2.0", " 7.0-8.0", sides=f"F{1:27}{0:14}")
    assert (stored(path).tolist(), stored(path, "b").tolist()) == ([[1, 0], [2, 0]], [[7], [-8]])
    with pytest.raises(ValueError, match="damaged"):
        stored(harwell_boeing("RUA", "(2F4.1)", " 1.0"))


def test_workbooks():
    edges = pd.DataFrame({"from": ["New York", "#2"], "to": ["#2", "x\ty"], "weight": [1.125, 2]})
    with pd.ExcelWriter("a.xlsx") as book:
        pd.DataFrame(A, list("abc"), list("abc")).to_excel(
            book, sheet_name="A", startrow=2, startcol=1
        )
        edges.to_excel(book, sheet_name="links")
    assert np.array_equal(read_matrix("a.xlsx", key="A"), A)
    assert edges_of("a.xlsx", key="links") == {("New York", "#2"): 1.125, ("#2", "x\ty"): 2}
    with pytest.raises(ValueError, match=r"\['A', 'links'\]; choose one with --key"):
        read_matrix("a.xlsx")


def test_empty_sheets_are_passed_over_and_a_formula_without_a_value_is_named():
    book = openpyxl.Workbook()
    sheet = book.create_sheet("data")
    for row in ([1, 2], [3, "=A1+1"], [5, 6]):
        sheet.append(row)
    book.save("a.xlsx")
    with pytest.raises(ValueError, match="line 2: expected a number, found '=A1"):
        read_matrix("a.xlsx")


@pytest.mark.parametrize("write", [nx.write_graphml, nx.write_gml, nx.write_pajek])
@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiDiGraph])
def test_graph_formats(write, kind):
    graph = kind()
    graph.add_weighted_edges_from(
        [("zoë", "b c", 2.5), ("b c", "d", 1), ("b c", "d", 3), ("d", "d", 4)]
    )
    graph.add_node("alone")
    write(graph, "graph")
    found = read_content(Source("graph"))
    assert found.names == list(graph)
    assert np.array_equal(found.values.toarray(), nx.to_numpy_array(graph))


@pytest.mark.parametrize(
    ("text", "edges"),
    [
        (
            '% c\n*Vertices 3\n 1 "a a" 0.1 0.2\n 2 b\n 3 "c"\n*Arcs\n1 2 5 c Red\n*Edges\n2 3\n',
            {("a a", "b"): 5, ("b", "c"): 1, ("c", "b"): 1},
        ),
        ("*vertices 3\n*Arcslist\n1 2 3\n", {("1", "2"): 1, ("1", "3"): 1}),
        ('*Vertices 2\n1 "x"\n2 "x"\n*Matrix\n0 0.5\n0 0\n', {("1", "2"): 0.5}),
        (
            'Creator "x"\ngraph\n[ directed 1 node [ id 4 ] node [ id 9 ]\n'
            + "edge [ source 4 target 9 value 2 ]\n" * 2
            + "]",
            {("4", "9"): 4},
        ),
    ],
)
def test_graph_formats_as_other_programs_write_them(text, edges):
    Path("graph").write_text(text)
    assert edges_of("graph") == edges


@pytest.mark.parametrize("links", ["1 3", "1 2 0,5", "1 2 heavy", "1"])
def test_bad_pajek_links_are_not_passed_over(links):
    Path("graph").write_text(f"*Vertices 2\n*Arcs\n{links}\n")
    with pytest.raises(ValueError, match="Pajek"):
        edges_of("graph")


def written(write):
    write(stream := io.BytesIO())
    return stream.getvalue()


def tar(stream):
    with tarfile.open(fileobj=stream, mode="w") as archive:
        archive.addfile(tarfile.TarInfo("a.mtx"))


def zipped(stream):
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("a.csv", "1,2")


@pytest.mark.parametrize(
    ("kind", "data"),
    [
        ("Python pickle", pickle.dumps(A)),
        ("PyTorch pickle", written(lambda stream: torch.save(torch.ones(2), stream))),
        ("tar archive", gzip.compress(written(tar))),
        ("zip archive", written(zipped)),
        ("HDF5", written(lambda stream: h5py.File(stream, "w").close())),
        ("PDF", b"%PDF-1.7\n1 0\n"),
        ("picture", b"\x89PNG\r\n"),
        ("HTML", pd.DataFrame(A).to_html().encode("utf-16")),
        ("JSON", pd.DataFrame(A).to_json().encode()),
        ("XML", b'<?xml version="1.0"?>\n<gexf>\n'),
        ("Graphviz", b"digraph G {\na -> b\n}"),
        ("binary data", np.arange(99, 999, dtype="<i4").tobytes()),
        ("binary data", A.tobytes()),
        ("unusable as a MATLAB", written(lambda stream: scipy.io.savemat(stream, {"A": A}))[:-9]),
        ("unusable as GraphML", b"<graphml><graph>"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_anything_else_is_named_for_what_it_is(kind, data):
    Path("a.csv").write_bytes(data)
    with pytest.raises(ValueError, match=kind):
        read_content(Source("a.csv"))


def test_only_the_formats_that_need_the_extra_ask_for_it(monkeypatch):
    nx.write_gml(nx.path_graph(2), "a.gml")
    scipy.io.savemat("a.mat", {"A": A})
    np.savetxt("a.csv", A, delimiter=",")
    for module in ("networkx", "openpyxl", "h5py", "pandas"):
        monkeypatch.setitem(sys.modules, module, None)
    assert np.array_equal(read_matrix("a.mat"), read_matrix("a.csv"))
    with pytest.raises(ModuleNotFoundError, match="formats"):
        stored("a.gml")
