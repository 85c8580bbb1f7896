"""One conversion from the matrices that users hold to torch tensors, and one back to scipy."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._toolkit import as_tensor


def as_dense(values: Any, name: str) -> Tensor:
    """`as_tensor`, for nested lists and sparse arrays too. Python floats become float64."""
    if isinstance(values, Tensor):
        return values if values.layout == torch.strided else values.to_dense()
    array = values.toarray() if scipy.sparse.issparse(values) else np.asarray(values)
    return as_tensor(array, name)


def as_matrix(
    matrix: Any, dtype: torch.dtype | None = None, device: torch.device | None = None
) -> Tensor:
    """A strided tensor if `matrix` is dense, else a CSR tensor with duplicate entries summed.

    Takes torch tensors of any layout, scipy sparse matrices, NumPy arrays and nested lists.
    """
    sparse = scipy.sparse.issparse(matrix)
    if not sparse and not isinstance(matrix, Tensor):
        matrix = as_dense(matrix, "the matrix")
    if matrix.ndim != 2:
        raise ValueError(f"expected a matrix, got shape {tuple(matrix.shape)}")
    if not sparse and matrix.layout == torch.strided:
        return matrix.to(device, dtype)
    if not sparse and device is None:
        device = matrix.device
    return csr_tensor(as_scipy(matrix), dtype, device)


def csr_tensor(
    rows: scipy.sparse.csr_array,
    dtype: torch.dtype | None = None,
    device: torch.device | None = None,
) -> Tensor:
    """The same entries in the same order, sorted or not."""
    starts, columns, values = (
        as_tensor(part, "the matrix").to(device) for part in (rows.indptr, rows.indices, rows.data)
    )
    return compressed_rows(starts, columns, values.to(dtype=dtype), rows.shape)


def compressed_rows(
    starts: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]
) -> Tensor:
    """A CSR tensor, unchecked."""
    # The CPU product would otherwise narrow 64-bit indices on every call.
    index = torch.int32 if max(len(values), *shape) < 2**31 else torch.int64
    parts = starts.to(index), columns.to(index), values.contiguous()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(*parts, shape, device=values.device, check_invariants=False)


def as_scipy(matrix: Any) -> scipy.sparse.csr_array:
    """A CSR array with sorted columns and no duplicates. It may share the input's memory."""
    if isinstance(matrix, Tensor):
        matrix = _host_copy(matrix.detach().cpu())
    rows = scipy.sparse.csr_array(matrix)
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    return rows


def _host_copy(matrix: Tensor) -> Any:
    if matrix.dtype in (torch.float16, torch.bfloat16):
        matrix = matrix.float()
    if matrix.layout == torch.strided:
        return matrix.numpy(force=True)
    if matrix.layout == torch.sparse_csr:
        parts = matrix.values(), matrix.col_indices(), matrix.crow_indices()
        return scipy.sparse.csr_array(tuple(p.numpy(force=True) for p in parts), matrix.shape)
    entries = matrix.to_sparse_coo().coalesce()
    places = tuple(entries.indices().numpy())
    return scipy.sparse.coo_array((entries.values().numpy(force=True), places), matrix.shape)
