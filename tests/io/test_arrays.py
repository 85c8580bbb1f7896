import numpy as np
import pytest

from tensorextrap._io.formats import read_content
from tensorextrap._io.source import Source

ARRAY = np.arange(6.0).reshape(2, 3)


def read_array(path, **options):
    return read_content(Source(path, **options)).values


@pytest.mark.parametrize("array", [ARRAY, ARRAY.T, ARRAY.astype(">f4"), ARRAY[:0], ARRAY * 1j])
def test_arrays_come_back_native_and_writable(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    found = read_array(tmp_path / "a.npy")
    np.testing.assert_array_equal(found, array)
    assert found.dtype.isnative
    assert found.flags.writeable


def test_archives_are_read_by_name_and_bounded(tmp_path):
    path = tmp_path / "a.npz"
    np.savez_compressed(path, a=ARRAY, format="csr", zeros=np.zeros(10_000))
    np.testing.assert_array_equal(read_array(path, key="a"), ARRAY)
    with pytest.raises(ValueError, match="choose one with --key"):
        read_array(path)
    with pytest.raises(ValueError, match="expected numbers"):
        read_array(path, key="format")
    with pytest.raises(ValueError, match="limit"):
        read_array(path, key="a", limit=5000)


def test_pickles_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}]))
    with pytest.raises(ValueError, match="pickled"):
        read_array(tmp_path / "a.npy")


def test_a_header_is_not_trusted(tmp_path):
    with open(tmp_path / "a.npy", "wb") as stream:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(stream, header)
    with pytest.raises(ValueError, match="damaged"):
        read_array(tmp_path / "a.npy")
