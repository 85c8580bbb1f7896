"""PageRank as a smaller linear system, solved by Gauss–Seidel sweeps.

With S = α Pᵀ, whose dangling columns are zero, PageRank is a multiple of the y with y = S y + v.
Dangling nodes feed nothing back and are left out until the end. Nodes with equal rows of S and
equal v have equal scores and become one class, whose total is the unknown.
"""

from itertools import pairwise

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..operators._matrices import csr_tensor
from ._links import Links
from ._vectors import multiply

# A sweep is a few sparse products, so it runs on any device. Neighbours tend to have near
# numbers, and dealing the classes out in turn puts them in different products.
_COLOURS = 8


class ReducedSystem:
    """z = Q z + b, for each row v of `seeds`."""

    def __init__(self, graph: Links, alpha: float, seeds: Tensor) -> None:
        """It is set up on the host, whatever the device."""
        device, n, matrix = seeds.device, len(graph.linked), graph.matrix.cpu()
        parts = matrix.values(), matrix.col_indices(), matrix.crow_indices()
        links = scipy.sparse.csr_array(tuple(part.numpy() for part in parts), shape=(n, n))
        linked = np.flatnonzero(graph.linked.cpu().numpy())
        leaders, classes, bounds = _classify(links, linked, seeds.numpy(force=True))
        sizes = np.bincount(classes).astype(np.float64)
        spread = scipy.sparse.csr_array(
            (alpha / sizes[classes], (linked.astype(classes.dtype), classes)), shape=(n, len(sizes))
        )
        scale = np.empty_like(sizes)
        self._blocks = []
        for rows in (slice(*pair) for pair in pairwise(bounds) if pair[0] < pair[1]):
            block = links[leaders[rows]] @ spread
            scale[rows] = _solve_diagonal(block, sizes[rows], rows.start)
            if not seeds.is_cpu:  # the CPU takes unsorted rows, and sorting is a third of the setup
                block.sort_indices()
            self._blocks.append((rows, csr_tensor(block, device=device)))
        self._leaders, self._linked, self._classes, self._sizes = (
            torch.as_tensor(array, device=device) for array in (leaders, linked, classes, sizes)
        )
        self._constant = seeds[:, self._leaders] * torch.as_tensor(scale, device=device)
        self._n = n

    def restrict(self, y: Tensor) -> Tensor:
        return y[:, self._leaders] * self._sizes

    def expand(self, z: Tensor) -> Tensor:
        """y, with zeros at the dangling nodes."""
        y = z.new_zeros(len(z), self._n)
        y[:, self._linked] = (z / self._sizes)[:, self._classes]
        return y

    def sweep(self, z: Tensor) -> Tensor:
        """The change that it makes bounds the residual of the z that it returns."""
        z = z.clone()
        for rows, block in self._blocks:
            torch.add(multiply(block, z), self._constant[:, rows], out=z[:, rows])
        return z


def _solve_diagonal(block: scipy.sparse.csr_array, sizes: np.ndarray, first: int) -> np.ndarray:
    """Scale the rows to class totals with the links within a class solved for; return the scale."""
    lengths = np.diff(block.indptr)
    rows = np.repeat(np.arange(first, first + len(sizes), dtype=block.indices.dtype), lengths)
    own = np.flatnonzero(block.indices == rows)
    scale = sizes / (1 - sizes * np.bincount(rows[own] - first, block.data[own], len(sizes)))
    block.data *= np.repeat(scale, lengths)
    block.data[own] = 0
    return scale


def _classify(
    links: scipy.sparse.csr_array, linked: np.ndarray, seeds: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One node of each class, the class of each linked node, and where each colour starts.

    Rows are compared by their products with a random vector. A chance match costs time but not
    accuracy, because power steps on the whole graph have the last word.
    """
    random = np.random.default_rng(0).random
    marks = links @ random(links.shape[0]) + random(len(seeds)) @ seeds
    distinct, found = np.unique(marks[linked], return_inverse=True)
    member = np.empty(len(distinct), dtype=np.int64)
    member[found] = np.arange(len(linked))
    member.sort()
    colours = [member[colour::_COLOURS] for colour in range(_COLOURS)]
    leaders = np.concatenate(colours)
    numbers = np.empty(len(leaders), dtype=links.indices.dtype)
    numbers[found[leaders]] = np.arange(len(leaders))
    return linked[leaders], numbers[found], np.cumsum([0, *map(len, colours)])
