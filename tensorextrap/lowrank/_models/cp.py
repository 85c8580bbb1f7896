"""The CP format: a sum of outer products, with a factor (size, rank) for each mode."""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

import torch
from tensorly.cp_tensor import CPTensor
from torch import Tensor

from .base import Blocks, Indices, Model, Ranks, row_products, rows
from .linalg import count_kept, solve_ridge, svd_of_product


class CP(Model):
    name = "cp"

    def __init__(self, shape: tuple[int, ...], real: bool) -> None:
        super().__init__(shape, real)
        # Splitting the modes in two lets a sweep read the data twice, whatever its order.
        self._cut = min(
            range(1, len(shape)), key=lambda k: math.prod(shape[:k]) + math.prod(shape[k:])
        )

    def halves(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self.shape[: self._cut], self.shape[self._cut :]

    def ranks(self, blocks: Blocks) -> Ranks:
        return (blocks[0].shape[1],)

    def limits(self) -> Ranks:
        return (math.prod(self.shape) // max(self.shape),)

    def block_shapes(self, ranks: Ranks) -> list[tuple[int, ...]]:
        return [(size, *ranks) for size in self.shape]

    def from_terms(self, terms: Blocks) -> Blocks:
        return terms

    def pack(self, blocks: Blocks) -> Tensor:
        """A matrix with a row for each component: its vectors in all modes, end to end."""
        return torch.cat([factor.T for factor in balanced(blocks)], 1)

    def unpack(self, state: Tensor, ranks: Ranks) -> Blocks:
        return list(state.T.split_with_sizes(self.shape))

    def expand(self, blocks: Blocks) -> Tensor:
        vectors = [factor.T for factor in blocks]
        left, right = row_products(vectors[: self._cut]), row_products(vectors[self._cut :])
        return (left.T @ right).view(self.shape)

    def design(self, blocks: Blocks, block: int, indices: Indices) -> Tensor:
        others = (mode for mode in range(len(blocks)) if mode != block)
        return reduce(Tensor.mul_, (rows(blocks[mode], indices[mode]) for mode in others))

    def refit(self, blocks: Blocks, data: Tensor, ridge: float) -> Blocks:
        vectors = [factor.T for factor in blocks]
        grams = [part.conj() @ part.T for part in vectors]
        for mode, target in enumerate(self._contractions(data, vectors)):
            gram = reduce(torch.mul, grams[:mode] + grams[mode + 1 :])
            part = vectors[mode] = solve_ridge(gram, target, ridge)
            grams[mode] = part.conj() @ part.T
        return [part.T for part in vectors]

    def refit_masked(self, blocks: Blocks, data: Tensor, mask: Tensor, ridge: float) -> Blocks:
        """Like `refit`, on the entries where `mask` is 1. `data` is 0 at the others."""
        vectors, (rank,) = [factor.T for factor in blocks], self.ranks(blocks)
        pairs = [row_products([factor, factor.conj()]).T for factor in blocks]
        targets = self._contractions(data, vectors)
        for mode, grams in enumerate(self._contractions(mask, pairs)):
            target = next(targets).T.unsqueeze(2)
            factor = solve_ridge(grams.T.reshape(-1, rank, rank), target, ridge).squeeze(2)
            vectors[mode], pairs[mode] = factor.T, row_products([factor, factor.conj()]).T
        return [part.T for part in vectors]

    def truncate(self, blocks: Blocks, most: Ranks, least: float) -> tuple[Blocks, list[Tensor]]:
        if len(blocks) == 2:  # the components of a matrix can be mixed at will
            u, singular, v = svd_of_product(*blocks)
            blocks = [u * singular, v]
        norms, order = _lengths(blocks).prod(0).sort(descending=True, stable=True)
        rank = count_kept(norms, most[0], least)
        return [factor[:, order[:rank]] for factor in blocks], [norms[:rank]]

    def balance(self, blocks: Blocks) -> Blocks:
        return balanced(blocks if len(blocks) > 2 else self.truncate(blocks, self.limits(), 0)[0])

    def export(self, blocks: Blocks) -> tuple[Any, Any]:
        lengths = _lengths(blocks)
        factors = [f / n.where(n > 0, 1) for f, n in zip(blocks, lengths, strict=True)]
        return CPTensor, [lengths.prod(0).to(blocks[0].dtype), factors]

    def _contractions(self, array: Tensor, vectors: Blocks) -> Iterator[Tensor]:
        """For each mode in turn, `array` contracted with the other modes as they are by then."""
        array, modes = array.reshape(math.prod(self.shape[: self._cut]), -1), range(len(vectors))
        left, right = modes[: self._cut], modes[self._cut :]
        for matrix, own, others in ((array.T, left, right), (array, right, left)):
            partial = row_products([vectors[mode] for mode in others]).conj() @ matrix
            for mode in own:
                yield _contract(partial, vectors[own.start : mode], vectors[mode + 1 : own.stop])


def balanced(factors: Blocks) -> Blocks:
    """Make each component equally long in every mode, so that its scales cannot drift apart."""
    logs = _lengths(factors).log()
    scales = (logs.mean(0) - logs).nan_to_num(0, 0).exp_()
    return [factor * scale for factor, scale in zip(factors, scales, strict=True)]


def _lengths(factors: Blocks) -> Tensor:
    return torch.stack([torch.linalg.vector_norm(factor, dim=0) for factor in factors])


def _contract(partial: Tensor, before: Sequence[Tensor], after: Sequence[Tensor]) -> Tensor:
    """Contract each component's array with its vectors in the leading and the trailing modes."""
    if before:
        row = row_products(before).conj().unsqueeze(1)
        partial = row.bmm(partial.view(row.shape[0], row.shape[2], -1)).squeeze(1)
    if after:
        row = row_products(after).conj().unsqueeze(1)
        partial = row.bmm(partial.view(row.shape[0], -1, row.shape[2]).mT).squeeze(1)
    return partial
