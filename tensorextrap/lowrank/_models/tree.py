"""Formats whose blocks are joined in a tree, with one rank for each edge."""

from abc import abstractmethod
from typing import NamedTuple

from torch import Tensor

from .base import Blocks, Model, Ranks
from .linalg import count_kept, svd_of_product, unfold

_BALANCING_PASSES = 3


class Edge(NamedTuple):
    """The last axis of block `first` is summed against the axis `axis` of block `second`."""

    first: int
    second: int
    axis: int


class Tree(Model):
    @abstractmethod
    def edges(self) -> list[Edge]: ...

    @abstractmethod
    def orthogonalise(self, blocks: Blocks) -> None:
        """Move all scale to where the SVDs across the edges, in order, give singular values."""

    def ranks(self, blocks: Blocks) -> Ranks:
        return tuple(blocks[edge.first].shape[-1] for edge in self.edges())

    def truncate(self, blocks: Blocks, most: Ranks, least: float) -> tuple[Blocks, list[Tensor]]:
        blocks, edges = list(blocks), self.edges()
        self.orthogonalise(blocks)
        spectra = [split(blocks, e, 0, n, least) for e, n in zip(edges, most, strict=True)]
        return blocks, [s[:rank] for s, rank in zip(spectra, self.ranks(blocks), strict=True)]

    def balance(self, blocks: Blocks) -> Blocks:
        blocks = list(blocks)
        for edge in self.edges() * _BALANCING_PASSES:
            split(blocks, edge, 0.5)
        return blocks


def split(
    blocks: Blocks, edge: Edge, power: float, most: int | None = None, least: float = 0.0
) -> Tensor:
    """Replace the blocks on `edge` by U sᵖ and s¹⁻ᵖ V from the SVD of their product. Returns s."""
    first, second = blocks[edge.first], blocks[edge.second]
    u, singular, v = svd_of_product(first.flatten(0, -2), unfold(second, edge.axis).T)
    rank = len(singular) if most is None else count_kept(singular, most, least)
    singular, others = singular[:rank], second.movedim(edge.axis, -1).shape[:-1]
    blocks[edge.first] = (u[:, :rank] * singular**power).reshape(*first.shape[:-1], rank)
    second = (v[:, :rank] * singular ** (1 - power)).reshape(*others, rank)
    blocks[edge.second] = second.movedim(-1, edge.axis).contiguous()
    return singular
