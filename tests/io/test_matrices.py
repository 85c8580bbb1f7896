import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from tensorextrap._io import matrices
from tensorextrap._io.source import Source

BANNER = "%%MatrixMarket matrix coordinate real general\n"


def read_matrix(path, **options):
    return matrices.read_matrix(Source(path, **options)).values


def dense(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def read(tmp_path, text, name="a.txt"):
    (tmp_path / name).write_text(text, encoding="utf-8")
    return dense(read_matrix(tmp_path / name)).tolist()


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("field", ["real", "integer", "complex"])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
def test_every_header_kind(tmp_path, sparse, field, symmetry):
    a, b = np.random.default_rng(0).integers(-3, 4, (2, 4, 4))
    a = {"real": a / 8, "integer": a, "complex": a + 1j * b}[field]
    a = a + {"general": 0, "symmetric": a.T, "skew-symmetric": -a.T}.get(symmetry, a.conj().T)
    scipy.io.mmwrite(
        tmp_path / "a.mtx", scipy.sparse.coo_array(a) if sparse else a, symmetry=symmetry
    )
    found = read_matrix(tmp_path / "a.mtx")
    assert scipy.sparse.issparse(found) == sparse
    np.testing.assert_array_equal(dense(found), a)


def test_published_files_read_as_scipy_reads_them(data):
    paths = sorted(data.glob("formats/*.mtx")) + sorted(data.glob("matrices/*.mtx"))
    assert paths
    for path in paths:
        assert np.array_equal(dense(read_matrix(path)), dense(scipy.io.mmread(path))), path


@pytest.mark.parametrize(
    ("text", "matrix"),
    [
        ("%%matrixmarket MATRIX Coordinate Pattern Symmetric\n\n2 2 1\n2 1\n", [[0, 1], [1, 0]]),
        (BANNER + "1 2 2\n1 1 1.5D+01\n% note\n\n1 2 0,5\n", [[15, 0.5]]),
        (BANNER + "1 1 2\n1 1 1\n1 1 2\n", [[3]]),
        (BANNER + "1 2 0\n", [[0, 0]]),
        ("%%MatrixMarket vector coordinate real general\n2 1\n2 7\n", [[0], [7]]),
        ("%%MatrixMarket vector array real general\n2\n3\n4\n", [[3], [4]]),
        ("b\n1\n2.5\n", [[1], [2.5]]),
        ("A title\nx;y\n1,5;−2\n;\n3;4;\n", [[1.5, -2], [3, 4]]),
        (",0,1\n0,1,2\n1,3,4\n", [[1, 2], [3, 4]]),
        ("name,x\nfirst,1\nsecond,2\n", [[1], [2]]),
        ("(1+2j) 3\n4 5i\n", [[1 + 2j, 3], [4, 5j]]),
    ],
)
def test_text_as_people_write_it(tmp_path, text, matrix):
    assert read(tmp_path, text) == matrix


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BANNER + "2 2 2\n1 1 1\n2 2 1x\n", "line 4: expected a number, found '1x'"),
        (BANNER + "2 2 2\n1 1 1\n\n2 2\n", "line 5: expected 3 values, found 2"),
        (BANNER + "2 2 1\n%\n3 1 1\n", "line 4: expected an index 1 to 2, found 3"),
        (BANNER + "2 2 1\n1.5 1 1\n", "line 3: expected a whole number"),
        (BANNER + "2 2 1\n1 1 nan\n", "line 3: expected a finite number"),
        (BANNER + "2 2 99999999999999\n1 1 1\n", "line 2: the header claims 99,999,999,999,999"),
        (BANNER + "9999999999 9999999999 1\n1 1 1\n", "line 2: a size of 9,999,999,999"),
        (BANNER + "2 2\n", "line 2: expected 3 sizes"),
        (
            BANNER.replace("general", "symmetric") + "2 2 2\n2 1 1\n1 2 1\n",
            r"entry \(1, 2\) and its",
        ),
        (BANNER.replace("real", "text") + "1 1 0\n", "line 1: expected real or"),
        ("%%MatrixMarket matrix array real general\n999999 999999\n1\n", "there are 1"),
        ("1\t1,234\n2\t5\n", "line 1: the separator in '1,234' could mark decimals or thousands"),
        ("1,2\n3,\n5,6\n", "line 2: expected a number, found nothing"),
        ("1,x\n3,4\n5,6\n", "line 1: expected a number"),
        ("a,b\n1,2\n(3),4\n", "line 3: expected a number"),
        ("a,b\nn/a,2\n3,4\n5,6\n", "line 2: expected a number"),
        ("1.5x\n2\n3\n", "line 1: expected a number"),
        ("# nothing\n", "no data"),
    ],
)
def test_bad_text_is_named_by_line(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


def test_compressed_utf16(tmp_path):
    (tmp_path / "a.mtx.gz").write_bytes(gzip.compress((BANNER + "1 1 1\r\n1 1 4").encode("utf-16")))
    assert read_matrix(tmp_path / "a.mtx.gz").toarray().tolist() == [[4]]


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_sparse_archives(tmp_path, layout):
    matrix = np.array([[0, 1, 0], [2, 0, 3.5]])
    scipy.sparse.save_npz(tmp_path / "a.npz", scipy.sparse.coo_array(matrix).asformat(layout))
    np.testing.assert_array_equal(read_matrix(tmp_path / "a.npz").toarray(), matrix)


@pytest.mark.parametrize(
    "damage",
    [{"indices": [7]}, {"indptr": [0, 9, 1]}, {"shape": [2, 10**12]}, {"format": "lil"}],
)
def test_damaged_sparse_archives(tmp_path, damage):
    parts = {"format": "csr", "shape": [2, 2], "data": [1.0], "indices": [0], "indptr": [0, 1, 1]}
    np.savez(tmp_path / "a.npz", **parts | damage)
    with pytest.raises(ValueError, match=r"damaged|too large"):
        read_matrix(tmp_path / "a.npz")
