import csv
import io
import sys

import numpy as np
import pytest

from tests.graphs.reference import exact_pagerank, multilinear_residual

LINKS = [[0, 2, 1], [0, 0, 1], [1, 0, 0]]  # between =1+1, ann and zoë


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = "source,target,weight\n=1+1,ann,2\n=1+1,zoë,1\nann,zoë,1\nzoë,=1+1,1\n"
    (tmp_path / "graph.csv").write_text(text, encoding="utf-8")
    (tmp_path / "jump.csv").write_text("node,weight\nann,3\nzoë,1\n", encoding="utf-8")
    (tmp_path / "t.tns").write_text("1 2 3 1\n2 1 1 2\n3 1 1 1\n3 3 2 1\n")


def test_pagerank_prints_labels_and_writes_text_as_text(cli, tmp_path):
    code, out, err = cli("pagerank", "graph.csv", "--top", 1, "-o", "out.csv", "--plot", "p.png")
    truth = exact_pagerank(LINKS, 0.85)
    assert (code, err) == (0, "")
    rank, node, score = out.splitlines()[-1].split()
    assert (rank, node, float(score)) == ("1", "zoë", pytest.approx(truth[2]))
    header, *rows = csv.reader((tmp_path / "out.csv").read_text("utf-8").splitlines())
    assert (header, [row[0] for row in rows]) == (["node", "score"], ["'=1+1", "ann", "zoë"])
    assert [float(row[1]) for row in rows] == pytest.approx(truth)
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "v"),
    [(["--personalize", "ann"], [0, 1, 0]), (["--personalize-from", "jump.csv"], [0, 3, 1])],
)
def test_personalization(cli, options, v):
    assert cli("pagerank", "graph.csv", "--alpha", 0.5, "-o", "x.npy", *options).code == 0
    np.testing.assert_allclose(np.load("x.npy"), exact_pagerank(LINKS, 0.5, np.array(v)), atol=1e-7)


def test_accented_names_in_an_ascii_locale(cli, monkeypatch):
    monkeypatch.setattr(sys, "stdout", terminal := io.TextIOWrapper(io.BytesIO(), "ascii"))
    argument = "zoë".encode().decode("ascii", "surrogateescape")
    assert cli("pagerank", "graph.csv", "--personalize", argument).code == 0
    terminal.seek(0)
    assert terminal.readlines()[3].split()[1] == r"zo\xeb"


@pytest.mark.parametrize("value", [-1, np.nan, 1j])
def test_a_tensor_of_other_things_than_weights_is_refused(cli, value):
    np.save("bad.npy", np.full((2, 2, 2), value))
    assert cli("mlpagerank", "bad.npy").code == 2


def test_mlpagerank_reads_text_and_arrays_alike(cli):
    tensor = np.zeros((3, 3, 3))
    tensor[0, 1, 2], tensor[1, 0, 0], tensor[2, 0, 0], tensor[2, 2, 1] = 1, 2, 1, 1
    np.savez("t.npz", wanted=tensor.astype(np.uint8), other=np.ones(2))
    for source in (["t.tns"], ["t.npz", "--key", "wanted"]):
        code, out, _ = cli("mlpagerank", *source, "--iteration", "shifted", "-o", "x.npy")
        assert code == 0
        assert "(shifted)" in out
        assert multilinear_residual(tensor, 0.85, np.load("x.npy")) <= 1e-8


def test_mlpagerank_on_a_graph(cli):
    code, out, _ = cli("mlpagerank", "graph.csv", "--motif", "triangles")
    assert code == 0
    assert out.count("0.33333333") == 3


@pytest.mark.parametrize("command", [("pagerank", "graph.csv"), ("mlpagerank", "t.tns")])
def test_not_converged_exits_with_one_and_keeps_the_best(cli, command):
    code, _, err = cli(*command, "--max-evals", 2, "-o", "x.npy")
    assert code == 1
    assert "--max-evals" in err
    assert np.load("x.npy").sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("pagerank missing.txt", "missing.txt"),
        ("pagerank graph.csv -o graph.csv", "is an input"),
        ("pagerank graph.csv -o out.xlsx", ".csv"),
        ("pagerank graph.csv --plot out.txt", ".png"),
        ("pagerank graph.csv --alpha 1.5", "below 1"),
        ("pagerank graph.csv --personalize bob", "'bob'"),
        ("pagerank t.tns", "mlpagerank"),
        ("mlpagerank graph.csv", "--motif"),
        ("mlpagerank graph.csv --motif squares", "'paths'"),
        ("mlpagerank t.tns --undirected", "--motif"),
        ("mlpagerank t.tns --personalize-from jump.csv", "line 2: expected a node"),
    ],
)
def test_bad_input_exits_with_two(cli, arguments, message):
    code, out, err = cli(*arguments.split())
    assert (code, out) == (2, "")
    assert message in err
