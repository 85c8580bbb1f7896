import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose

A = np.array([[4.0, 1, 0], [1, 5, 2], [0, -1, 3]])
X = np.array([[1.0, 0], [-7, 2], [3, 1]])


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.mmwrite("A.mtx", scipy.sparse.coo_array(A))
    scipy.sparse.save_npz("A.npz", scipy.sparse.csr_array(A))
    np.save("A.npy", A.astype("f4"))
    np.savetxt("A.csv", A, delimiter=",")
    np.save("B.npy", A @ X)
    np.savetxt("b.txt", A @ X[:, 0])
    np.savetxt("row.csv", [A @ X[:, 0]], delimiter=",")
    scipy.io.mmwrite("b.mtx", scipy.sparse.coo_array(A @ X[:, :1]))
    scipy.io.savemat("problem.mat", {"Problem": {"A": scipy.sparse.csc_array(A), "b": A @ X[:, 0]}})
    scipy.io.hb_write("A.rua", scipy.sparse.csc_array(A))
    np.savez("both.npz", A=A, b=A @ X[:, 0])


@pytest.mark.parametrize(
    "inputs",
    [
        "A.mtx b.txt",
        "A.npz b.mtx",
        "A.npy row.csv",
        "A.csv b.txt --splitting SOR --omega 1.1 --method rre",
        "both.npz --key A --rhs-key b",
        "problem.mat --rhs-key b",
        "A.rua b.txt",
    ],
)
def test_every_format_gives_the_solution(cli, inputs):
    outcome = cli("solve", *inputs.split(), "-o", "x.npy", "--top", 2)
    assert outcome.code == 0
    assert_allclose(np.load("x.npy"), X[:, 0])
    assert outcome.out.splitlines()[3:5] == ["2        -7", "3        3"]


def test_many_right_hand_sides_a_preconditioner_and_a_plot(cli, tmp_path):
    np.save("P.npy", np.linalg.inv(A).round(1))
    options = "--preconditioner P.npy --method bl-rre -o x.csv --plot x.png"
    assert cli("solve", "A.mtx", "B.npy", *options.split()).code == 0
    assert_allclose(np.loadtxt("x.csv", delimiter=",", skiprows=1), X, atol=1e-9)
    assert (tmp_path / "x.png").read_bytes().startswith(b"\x89PNG")


def test_the_users_headings_name_the_unknowns(cli, tmp_path):
    (tmp_path / "named.csv").write_text(",coal,=oil,gas\na,4,1,0\nb,1,5,2\nc,0,-1,3\n")
    outcome = cli("solve", "named.csv", "b.txt", "-o", "x.csv")
    assert outcome.out.splitlines()[3].split() == ["=oil", "-7"]
    written = (tmp_path / "x.csv").read_text().splitlines()
    assert [line.split(",")[0] for line in written] == ["unknown", "coal", "'=oil", "gas"]


@pytest.mark.parametrize("name", ["formats/west0067.mtx", "matrices/sherman1_banner.mtx"])
def test_without_a_right_hand_side_the_solution_is_ones(cli, data, name):
    outcome = cli("solve", data / name, "-o", "x.npy")
    assert (outcome.code, "A times ones" in outcome.out) == (0, True)
    assert_allclose(np.load("x.npy"), 1, rtol=1e-6)


def test_a_complex_matrix_with_a_real_right_hand_side(cli):
    np.save("complex.npy", 1j * A)
    assert cli("solve", "complex.npy", "b.txt", "-o", "x.npy").code == 0
    assert_allclose(np.load("x.npy"), -1j * X[:, 0])


def test_failure_exits_with_one_and_keeps_the_best_point(cli):
    outcome = cli("solve", "A.mtx", "b.txt", "--max-evals", 3, "-o", "x.npy")
    assert (outcome.code, "not converged after 3" in outcome.err) == (1, True)
    assert_allclose(np.load("x.npy"), X[:, 0], atol=2)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ("B.npy", "must be square"),
        ("A.mtx short.npy", "must have 3 rows"),
        ("A.mtx both.npz", "choose one with --rhs-key"),
        ("missing.mtx", "missing.mtx"),
        ("A.npy -o A.npy", "would be overwritten"),
        ("A.mtx --splitting lu", "unknown splitting"),
        ("A.mtx --preconditioner B.npy", "preconditioner must be 3×3"),
        ("A.mtx --tol 0", "tol must be"),
    ],
)
def test_bad_input_is_named(cli, inputs, message):
    np.save("short.npy", np.ones(2))
    outcome = cli("solve", *inputs.split())
    assert (outcome.code, message in outcome.err) == (2, True)
