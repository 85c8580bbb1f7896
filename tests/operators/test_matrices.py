import numpy as np
import pytest
import scipy.sparse
import torch

from tensorextrap.operators._matrices import as_dense, as_matrix, as_scipy, csr_tensor

DENSE = np.array([[1.0, 0, 2], [0, 0, 3]])


def read_only(array):
    return np.broadcast_to(array, array.shape)


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        read_only,
        lambda a: a[::-1].copy()[::-1],
        lambda a: a.astype(">f8"),
        lambda a: a.astype(int),
        scipy.sparse.csr_matrix,
        scipy.sparse.csc_array,
        scipy.sparse.lil_array,
        scipy.sparse.dia_array,
        torch.tensor,
        lambda a: torch.tensor(a).half().to_sparse(),
        lambda a: as_matrix(scipy.sparse.csr_array(a)),
        lambda a: as_matrix(scipy.sparse.csr_array(a)).to_sparse_csc(),
    ],
)
def test_every_kind_of_matrix_keeps_its_entries(convert, device):
    matrix = as_matrix(convert(DENSE), torch.float64, device)
    assert (matrix.dtype, matrix.device.type) == (torch.float64, device.type)
    assert matrix.to_dense().tolist() == DENSE.tolist()
    assert as_scipy(matrix).toarray().tolist() == DENSE.tolist()


def test_duplicates_are_summed_and_the_input_is_left_alone():
    unsorted = scipy.sparse.csr_array(([1.0, 2.0, 3.0], [1, 0, 1], [0, 3]), shape=(1, 2))
    assert as_matrix(unsorted).values().tolist() == [2, 4]
    assert unsorted.data.tolist() == [1, 2, 3]


def test_python_floats_keep_their_precision():
    assert as_dense([0.1], "x").item() == 0.1


def test_what_is_no_matrix_is_named():
    with pytest.raises(ValueError, match=r"shape \(3,\)"):
        as_matrix(np.ones(3))
    with pytest.raises(TypeError, match="the matrix must hold numbers"):
        as_matrix("matrix.mtx")


def test_as_matrix_sorts_a_copy_and_csr_tensor_keeps_the_order():
    given = scipy.sparse.csr_array(([1.0, 2.0], [1, 0], [0, 2, 2]), shape=(2, 2))
    assert as_matrix(given).col_indices().tolist() == [0, 1]
    assert given.indices.tolist() == [1, 0]
    assert csr_tensor(given).col_indices().tolist() == [1, 0]
    assert (csr_tensor(given) @ torch.tensor([10.0, 1.0]).double()).tolist() == [21, 0]
