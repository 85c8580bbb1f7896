"""The tensor-train format: a core (size, left rank, right rank) for each mode."""

import math
from functools import reduce
from typing import Any

import torch
from tensorly.tt_tensor import TTTensor
from torch import Tensor

from .base import Blocks, Indices, Ranks, row_products, rows
from .linalg import solve_kronecker
from .tree import Edge, Tree, split


class TensorTrain(Tree):
    name = "tt"

    def edges(self) -> list[Edge]:
        return [Edge(mode, mode + 1, 1) for mode in range(len(self.shape) - 1)]

    def limits(self) -> Ranks:
        cuts = range(1, len(self.shape))
        return tuple(min(math.prod(self.shape[:k]), math.prod(self.shape[k:])) for k in cuts)

    def block_shapes(self, ranks: Ranks) -> list[tuple[int, ...]]:
        return list(zip(self.shape, (1, *ranks), (*ranks, 1), strict=True))

    def orthogonalise(self, blocks: Blocks) -> None:
        for edge in reversed(self.edges()):
            split(blocks, edge, 1)

    def from_terms(self, terms: Blocks) -> Blocks:
        return [terms[0].unsqueeze(1), *map(torch.diag_embed, terms[1:-1]), terms[-1].unsqueeze(2)]

    def expand(self, blocks: Blocks) -> Tensor:
        return reduce(_prepend, reversed(blocks), blocks[0].new_ones(1, 1)).view(self.shape)

    def design(self, blocks: Blocks, block: int, indices: Indices) -> Tensor:
        cores = [rows(core, indices[k]) for k, core in enumerate(blocks) if k != block]
        left = right = cores[0].new_ones(len(cores[0]), 1)
        for core in cores[:block]:
            left = (left.unsqueeze(2) * core).sum(1)
        for core in reversed(cores[block:]):
            right = (core * right.unsqueeze(1)).sum(2)
        return row_products([left, right])

    def refit(self, blocks: Blocks, data: Tensor, ridge: float) -> Blocks:
        gram = data.new_ones(1, 1)  # of the cores to the left, on which `data` is projected
        tails, cores = [gram], []
        for core in reversed(blocks[1:]):
            tails.append(_prepend(tails[-1], core))
        for size, tail in zip(self.shape, reversed(tails), strict=True):
            data = data.reshape(len(gram) * size, -1)
            target = (data @ tail.mH).view(len(gram), size, len(tail))
            core = solve_kronecker([gram, None, tail.conj() @ tail.T], target, ridge)
            flat = core.flatten(0, 1)
            gram, data = flat.mH @ (gram @ core.flatten(1)).view_as(flat), flat.mH @ data
            cores.append(core.transpose(0, 1))
        return cores

    def export(self, blocks: Blocks) -> tuple[Any, Any]:
        return TTTensor, [core.transpose(0, 1) for core in blocks]


def _prepend(tail: Tensor, core: Tensor) -> Tensor:
    """The product of `core` and the cores after it, as a matrix with a row for each left rank."""
    return (core.transpose(0, 1).flatten(0, 1) @ tail).view(core.shape[1], -1)
