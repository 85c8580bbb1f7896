"""The small dense algebra that the formats share."""

import math
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor


def solve_ridge(gram: Tensor, target: Tensor, ridge: float) -> Tensor:
    """(gram + ridge · I)⁻¹ target, for one Gram matrix or a batch of them."""
    info, system = torch.finfo(gram.dtype), gram.clone()
    # A rank that is too high makes the normal equations singular without this margin.
    system.diagonal(0, -2, -1).mul_(1 + 8 * info.eps).add_(ridge + info.tiny)
    return torch.linalg.solve_ex(system, target).result


def solve_kronecker(grams: Sequence[Tensor | None], target: Tensor, ridge: float) -> Tensor:
    """The same for a Kronecker product with one matrix for each axis. None is the identity."""
    bases, spectra = {}, []
    for axis, gram in enumerate(grams):
        if gram is None:
            spectra.append(target.real.new_ones(1))
        else:
            spectrum, bases[axis] = torch.linalg.eigh(gram)
            spectra.append(spectrum.clamp(min=torch.finfo(gram.dtype).eps * spectrum[-1]))
            target = mode_product(target, bases[axis].mH, axis)
    products = reduce(lambda a, b: a.unsqueeze(-1) * b, spectra)
    target = target / (products + ridge + torch.finfo(target.dtype).tiny)
    for axis, basis in bases.items():
        target = mode_product(target, basis, axis)
    return target


def mode_product(array: Tensor, matrix: Tensor, axis: int) -> Tensor:
    """`matrix` applied to every fibre along `axis`, without moving the axes of `array`."""
    before, after = array.shape[:axis], array.shape[axis + 1 :]
    if math.prod(after) == 1:
        product = array.reshape(-1, array.shape[axis]) @ matrix.T
    else:
        stack = array.reshape(math.prod(before), array.shape[axis], -1)
        product = torch.bmm(matrix.expand(len(stack), -1, -1), stack)
    return product.view(*before, len(matrix), *after)


def unfold(array: Tensor, axis: int) -> Tensor:
    return array.movedim(axis, 0).flatten(1)


def svd_of_product(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """U, s and V with left · rightᵀ = U diag(s) Vᵀ, without forming the product."""
    (left, first), (right, second) = torch.linalg.qr(left), torch.linalg.qr(right)
    u, singular, vh = torch.linalg.svd(first @ second.mT, full_matrices=False)
    return left @ u, singular, right @ vh.mT


def count_kept(norms: Tensor, most: int, least: float) -> int:
    return max(1, min(most, int((norms > least).sum())))
