"""Transition tensors, dense and sparse. Entry (i, j, k, …) weighs the step to i from (j, k, …)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Protocol

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._toolkit import check_count
from ..operators._matrices import as_dense, as_matrix
from ._inputs import as_entries, as_shares, as_weights, check_nodes, check_range, summed
from ._vectors import multiply


class Transitions(Protocol):
    """A tensor whose fibres along the first axis sum to 1, or are zero and so dangling."""

    @property
    def n(self) -> int: ...
    @property
    def order(self) -> int: ...
    @property
    def batch(self) -> tuple[int, ...]: ...

    def contract(self, vectors: Sequence[Tensor]) -> Tensor:
        """The products (samples, n) with one vector (samples, n) along each later axis."""

    def select(self, sample: int) -> "Transitions":
        """The tensor of one sample."""


@dataclass(frozen=True)
class Dense:
    entries: Tensor  # (samples, n ** order), or a single row that all samples share
    n: int
    order: int
    batch: tuple[int, ...]

    def contract(self, vectors: Sequence[Tensor]) -> Tensor:
        product = self.entries
        for vector in reversed(vectors):
            slices = product.view(len(product), -1, self.n)
            product = (
                vector @ slices[0].T if len(slices) == 1 else (slices @ vector[..., None])[..., 0]
            )
        return product

    def select(self, sample: int) -> "Dense":
        return Dense(self.entries[sample % len(self.entries), None], self.n, self.order, ())


@dataclass(frozen=True)
class Sparse:
    """Only the fibres that hold entries exist: each is a column of `matrix`."""

    matrix: Tensor
    fibres: Tensor  # (order − 1, columns): the later indices of each
    n: int
    order: int
    batch: tuple[int, ...] = ()

    def contract(self, vectors: Sequence[Tensor]) -> Tensor:
        pairs = zip(vectors, self.fibres, strict=True)
        factors = (vector.gather(1, index.expand(len(vector), -1)) for vector, index in pairs)
        return multiply(self.matrix, reduce(Tensor.mul_, factors))

    def select(self, sample: int) -> "Sparse":
        return self


def as_transitions(
    tensor: Any, weights: Any, num_nodes: int | None, batch_dims: int, device: torch.device
) -> Transitions:
    """A dense or sparse tensor, or the indices (order, entries) of a sparse one."""
    check_count("batch_dims", batch_dims, 0)
    if hasattr(tensor, "is_multigraph"):
        raise ValueError("for a graph, pass motif='paths' or motif='triangles'")
    if not (scipy.sparse.issparse(tensor) or isinstance(tensor, Tensor)):
        tensor = as_dense(tensor, "P")
    shape, dense = tuple(tensor.shape), getattr(tensor, "layout", None) == torch.strided
    about_entries = weights is not None or num_nodes is not None
    if batch_dims and (not dense or about_entries):
        raise ValueError("batch_dims needs a dense tensor")
    listed = dense and len(shape) == 2 and shape[0] >= 3 and not batch_dims
    # A square array is more likely an adjacency matrix, unless the options say otherwise.
    if listed and (about_entries or shape[0] != shape[1]):
        places, amounts, n = as_entries(tensor.cpu(), weights, num_nodes)
        return sparse_transitions(places.numpy(), amounts.numpy(), n, device)
    if len(shape) < batch_dims + 3 or len(set(shape[batch_dims:])) > 1 or 0 in shape:
        raise ValueError(
            f"expected three or more equal axes after {batch_dims} batch axes, or indices of shape "
            f"(order, entries), got {shape}; for a graph, pass motif='paths' or motif='triangles'"
        )
    if about_entries:
        raise ValueError("weights and num_nodes go with indices; a tensor holds its own")
    if dense:
        return _dense_transitions(tensor, batch_dims, device)
    check_nodes(shape[0])
    if isinstance(tensor, Tensor):
        entries = tensor.to_sparse_coo().coalesce()
        if entries.dense_dim():
            raise ValueError("every axis of a sparse tensor must be sparse")
        indices, values = entries.indices().numpy(force=True), entries.values()
    else:
        indices, values = np.stack(tensor.coords), tensor.data
    return sparse_transitions(indices, as_weights(values).numpy(force=True), shape[0], device)


def _dense_transitions(tensor: Tensor, batch_dims: int, device: torch.device) -> Dense:
    if tensor.is_complex():
        raise TypeError("weights must be real, not complex")
    n, batch = tensor.shape[-1], tuple(tensor.shape[:batch_dims])
    order = tensor.ndim - batch_dims
    fibres = tensor.to(device, torch.float64).reshape(-1, n, n ** (order - 1))
    largest = fibres.amax(1, keepdim=True)
    check_range("weights", fibres)
    fibres = (fibres / largest.where(largest > 0, 1)).contiguous()  # the sums could overflow
    fibres /= fibres.sum(1, keepdim=True).clamp(min=1)
    return Dense(fibres.flatten(1), n, order, batch)


def sparse_transitions(
    indices: np.ndarray, weights: np.ndarray, n: int, device: torch.device
) -> Sparse:
    # Numbering the fibres an axis at a time keeps the keys within 64 bits at any order.
    fibre = indices[1].astype(np.int64)
    for axis in indices[2:]:
        distinct, fibre = np.unique(fibre * n + axis, return_inverse=True)
    fibres = np.empty((len(indices) - 1, len(distinct)), dtype=np.int64)
    fibres[:, fibre] = indices[1:]
    shares, _ = as_shares(summed(weights, fibre, indices[0], (len(distinct), n)))
    matrix = as_matrix(shares.T, device=device)
    return Sparse(matrix, torch.as_tensor(fibres, device=device), n, len(indices))
