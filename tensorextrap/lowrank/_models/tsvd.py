"""The t-SVD format: a t-product, with tubes along all modes after the second.

After a Fourier transform of the tubes, each frequency is a matrix left · rightᵀ. The two blocks
hold those factors, as (*frequencies, size, rank). Their least penalty is the tensor nuclear norm.
"""

import math
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .base import Blocks, Model, Ranks
from .linalg import count_kept, solve_ridge, svd_of_product


class FourierSVD(NamedTuple):
    """The SVD of each frequency of the orthonormal FFT of the tubes (`rfftn` for real data)."""

    U: Any  # (*frequencies, rows, rank)
    S: Any  # (*frequencies, rank)
    Vh: Any  # (*frequencies, rank, columns)


class TSVD(Model):
    name = "tsvd"
    row_axis = -2
    has_design = False

    def __init__(self, shape: tuple[int, ...], real: bool) -> None:
        super().__init__(shape, real)
        self._tubes = shape[2:] or (1,)
        self._axes = tuple(range(len(self._tubes)))
        *leading, last = self._tubes
        self._frequencies = (*leading, last // 2 + 1 if real else last)

    def ranks(self, blocks: Blocks) -> Ranks:
        return (blocks[0].shape[-1],)

    def limits(self) -> Ranks:
        return (min(self.shape[:2]),)

    def block_shapes(self, ranks: Ranks) -> list[tuple[int, ...]]:
        return [(*self._frequencies, size, *ranks) for size in self.shape[:2]]

    def parameters(self, ranks: Ranks) -> int:
        return ranks[0] * sum(self.shape[:2]) * math.prod(self._tubes)

    def work_per_entry(self, ranks: Ranks) -> int:
        return ranks[0] * math.prod(self._tubes)

    def penalty(self, blocks: Blocks) -> float:
        return float(sum(self._energies(block).sum() for block in blocks))

    def from_terms(self, terms: Blocks) -> Blocks:
        left, right, *others = terms
        tubes = reduce(lambda a, b: a.unsqueeze(-2) * b, others or [torch.ones_like(left[:1])])
        spectra = self._forward(tubes).unsqueeze(-2)
        roots = spectra.abs().sqrt()
        return [left * spectra.sgn() * roots, (right * roots).to(spectra.dtype)]

    def expand(self, blocks: Blocks) -> Tensor:
        slices = self._backward(blocks[0] @ blocks[1].mT)
        return slices.movedim((-2, -1), (0, 1)).contiguous().view(self.shape)

    def _predict(self, blocks: Blocks, indices: Tensor) -> Tensor:
        left, right = (blocks[mode].index_select(-2, indices[mode]) for mode in (0, 1))
        tubes = self._backward((left * right).sum(-1))
        entries = torch.arange(indices.shape[1], device=indices.device)
        return tubes[(*indices[2:], entries)] if len(indices) > 2 else tubes[0]

    def refit(self, blocks: Blocks, data: Tensor, ridge: float) -> Blocks:
        slices, right = self._slices(data), blocks[1]
        left = solve_ridge(right.mH @ right, right.mH @ slices.mT, ridge).mT
        return [left, solve_ridge(left.mH @ left, left.mH @ slices, ridge).mT]

    def truncate(self, blocks: Blocks, most: Ranks, least: float) -> tuple[Blocks, list[Tensor]]:
        u, singular, v = svd_of_product(*blocks)
        norms = self._energies(singular.unsqueeze(-2)).sqrt()
        rank = count_kept(norms, most[0], least)
        roots = singular[..., None, :rank].sqrt()
        return [u[..., :rank] * roots, v[..., :rank] * roots], [norms[:rank]]

    def balance(self, blocks: Blocks) -> Blocks:
        return self.truncate(blocks, self.limits(), 0)[0]

    def export(self, blocks: Blocks) -> tuple[Any, Any]:
        u, singular, v = svd_of_product(*blocks)
        return FourierSVD._make, [u, singular, v.mT]

    def shrink(self, data: Tensor, threshold: float) -> Tensor:
        """`data` with `threshold` taken off every singular value of every frequency."""
        u, singular, vh = torch.linalg.svd(self._slices(data), full_matrices=False)
        return self.expand([u * (singular - threshold).clamp(min=0).unsqueeze(-2), vh.mT])

    def _slices(self, data: Tensor) -> Tensor:
        array = data.reshape(*self.shape[:2], *self._tubes).movedim((0, 1), (-2, -1))
        return self._forward(array).contiguous()

    def _forward(self, array: Tensor) -> Tensor:
        return (torch.fft.rfftn if self.real else torch.fft.fftn)(array, None, self._axes, "ortho")

    def _backward(self, array: Tensor) -> Tensor:
        inverse = torch.fft.irfftn if self.real else torch.fft.ifftn
        return inverse(array, self._tubes, self._axes, "ortho")

    def _energies(self, block: Tensor) -> Tensor:
        """The squared norm of each column, over the whole spectrum."""
        energies = (block * block.conj()).real.sum(-2)
        if self.real:  # these frequencies stand for their mirror images too
            energies[..., 1 : (self._tubes[-1] + 1) // 2, :] *= 2
        return energies.sum(self._axes)
