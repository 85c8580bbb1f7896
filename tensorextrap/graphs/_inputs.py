"""Users' graphs, checked and brought to one of two forms: a scipy matrix, or edges as tensors."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._toolkit import check_count, check_fits
from ..operators._matrices import as_dense, as_scipy

_BYTES_PER_NODE = 256  # about what the vectors of one solve take


class Edges(NamedTuple):
    """On the device that they came from. Repeated edges add up."""

    sources: Tensor
    targets: Tensor
    weights: Tensor  # in float64, with their gradients
    n: int
    dense: Tensor | None = None  # the matrix that they were found in, if that requires grad

    def to(self, device: torch.device) -> "Edges":
        moved: list[Any] = [part.to(device) if isinstance(part, Tensor) else part for part in self]
        return Edges(*moved)


class Graph(NamedTuple):
    links: scipy.sparse.csr_array | Edges  # may share memory with what the user gave
    nodes: Sequence[Hashable]


def as_graph(adjacency: Any, weights: Any, weight: str | None, num_nodes: int | None) -> Graph:
    """A matrix of any kind, a pair or a (2, edges) array of indices, or a networkx graph."""
    if not isinstance(weight, str | None):
        raise TypeError("weight names a networkx attribute; give the weights of edges as weights")
    if weights is not None and weight != "weight":
        raise ValueError("give weights or weight, not both")
    if hasattr(adjacency, "is_multigraph"):
        return _from_networkx(adjacency, weight if weights is None else weights, num_nodes)
    if weight not in ("weight", None):
        raise ValueError(f"weight={weight!r} names a networkx attribute, but this is no such graph")
    if isinstance(adjacency, tuple) and len(adjacency) == 2:
        sources, targets = (as_dense(end, "edge indices") for end in adjacency)
        if sources.ndim != 1 or sources.shape != targets.shape:
            raise ValueError("sources and targets must be two sequences of the same length")
        ends = [as_indices(end.to(sources.device)) for end in (sources, targets)]
        return _from_edges(torch.stack(ends), weights, num_nodes)
    if not (scipy.sparse.issparse(adjacency) or isinstance(adjacency, Tensor)):
        adjacency = as_dense(adjacency, "adjacency")
    shape = tuple(adjacency.shape)
    square = len(shape) == 2 and shape[0] == shape[1]
    about_edges = weights is not None or num_nodes is not None
    dense = getattr(adjacency, "layout", None) == torch.strided
    if dense and len(shape) == 2 and shape[0] == 2 and (about_edges or not square):
        return _from_edges(adjacency, weights, num_nodes)
    if not square:
        raise ValueError(
            f"expected a square adjacency matrix or edge indices of shape (2, edges), got {shape}"
        )
    if about_edges:
        raise ValueError("weights and num_nodes go with edge indices; a matrix holds its own")
    check_nodes(shape[0])
    return Graph(_from_matrix(adjacency, weighted=weight is not None), range(shape[0]))


def _from_matrix(matrix: Any, *, weighted: bool) -> scipy.sparse.csr_array | Edges:
    def checked(values: Any) -> Tensor:
        return as_weights(values if weighted else values != 0)

    n = matrix.shape[0]
    learned = isinstance(matrix, Tensor) and matrix.requires_grad and torch.is_grad_enabled()
    if not isinstance(matrix, Tensor) or (matrix.is_cpu and not learned):
        if scipy.sparse.issparse(matrix) and matrix.dtype.kind in "biu":
            matrix = matrix.astype(np.float64)  # before repeated entries can overflow
        rows = as_scipy(matrix)
        parts = checked(rows.data).numpy(), rows.indices, rows.indptr
        return scipy.sparse.csr_array(parts, shape=(n, n))
    if matrix.layout == torch.strided:
        dense = checked(matrix)
        sources, targets = dense.nonzero().T
        return Edges(sources, targets, dense[sources, targets], n, dense if learned else None)
    entries = matrix.to_sparse_coo().coalesce()
    sources, targets = entries.indices()
    return Edges(sources, targets, checked(entries.values()), n)


def _from_networkx(graph: Any, attribute: Any, num_nodes: int | None) -> Graph:
    if num_nodes is not None or not isinstance(attribute, str | None):
        raise ValueError("a networkx graph takes no num_nodes, and weight names an edge attribute")
    nodes = list(graph)
    place = {node: index for index, node in enumerate(nodes)}
    if attribute is None:
        edges = [(source, target, 1.0) for source, target in graph.edges()]
    else:
        edges = list(graph.edges(data=attribute, default=1.0))
    if not graph.is_directed():
        edges += [(target, source, weight) for source, target, weight in edges if source != target]
    ends = np.array([[place[edge[end]] for edge in edges] for end in (0, 1)], dtype=np.int64)
    found = _from_edges(torch.from_numpy(ends), [edge[2] for edge in edges], len(nodes))
    return Graph(found.links, nodes)


def _from_edges(ends: Tensor, weights: Any, num_nodes: int | None) -> Graph:
    ends, values, n = as_entries(ends, weights, num_nodes)
    return Graph(Edges(ends[0], ends[1], values, n), range(n))


def on_host(graph: scipy.sparse.csr_array | Edges) -> scipy.sparse.csr_array:
    if not isinstance(graph, Edges):
        return graph
    sources, targets, weights = (part.numpy(force=True) for part in graph[:3])
    return summed(weights, sources, targets, (graph.n, graph.n))


def summed(
    weights: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> scipy.sparse.csr_array:
    """The matrix in which repeated entries add up."""
    matrix = scipy.sparse.csr_array((weights, (rows, columns)), shape=shape)
    check_range("the sums of repeated weights", torch.from_numpy(matrix.data))
    return matrix


def as_indices(indices: Tensor) -> Tensor:
    whole = not (indices.is_floating_point() or indices.is_complex() or indices.dtype == torch.bool)
    if indices.numel() and not whole:
        shape = tuple(indices.shape)
        raise TypeError(f"indices of shape {shape} must be integers, not {indices.dtype}")
    return indices if indices.dtype == torch.int32 else indices.long()


def as_entries(indices: Tensor, weights: Any, num_nodes: int | None) -> tuple[Tensor, Tensor, int]:
    """Checked indices (axes, entries), their weights, and the number of nodes."""
    indices, count = as_indices(indices), indices.shape[1]
    first, last = map(int, indices.aminmax()) if count else (0, -1)
    if num_nodes is not None:
        check_count("num_nodes", num_nodes, 0)
    n = last + 1 if num_nodes is None else int(num_nodes)
    if last >= n or first < 0:
        raise ValueError(f"indices run from {first} to {last}; expected 0 to {n - 1}")
    check_nodes(n)
    if weights is None:
        values = indices.new_ones(count, dtype=torch.float64)
    else:
        values = as_weights(weights).to(indices.device)
    if values.shape != (count,):
        raise ValueError(f"expected {count} weights, got the shape {tuple(values.shape)}")
    return indices.int() if n < 2**31 else indices, values, n


def check_nodes(n: int) -> None:
    if n == 0:
        raise ValueError("there are no nodes to rank")
    try:
        check_fits(n * _BYTES_PER_NODE, torch.device("cpu"), "the nodes")
    except ValueError:
        raise ValueError(f"{n:,} nodes do not fit in memory; number them without gaps") from None


def as_weights(values: Any) -> Tensor:
    weights = as_dense(values, "weights")
    if weights.is_complex():
        raise TypeError("weights must be real, not complex")
    weights = weights.double()
    check_range("weights", weights)
    return weights if torch.is_grad_enabled() else weights.detach()


def check_range(name: str, values: Tensor) -> None:
    lowest, highest = map(float, values.detach().aminmax()) if values.numel() else (0, 0)
    if not (lowest >= 0 and highest < math.inf):
        found = highest if lowest >= 0 else lowest
        raise ValueError(f"{name} must be finite and not negative; found {found}")


def as_shares(weights: scipy.sparse.csr_array) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """The rows scaled to sum to 1, and which of them are not all zero."""
    lengths, totals = np.diff(weights.indptr), weights @ np.ones(weights.shape[1])
    overflowed = np.isinf(totals)
    divisors = np.where(overflowed, 2.0**64, np.where(totals > 0, totals, 1))
    shares = np.repeat(divisors, lengths)
    parts = np.divide(weights.data, shares, out=shares), weights.indices, weights.indptr
    scaled = scipy.sparse.csr_array(parts, shape=weights.shape)
    return as_shares(scaled) if overflowed.any() else (scaled, totals > 0)
