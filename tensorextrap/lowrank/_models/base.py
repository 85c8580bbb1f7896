"""What a low-rank format must provide to be fitted by alternating least squares."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._entries import Entries, squared_norm

Blocks = list[Tensor]
Ranks = tuple[int, ...]
Indices = Tensor | Sequence[None]

CHUNK = 2**19  # numbers in a temporary that stays in cache


class Model(ABC):
    """A format for tensors of one shape. The tensor is linear in each of its blocks.

    Block k has one row for each slice along mode k. A block after those is shared by all entries.
    Every format is fitted by minimising ‖data − tensor‖² + ridge · `penalty`.
    """

    name: ClassVar[str]
    row_axis: ClassVar[int] = 0
    has_design: ClassVar[bool] = True  # whether it can be fitted from coordinates alone

    def __init__(self, shape: tuple[int, ...], real: bool) -> None:
        self.shape, self.real = shape, real

    @abstractmethod
    def ranks(self, blocks: Blocks) -> Ranks: ...

    @abstractmethod
    def limits(self) -> Ranks:
        """The ranks at which the format holds any tensor of this shape."""

    @abstractmethod
    def block_shapes(self, ranks: Ranks) -> list[tuple[int, ...]]: ...

    @abstractmethod
    def expand(self, blocks: Blocks) -> Tensor:
        """The dense tensor, in new memory."""

    @abstractmethod
    def refit(self, blocks: Blocks, data: Tensor, ridge: float) -> Blocks:
        """One least-squares update of each block in turn, against a tensor with no gaps."""

    @abstractmethod
    def from_terms(self, terms: Blocks) -> Blocks:
        """The sum of outer products of the columns of `terms`, in this format."""

    @abstractmethod
    def truncate(self, blocks: Blocks, most: Ranks, least: float) -> tuple[Blocks, list[Tensor]]:
        """Keep at most `most` components, of norm above `least`.

        Also returns, for each rank, the norms of the components kept, in falling order.
        """

    @abstractmethod
    def balance(self, blocks: Blocks) -> Blocks:
        """The same tensor with its scale spread evenly over the blocks, for a low penalty."""

    @abstractmethod
    def export(self, blocks: Blocks) -> tuple[Any, Any]:
        """The class that users get, and its argument, as nested lists of tensors."""

    def design(self, blocks: Blocks, block: int, indices: Indices) -> Tensor:
        """For each entry, the coefficients of the row of `blocks[block]` that it depends on."""
        raise NotImplementedError

    def predict(self, blocks: Blocks, indices: Tensor) -> Tensor:
        """The entries at `indices`, of shape (order, count)."""
        parts = indices.split(max(CHUNK // self.work_per_entry(self.ranks(blocks)), 1), 1)
        return torch.cat([self._predict(blocks, part) for part in parts])

    def at(self, blocks: Blocks, entries: Entries) -> Tensor:
        """The values in the places of `entries`, through the dense tensor if that is cheaper."""
        work = len(entries) * self.work_per_entry(self.ranks(blocks))
        if entries.fits_dense and entries.size < 2 * work:
            return self.expand(blocks).take(entries.places)
        return self.predict(blocks, entries.indices)

    def _predict(self, blocks: Blocks, indices: Tensor) -> Tensor:
        return (self.design(blocks, 0, indices) * rows(blocks[0], indices[0]).flatten(1)).sum(1)

    def work_per_entry(self, ranks: Ranks) -> int:
        """About how many numbers the prediction of one entry reads."""
        return sum(self.widths(ranks))

    def widths(self, ranks: Ranks) -> list[int]:
        """The unknowns in one least-squares problem of each block."""
        order, shapes = len(self.shape), self.block_shapes(ranks)
        return [math.prod(shape[1:] if k < order else shape) for k, shape in enumerate(shapes)]

    def parameters(self, ranks: Ranks) -> int:
        return sum(map(math.prod, self.block_shapes(ranks)))

    def penalty(self, blocks: Blocks) -> float:
        return sum(map(squared_norm, blocks))

    def add(self, first: Blocks, second: Blocks) -> Blocks:
        """The sum of two tensors. Its ranks are the sums of theirs."""
        ranks = tuple(map(sum, zip(self.ranks(first), self.ranks(second), strict=True)))
        total = self.pad(first, ranks)
        for block, part in zip(total, second, strict=True):
            block[tuple(slice(-size, None) for size in part.shape)] += part
        return total

    def pad(self, blocks: Blocks, ranks: Ranks) -> Blocks:
        """The same tensor at higher ranks."""
        shapes = self.block_shapes(ranks)
        padded = [block.new_zeros(shape) for block, shape in zip(blocks, shapes, strict=True)]
        for new, old in zip(padded, blocks, strict=True):
            new[tuple(map(slice, old.shape))] = old
        return padded

    def pack(self, blocks: Blocks) -> Tensor:
        """The blocks as the state of a fixed-point iteration."""
        return torch.cat([block.reshape(-1) for block in blocks])

    def unpack(self, state: Tensor, ranks: Ranks) -> Blocks:
        shapes = self.block_shapes(ranks)
        parts = state.split([math.prod(shape) for shape in shapes])
        return [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]


def rows(block: Tensor, index: Tensor | None) -> Tensor:
    """The rows at `index`, or with None, a copy of all rows."""
    return block.clone() if index is None else block.contiguous().index_select(0, index)


def row_products(factors: Sequence[Tensor]) -> Tensor:
    """The Kronecker product of the matrices' first rows, of their second rows, and so on."""
    product = factors[0]
    for factor in factors[1:]:
        product = (product.unsqueeze(2) * factor.unsqueeze(1)).flatten(1)
    return product
