import networkx as nx
import numpy as np
import pytest

from tensorextrap._io.graphs import read_graph
from tensorextrap._io.source import Source
from tensorextrap._io.tensors import read_transitions

IDS = {(5, 20): 1, (20, 7): 1, (7, 5): 1}
WEIGHTED = {(5, 20): 0.5, (20, 7): 2, (7, 5): 1}
NAMES = {("New York", "C#"): 1, ("C#", "a, b"): 1, ("a, b", "New York"): 1}


def read_tensor(path):
    return read_transitions(Source(path))


def edges_of(path, **options):
    adjacency, labels = read_graph(path, **options)
    adjacency.sum_duplicates()
    ends = zip(labels[adjacency.row].tolist(), labels[adjacency.col].tolist(), strict=True)
    return dict(zip(ends, adjacency.data.tolist(), strict=True))


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "input.txt").write_text(text, encoding="utf-8")
        return tmp_path / "input.txt"

    return write


@pytest.mark.parametrize(
    ("text", "edges"),
    [
        ("# From\tTo\n5\t20\n20\t7\n7\t5\n", IDS),
        ("% c\n5 20  # note\n\n 20\t7\n# more\n7  5", IDS),
        ("citing,cited\n5,20\n20,7\n7,5\n", IDS),
        ("My graph\n\nSource;Target\n5;20;\n;\n20;7\n7;5\n", IDS),
        ("target,source\n20,5\n7,20\n5,7\n", IDS),
        (",a,b\n0,5,20\n1,20,7\n2,7,5\n", IDS),
        ('"5","20"\n"20","7"\n"7","5"\n', IDS),
        ("5.0e+00 2.0e+01\n20.0 7.0\n7 5\n", IDS),
        ("from,to,timestamp\n5,20,1700000000\n20,7,1700000001\n7,5,1700000002\n", IDS),
        ("5 20 0.5\n20 7 1\n20 7 1\n7 5 1\n", WEIGHTED),
        ("5 20 0,5\n20 7 2\n7 5 1\n", WEIGHTED),
        ("5 20 .5 1999\n20 7 2 2000\n7 5 1 2001\n", WEIGHTED),
        ("Source,Target,Type,Id,Weight\n5,20,D,0,0.5\n20,7,D,1,2\n7,5,,2,1\n", WEIGHTED),
        ("a|b|calls\n5|20|0.5\n20|7|2\n7|5|1\n", WEIGHTED),
        ('From, To\nNew York, C#\nC#, "a, b"\n"a, b",New York\n', NAMES),
        ("New York\tC#\nC#\ta, b\na, b\tNew York\n", NAMES),
        ('"New York" C#\nC# "a, b"\n"a, b" "New York"\n', NAMES),
        ("5E+00 2.0E+01\n20 7\n7 5\n", IDS),
        ("zoe\u0308 a\na zo\xeb\n", {("zoë", "a"): 1, ("a", "zoë"): 1}),
        ("7 8\n8 99999999999999999999\n", {("7", "8"): 1, ("8", "9" * 20): 1}),
        ("007 7\n7 8\n", {("007", "7"): 1, ("7", "8"): 1}),
        ("NA,nan\nnull,NA\n", {("NA", "nan"): 1, ("null", "NA"): 1}),
        ("1,tea\n2,tea\n", {("1", "tea"): 1, ("2", "tea"): 1}),
        (f"-1 {2**62}\n", {(-1, 2**62): 1}),
        (f"1 {10**30}\n", {("1", str(10**30)): 1}),
    ],
)
def test_edge_lists_as_people_write_them(file, text, edges):
    assert edges_of(file(text)) == edges


def test_what_networkx_writes(tmp_path):
    graph = nx.DiGraph([(5, 20, {"weight": 0.5}), (20, 7, {"k": "v", "weight": 2}), (7, 5)])
    nx.write_edgelist(graph, tmp_path / "edges.gz")
    assert edges_of(tmp_path / "edges.gz") == WEIGHTED


