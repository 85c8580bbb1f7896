"""The Tucker format: a factor (size, rank) for each mode, and then the core."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from tensorly.tucker_tensor import TuckerTensor
from torch import Tensor

from .base import Blocks, Indices, Ranks, row_products, rows
from .cp import CP
from .linalg import mode_product, solve_kronecker, solve_ridge, unfold
from .tree import Edge, Tree


class Tucker(Tree):
    name = "tucker"

    def edges(self) -> list[Edge]:
        return [Edge(mode, len(self.shape), mode) for mode in range(len(self.shape))]

    def limits(self) -> Ranks:
        return tuple(min(size, math.prod(self.shape) // size) for size in self.shape)

    def block_shapes(self, ranks: Ranks) -> list[tuple[int, ...]]:
        return [*zip(self.shape, ranks, strict=True), ranks]

    def orthogonalise(self, blocks: Blocks) -> None:
        for mode in range(len(self.shape)):
            blocks[mode], triangle = torch.linalg.qr(blocks[mode])
            blocks[-1] = mode_product(blocks[-1], triangle, mode)

    def from_terms(self, terms: Blocks) -> Blocks:
        # A mode with fewer slices than there are terms goes into the core, which keeps that small.
        factors, inner = [], []
        for term in terms:
            identity = torch.eye(min(term.shape), dtype=term.dtype, device=term.device)
            short = len(term) < term.shape[1]
            factors.append(identity if short else term)
            inner.append(term if short else identity)
        return [*factors, CP(tuple(map(len, inner)), self.real).expand(inner)]

    def expand(self, blocks: Blocks) -> Tensor:
        *factors, core = blocks
        return _multiply(core, factors, reversed(_by_compression(factors)))

    def design(self, blocks: Blocks, block: int, indices: Indices) -> Tensor:
        *factors, core = blocks
        others = [rows(factors[mode], indices[mode]) for mode in range(core.ndim) if mode != block]
        products = row_products(others)
        return products if block == core.ndim else products @ unfold(core, block).T

    def refit(self, blocks: Blocks, data: Tensor, ridge: float) -> Blocks:
        *factors, core = blocks
        grams, modes = [factor.mH @ factor for factor in factors], _by_compression(factors)
        for place, mode in enumerate(modes):
            projected = _multiply(data, [factor.mH for factor in factors], modes[place + 1 :])
            weighted = _multiply(core, grams, (other for other in modes if other != mode))
            flat = unfold(core, mode).conj()
            gram, target = flat @ unfold(weighted, mode).T, flat @ unfold(projected, mode).T
            factor = factors[mode] = solve_ridge(gram, target, ridge).T
            grams[mode], data = factor.mH @ factor, mode_product(data, factor.mH, mode)
        return [*factors, solve_kronecker(grams, data, ridge)]

    def shrink(self, data: Tensor, threshold: float, ranks: Ranks) -> Tensor:
        """`data` with at most `ranks` directions along each mode, and none whose singular value
        is below `threshold` times the largest."""
        filters, info = [], torch.finfo(data.dtype)
        for mode, rank in enumerate(ranks):
            unfolded = unfold(data, mode)
            energies, axes = torch.linalg.eigh(unfolded @ unfolded.mH)
            cut = max(threshold**2, 4 * info.eps) * energies[-1]
            if rank < len(energies):
                cut = cut.maximum(energies[-rank - 1])
            # Directions fade out at the cut. Dropping them abruptly would make the map jump.
            filters.append(axes * (1 - cut / energies.clamp(min=info.tiny)).clamp(min=0) @ axes.mH)
        return _multiply(data, filters, range(data.ndim))

    def export(self, blocks: Blocks) -> tuple[Any, Any]:
        self.orthogonalise(blocks := list(blocks))
        return TuckerTensor, [blocks[-1], blocks[:-1]]


def _by_compression(factors: Blocks) -> list[int]:
    """The modes in the order in which projecting a tensor on `factors` is cheapest."""
    return sorted(range(len(factors)), key=lambda k: factors[k].shape[1] / len(factors[k]))


def _multiply(array: Tensor, matrices: Blocks, modes: Iterable[int]) -> Tensor:
    for mode in modes:
        array = mode_product(array, matrices[mode], mode)
    return array
