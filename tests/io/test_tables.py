"""Tables with labels, remarks, units and the numbers of other locales."""

import itertools

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from tensorextrap._io.terms import pick_column, read_columns
from tests.io.test_graphs import edges_of
from tests.io.test_matrices import read_matrix


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "input.csv").write_text(text, encoding="utf-8")
        return tmp_path / "input.csv"

    return write


@pytest.mark.parametrize(("size", "separator"), [(2, ","), (3, ";"), (3, ","), (4, "\t"), (5, ",")])
def test_adjacency_tables_as_pandas_saves_them(file, size, separator):
    random = np.random.default_rng(size)
    weights = random.integers(0, 4, (size, size)) + np.roll(np.eye(size, dtype=int), 1, 0)
    kinds = [f"n {i}" for i in range(size)], range(size), range(100, 100 + 7 * size, 7)
    for labels, corner, scale in itertools.product(kinds, (None, "node"), (1, 0.5)):
        frame = pd.DataFrame(scale * weights, labels, labels).rename_axis(corner)
        expected = {(str(a), str(b)): w for (a, b), w in frame.stack().items() if w}
        for table in (frame, frame[::-1], frame.where(frame > 0)):
            text = table.to_csv(sep=separator, decimal="," if separator == ";" else ".")
            assert edges_of(file(text)) == expected, text


def test_an_adjacency_table_longer_than_the_sample(file):
    frame = pd.DataFrame(np.eye(62, k=1), range(100, 162), range(100, 162))
    assert edges_of(file(frame.to_csv())) == {(str(i), str(i + 1)): 1 for i in range(100, 161)}


def test_a_cross_table_need_not_be_square(file):
    assert edges_of(file(",b,c\na,1,0\nb,0,2\nd,3,0\n")) == {
        ("a", "b"): 1,
        ("b", "c"): 2,
        ("d", "b"): 3,
    }


@pytest.mark.parametrize(
    ("text", "edges", "flag"),
    [
        ("0.0,1.0,0.0\n1.0,0.0,1.0\n0.0,1.0,0.0\n", [(0, 1), (1, 0), (1, 2), (2, 1)], "--edges"),
        ("0,1,2\n0,5,0\n0,0,5\n5,0,0\n", [(0, 1), (1, 2), (2, 0)], "--edges"),
        ("x,y,z\n0,5,0\n0,0,5\n0,0,0\n", [("x", "y"), ("y", "z")], "--edges"),
        ("x 0 5 0\ny 0 0 5\nz 0 0 0\n", [("x", "y"), ("y", "z")], "--edges"),
        ("0.5 0.5\n0 1\n", [(0, 0), (0, 1), (1, 1)], "--edges"),
        ("1 2 3\n2 3 1\n3 1 2\n", [(1, 2), (2, 3), (3, 1)], "--matrix"),
        ("1 2\n2 3\n", [(1, 2), (2, 3)], "--matrix"),
    ],
)
def test_a_table_with_two_readings_says_which_was_taken(file, caplog, text, edges, flag):
    assert sorted(edges_of(file(text))) == edges
    assert f"pass {flag}" in caplog.text


def test_the_flags_settle_it(file, caplog):
    path = file("0 1 1\n1 0 1\n1 1 0\n")
    assert (len(edges_of(path, matrix=True)), len(edges_of(path, matrix=False))) == (6, 3)
    assert not caplog.text


def test_numbered_edges_are_not_taken_for_a_labelled_matrix(file):
    frame = pd.DataFrame([[0, 1], [1, 2], [2, 0], [5, 1]])
    assert sorted(edges_of(file(frame.to_csv()))) == [(0, 1), (1, 2), (2, 0), (5, 1)]


@pytest.mark.parametrize(
    "text",
    [
        'source,target,weight\na,b,"1,200.5"\nb,a,2.5\n',
        "source;target;weight\na;b;1.200,5\nb;a;2,5\n",
        "a;b;1 200,5\nb;a;2,5\n",
        "a\tb\t1\u202f200,5\nb\ta\t5/2\n",
        "a b 1'200.5\nb a 2.5\n",
        "source,target,weight\n,,-\na,b,１２００．５\nb,a,2.5\n",
        "b,a,\n1200.5,0,a\n0,2.5,b\n",
        "source,target,weight\n,,kg\na,b,1200.5\nb,a,2.5\n",
        "source,target,weight\nname,name,m3/s\na,b,1200.5\nb,a,2.5\n",
        "Link,,Flow\nsource,target,weight\na,b,1200.5\nb,a,2.5\nTotal,,1203\n",
        "Exported,2024-01-05\nBy,a\n\nsource,target,weight\na,b,1200.5\nb,a,2.5\n",
        '"from" "to" "weight"\n"1" "a" "b" 1200.5\n"2" "b" "a" 2.5\n',
        '```csv\nfrom,to,weight,why\na,b,1200.5,"two\nlines"\nb,a,2.5\n```\n',
    ],
)
def test_weights_as_people_write_them(file, text):
    assert edges_of(file(text)) == {("a", "b"): 1200.5, ("b", "a"): 2.5}


