"""A graph as the matrix that a walk multiplies by, prepared by scipy or on a torch device."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..operators._matrices import as_matrix, compressed_rows
from ._inputs import Edges, as_shares, check_range, on_host


class Links(NamedTuple):
    """P is the adjacency matrix with its rows scaled to sum to 1."""

    matrix: Tensor
    """Pᵀ in CSR form, without gradients."""
    linked: Tensor
    """Which nodes have a link, and so are not dangling."""
    shares: Tensor
    """The entries of `matrix` with their gradients; or all of P, if it came as a dense tensor."""


def as_links(graph: scipy.sparse.csr_array | Edges, device: torch.device) -> Links:
    if isinstance(graph, Edges):
        learned = graph.weights.requires_grad
        if learned or not graph.weights.is_cpu:
            return _on_device(graph.to(device))
    # scipy transposes by counting, which on the CPU is faster than any sort.
    shares, linked = as_shares(on_host(graph))
    matrix = as_matrix(shares.T.tocsr(), device=device)
    return Links(matrix, torch.as_tensor(linked, device=device), matrix.values())


def _on_device(edges: Edges) -> Links:
    n = edges.n
    keys, places = torch.unique(edges.targets.long() * n + edges.sources, return_inverse=True)
    targets, sources = keys // n, keys % n
    weights = edges.weights.new_zeros(len(keys)).index_add(0, places, edges.weights)
    check_range("the sums of repeated weights", weights)
    largest = weights.new_zeros(n).scatter_reduce_(0, sources, weights.detach(), "amax")
    linked = largest > 0
    units = largest.where(linked, 1)  # the sums could overflow
    weights = weights / units[sources]
    totals = weights.new_zeros(n).index_add(0, sources, weights)
    shares = weights / totals.where(linked, np.inf)[sources]
    matrix = compressed_rows(row_starts(targets, n), sources, shares.detach(), (n, n))
    if edges.dense is not None:  # an entry that is zero has a gradient too
        scaled = edges.dense / units[:, None]
        shares = scaled / scaled.sum(1).where(linked, np.inf)[:, None]
    return Links(matrix, linked, shares)


def row_starts(rows: Tensor, n: int) -> Tensor:
    """Where each of n rows begins among the sorted `rows`, and where the last one ends."""
    return torch.searchsorted(rows, torch.arange(n + 1, dtype=rows.dtype, device=rows.device))
