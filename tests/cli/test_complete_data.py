"""`complete` on tables, arrays and sparse tensors of exactly low rank."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose

RANDOM = np.random.default_rng(0)
CUBE = np.einsum("i,j,k->ijk", *(RANDOM.uniform(1, 2, size) for size in (9, 6, 5)))
SEEN = RANDOM.random(CUBE.shape) < 0.75
MATRIX, GAPPY = CUBE[..., 0], np.where(SEEN, CUBE, np.nan)[..., 0]
RANK_ONE = ("--model", "cp", "--rank", 1)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(GAPPY).to_csv("plain.csv", header=False, index=False)
    np.savetxt("seen.tns", np.c_[np.argwhere(SEEN) + 1, CUBE[SEEN]], "%d %d %d %.17g")
    np.savetxt("unseen.tns", np.c_[np.argwhere(~SEEN) + 1, CUBE[~SEEN]], "%d %d %d %.17g")


def test_a_table_keeps_its_labels_and_its_observed_numbers(cli):
    frame = pd.DataFrame(GAPPY, ["=1+1", *"bcdefghi"], [*"uvwxyz"]).assign(remark="ok, fine")
    frame.to_csv("in.csv", sep=";", decimal=",")
    np.save("truth.npy", MATRIX)
    outcome = cli("complete", "in.csv", "-o", "out.csv", "--reference", "truth.npy", "--rank", 1)
    assert (outcome.code, "model cp, rank 1" in outcome.out) == (0, True)
    assert float(outcome.out.split("where missing:")[1].split()[0]) < 1e-5
    result = pd.read_csv("out.csv", index_col=0)
    assert (list(result), result.index[0], result.remark["b"]) == (list(frame), "'=1+1", "ok, fine")
    values = result.to_numpy()[:, :6].astype(float)
    assert_allclose(values, MATRIX, rtol=1e-5)
    assert np.array_equal(values[SEEN[..., 0]], MATRIX[SEEN[..., 0]])


@pytest.mark.parametrize(
    ("saving", "options"),
    [
        ({"header": False, "index": False}, ()),
        ({"header": False, "index": False, "sep": " ", "na_rep": "NA"}, ()),
        ({"index": False}, ()),
        ({}, ()),
        ({"header": [*"uvwxyz"], "index_label": "day"}, ()),
        ({"header": list(map(str, range(400, 460, 10)))}, ("--header",)),
        ({"header": False}, ("--labels", 1)),
    ],
)
def test_tables_as_pandas_saves_them(cli, saving, options):
    pd.DataFrame(GAPPY).to_csv("in.csv", **saving)
    assert cli("complete", "in.csv", "-o", "out.npy", *RANK_ONE, *options).code == 0
    assert_allclose(np.load("out.npy"), MATRIX, rtol=1e-5)


def test_a_row_without_a_number_stays_empty(cli, caplog):
    pd.DataFrame(np.insert(GAPPY, 3, np.nan, 0)).to_excel("in.xlsx", header=False, index=False)
    assert cli("complete", "in.xlsx", "-o", "out.csv", *RANK_ONE).code == 0
    assert_allclose(np.genfromtxt("out.csv", delimiter=","), np.insert(MATRIX, 3, np.nan, 0), 1e-5)
    assert "left empty" in caplog.text


def test_a_sparse_tensor_in_full_and_at_chosen_entries(cli):
    assert cli("complete", "seen.tns", "-o", "all.npy", *RANK_ONE).code == 0
    assert_allclose(np.load("all.npy"), CUBE, rtol=1e-5)
    outcome = cli("complete", "seen.tns", "-o", "some.tns", "--at", "unseen.tns", *RANK_ONE)
    assert_allclose(np.loadtxt("some.tns"), np.loadtxt("unseen.tns"), rtol=1e-5)
    assert float(outcome.out.split("unseen.tns:")[1].split()[0]) < 1e-5


def test_the_stored_entries_of_a_sparse_matrix_are_the_observed_ones(cli):
    scipy.io.mmwrite("in.mtx", scipy.sparse.coo_array(np.nan_to_num(GAPPY)))
    assert cli("complete", "in.mtx", "-o", "out.npy", *RANK_ONE).code == 0
    assert_allclose(np.load("out.npy"), MATRIX, rtol=1e-5)


def test_an_array_and_its_mask_from_one_matlab_file(cli):
    scipy.io.savemat("in.mat", {"cube": CUBE * SEEN, "seen": SEEN})
    arguments = "complete in.mat --tensor -o out.mat --model tucker --rank 1,1,1 --observed in.mat"
    assert "choose one with --key" in cli(*arguments.split()).err
    assert "choose one with --mask-key" in cli(*arguments.split(), "--key", "cube").err
    assert cli(*arguments.split(), "--key", "cube", "--mask-key", "seen").code == 0
    assert_allclose(scipy.io.loadmat("out.mat")["x"], CUBE, rtol=1e-5)


def test_noise_is_written_but_exits_with_one(cli):
    np.savetxt("noise.csv", GAPPY * 0 + np.random.default_rng(1).normal(size=GAPPY.shape))
    outcome = cli("complete", "noise.csv", "-o", "out.csv", *RANK_ONE, "--strength", 1)
    assert (outcome.code, "little better than a mean" in outcome.err) == (1, True)
    assert np.isfinite(np.loadtxt("out.csv", delimiter=",")).all()


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        ("", "plain.csv -o out.png", ".csv"),
        ("", "plain.csv -o plain.csv", "is an input"),
        ("", "plain.csv -o out.csv --at unseen.tns", "--at does not apply"),
        ("", "plain.csv -o out.csv --rank two", "--rank"),
        ("1,2\n3,4\n", "bad.csv -o out.csv", "no empty cells"),
        ("1,,3\n4,5\n7,8,9\n", "bad.csv -o out.csv", "line 2: expected 3 values"),
        ("1,,3\n4,5,x\n7,8,9\n", "bad.csv -o out.csv", "line 2: expected a number"),
        ("1 1 1\n1 7 1\n", "seen.tns -o o.tns --at bad.csv", "line 2: expected an index 1 to 6"),
        ("1 1 1 1\n999 999 999 2\n", "bad.tns -o out.npy", "--at"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(cli, text, arguments, message):
    for name in ("bad.csv", "bad.tns"):
        Path(name).write_text(text)
    before = sorted(os.listdir())
    outcome = cli("complete", *arguments.split())
    assert (outcome.code, message in outcome.err) == (2, True)
    assert sorted(os.listdir()) == before