@pytest.mark.parametrize("delimiter", [",", ";", "\t", "|"])
def test_networkx_with_any_delimiter(tmp_path, delimiter):
    graph = nx.DiGraph([("a a", "b", {"k": "v, w", "weight": 0.5, "z": 1}), ("b", "a a")])
    nx.write_edgelist(graph, tmp_path / "edges", delimiter=delimiter)
    assert edges_of(tmp_path / "edges") == {("a a", "b"): 0.5, ("b", "a a"): 1}


@pytest.mark.parametrize(
    "text",
    [
        "1,2,first\n3,4,second\n5,6,third\n",
        "1,2,checked\n3,4\n5,6\n",
        "1,2,\n3,4,see above\n5,6,\n",
        "1 2 the first row\n3 4\n5 6 last\n",
        "x,y,remark\n1,2\n3,4,odd\n5,6\n",
        "x,y\nm,kg\n1,2,a\n3,4,b\n5,6,c\n",
        "x y\na 1 2\nb 3 4\nc 5 6\n",
        ",x,y\na,1,2\nb,3,4\nc,5,6\nTotal,9,12\n",
        "1/1 4/2\n3 4\n5 6\n",
    ],
)
def test_a_matrix_among_labels_and_remarks(file, text):
    assert read_matrix(file(text)).tolist() == [[1, 2], [3, 4], [5, 6]]


@pytest.mark.parametrize(
    ("text", "decimal_comma", "values"),
    [
        ('"1,200",0.5\n', None, [1200, 0.5]),
        ('"1,200","0,5"\n', None, [1.2, 0.5]),
        ("1.200;0,5\n", None, [1200, 0.5]),
        ("1,200;5\n", None, [1.2, 5]),
        ("1.200.300;1.200\n", None, [1200300, 1200]),
        ('"12,34,567.5",-1/4\n', None, [1234567.5, -0.25]),
        ("1,200\t5\n", False, [1200, 5]),
        ("1.200;5\n", True, [1200, 5]),
        ("1,5\n2,25\n3,5\n", True, [1.5, 2.25, 3.5]),
        ("1\xa0200,5\n2\xa0300,25\n", True, [1200.5, 2300.25]),
    ],
)
def test_the_decimal_mark_is_the_one_that_the_table_shows(file, text, decimal_comma, values):
    assert read_matrix(file(text), decimal_comma=decimal_comma).ravel().tolist() == values


@pytest.mark.parametrize(
    "text", ["1.200;5\n7;2.500\n", "1,5\n2,25\n3,5\n", "1 200,5\n2 300,5\n3 100,5\n"]
)
def test_a_doubtful_decimal_mark_gets_a_note(file, caplog, text):
    read_matrix(file(text))
    assert "--decimal-comma" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('from,to\na,"b\nb,c\nc,a\n', "line 2: a quote is not closed"),
        ("from,to,weight\na,b,heavy\nb,a,1\na,c,1\n", "line 2: expected a number"),
        ('a,b,"1,200"\nb,a,3\n', "line 1: .* --decimal-comma"),
        ("a,b,1/0\nb,a,3\nb,c,3\n", "line 1: '1/0' is not a weight"),
        ("a;b;3\nb;a;1.20,5\nb;c;3\n", "line 2: expected a number"),
    ],
)
def test_damage_is_not_taken_for_a_dialect(file, text, message):
    with pytest.raises(ValueError, match=message):
        edges_of(file(text))


def test_a_damaged_first_row_is_not_taken_for_labels(file):
    with pytest.raises(ValueError, match="line 2: expected a number"):
        read_matrix(file("x,y,z\nn/a,1,0\n1,5,2\n0,1,3\n"))


def test_columns_by_heading_or_number(file):
    columns = read_columns(file('mesh,Cells,drag\na,"1,000",1/2\nb,"8,000",0.25\n'))
    assert pick_column(columns, "cells").terms.tolist() == [1000, 8000]
    assert pick_column(columns, "3").terms.tolist() == [0.5, 0.25]
    with pytest.raises(ValueError, match="'Cells', 'drag'"):
        pick_column(columns, "lift")