def test_options(file, caplog):
    assert edges_of(file("1 2 -5\n2 2 x\n"), weighted=False) == {(1, 2): 1, (2, 2): 1}
    assert edges_of(file("1 2 3\n2 2 4\n"), undirected=True) == {(1, 2): 3, (2, 1): 3, (2, 2): 4}
    assert edges_of(file("1 2\n2 x\n"), names=True) == {("1", "2"): 1, ("2", "x"): 1}
    assert edges_of(file("0 3\n0 0\n"), matrix=True) == {(0, 1): 3}
    assert edges_of(file(",y,x\ny,0,3\nx,0,0\n"), matrix=True) == {("y", "x"): 3}
    assert edges_of(file("from to\nto x\n"), header=False) == {("from", "to"): 1, ("to", "x"): 1}
    assert edges_of(file("boss,aide\nx,y\n"), header=True) == {("x", "y"): 1}
    assert not caplog.text
    assert len(edges_of(file("boss,aide\nx,y\n"))) == 2
    assert "pass --header" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# c\n1 2\n\n3\n4 5\n", "line 4: expected 2 values, found 1"),
        ("1 2\n2 3 4\n4 5\n", "line 2: expected 2 values, found 3"),
        ("1\n2 3\n4 5\n", "line 1: expected 2 values"),
        ("1,2\n2,3\n,\n4,\n,05\n1,3\n", "line 4: a source or a target is missing"),
        ("from,to\na,b\nfrom,to\nb,a\n", "line 3: the header appears a second time"),
        ("1 2\n2 x\n3 1\n", "line 2: expected a whole number .* --names"),
        ("1 2\n2 1.5\n3 1\n", "line 2: expected a whole number"),
        ("from,to\na,b\n,c\n", "line 3: a source or a target is missing"),
        ("a b 1\nb c heavy\nc a 1\n", "line 2: expected a number"),
        ("1 2 1\n2 3 -1\n", "line 2: expected a finite weight"),
        ("1 2 1\n2 3 inf\n", "line 2: expected a finite weight"),
        ("\t2\n2\t3\n3\t1\n", "line 1: (a source|expected 2)"),
        ("1,2\n#N/A,3\n3,1\n", "line 2: expected a whole number"),
        ("a b likes\nb c likes\n", "line 1: 'likes' is not a weight; pass --unweighted"),
        ("a,b\n#tag,a\n", "line 2 could be a comment or an edge"),
        ("0 1 0 0 1\n" * 6, "--matrix"),
        ("source,target\n", "no edges"),
        ("", "no data"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 2 -1\n", "1 to 2 weighs -1"),
        ("%%MatrixMarket matrix coordinate real general\n2 3 1\n1 2 1\n", "square"),
    ],
)
def test_bad_graphs_are_named_by_line(file, text, message):
    with pytest.raises(ValueError, match=message):
        read_graph(file(text))


def test_a_bad_line_far_into_a_file(file):
    with pytest.raises(ValueError, match="line 30001:"):
        read_graph(file("10 20\n" * 30_000 + "10\n"))


@pytest.mark.parametrize("separator", [" ", "\t", ","])
def test_long_files_of_ids_of_every_length(file, separator):
    random = np.random.default_rng(0)
    rows = random.integers(10 ** random.integers(1, 19, (9000, 3)))
    text = "".join(separator.join(map(str, row)) + "\n" for row in rows.tolist())
    adjacency, labels = read_graph(file(text))
    np.testing.assert_array_equal(labels[np.stack(adjacency.coords)].T, rows[:, :2])
    np.testing.assert_array_equal(adjacency.data, rows[:, 2].astype(float))


def test_arrays(tmp_path):
    path, listed = tmp_path / "a.npy", np.array([[5, 20], [20, 7], [7, 5]])
    for array, edges in [
        (listed, IDS),
        (listed.T, IDS),
        (np.array([[5, 20, 0.5], [20, 7, 1], [20, 7, 1], [7, 5, 1]]), WEIGHTED),
        (np.array([[False, True], [False, False]]), {(0, 1): 1}),
    ]:
        np.save(path, array)
        assert edges_of(path) == edges


@pytest.mark.parametrize(
    ("text", "labels", "indices"),
    [
        ("# c\n1 2 3 0.5\n2 1 1 1\n", [1, 2, 3], [[0, 1], [1, 0], [2, 0]]),
        ("0 0 2 0.5\n1 1 0 1\n", [0, 1, 2], [[0, 1], [0, 1], [2, 0]]),
        ("0 1 2 0.5\n2 1 1 1\n", [0, 1, 2], [[0, 2], [1, 1], [2, 1]]),
        ("i,j,k,value\n1,2,1,0.5\n2,1,0,1\n", [1, 2], [[0, 1], [1, 0], [1, 0]]),
    ],
)
def test_tensors_counted_from_zero_or_one(file, text, labels, indices):
    found = read_tensor(file(text))
    assert (found.labels.tolist(), np.stack(found.values.coords).tolist()) == (labels, indices)
    assert found.values.data.tolist() == [0.5, 1]


def test_the_published_pair_of_tensors_agree(data):
    one, zero = (read_tensor(data / "formats" / f"small4{end}.tns") for end in ("", "_zeroidx"))
    np.testing.assert_array_equal(one.values.coords, zero.values.coords)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 1 1 1\n1 1 999999999999 1\n", "line 2: .* too large"),
        ("1 1 1 1\n1 -1 1 1\n", "line 2: expected an index"),
        ("1 1 1 1\n1 1 1 -1\n", "line 2: expected a finite value"),
        ("1 1 1 1\n1 1 1\n", "line 2: expected 4 values"),
        ("1 2\n2 3\n", "--motif"),
    ],
)
def test_bad_tensors_are_named_by_line(file, text, message):
    with pytest.raises(ValueError, match=message):
        read_tensor(file(text))


@pytest.mark.parametrize(("second", "noted"), [("bob", True), ("\uff22ob", True), ("Rob", False)])
def test_names_that_differ_only_in_form_get_a_note(second, noted, file, caplog):
    edges = edges_of(file(f"from,to\nBob,Cy\nCy,{second}\n"))
    assert edges == {("Bob", "Cy"): 1, ("Cy", second): 1}
    assert (f"'Bob' and {second!r} are read as different nodes" in caplog.text) == noted
