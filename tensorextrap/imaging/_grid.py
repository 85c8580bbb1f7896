"""Local operations on (C, T, H, W) tensors."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor


def laplacian(x: Tensor, time: float = 0.0) -> Tensor:
    """The negative Laplacian with reflecting borders; `time` weighs differences between frames."""
    result = torch.zeros_like(x)
    for dim, weight in ((1, time), (2, 1.0), (3, 1.0)):
        if weight and (edges := x.shape[dim] - 1):
            slope = x.diff(dim=dim)
            result.narrow(dim, 0, edges).sub_(slope, alpha=weight)
            result.narrow(dim, 1, edges).add_(slope, alpha=weight)
    return result


def resize(x: Tensor, size: Sequence[int]) -> Tensor:
    """Each frame at another size. Shrinking is the adjoint of enlarging, but for a factor."""
    shrinking = size[0] < x.shape[2] or size[1] < x.shape[3]
    if shrinking and size[1] == 1 < size[0]:  # torch's antialiasing mishandles a single column
        return resize(x.mT, size[::-1]).mT
    return F.interpolate(x, tuple(size), mode="bilinear", antialias=shrinking)


def halve(x: Tensor) -> Tensor:
    return resize(x, [(size + 1) // 2 for size in x.shape[2:]])


def box_sum(x: Tensor, size: Sequence[int], padding: Sequence[tuple[int, int]]) -> Tensor:
    """Sums over windows of `size` frames, rows and columns, after padding each axis with zeros."""
    x = F.pad(x, [side for sides in reversed(padding) for side in sides])
    for dim, width in enumerate(size, 1):
        length = x.shape[dim] - width + 1
        total = x.narrow(dim, 0, length).clone()
        for offset in range(1, width):
            total += x.narrow(dim, offset, length)
        x = total
    return x


def nearby_sum(x: Tensor, radius: Sequence[int]) -> Tensor:
    """Sums over the window centred on each entry."""
    return box_sum(x, [2 * r + 1 for r in radius], [(r, r) for r in radius])


def dilate(mask: Tensor, radius: Sequence[int]) -> Tensor:
    """Whether the window centred on each entry holds a true one."""
    return nearby_sum(mask, radius)  # for booleans, a sum is an "or"


def neighbour_mean(values: Tensor, known: Tensor, radius: int, prior: float = 1e-6) -> Tensor:
    """The mean of the other known entries near each entry, and of `prior` zeros."""
    weights = known.to(values.dtype)
    total, count = (nearby_sum(v, (0, radius, radius)) - v for v in (values * weights, weights))
    return total / (count + prior)


def rough_fill(values: Tensor, weights: Tensor) -> Tensor:
    """Fill each gap from the finest level of an image pyramid that reaches it."""
    weights = weights.to(values.dtype)
    if values.shape[2:] == (1, 1):
        if values.shape[1] == 1:
            return values
        return rough_fill(values.transpose(1, 2), weights.transpose(1, 2)).transpose(1, 2)
    share = halve(weights)
    coarse = rough_fill(halve(values * weights) / share.clamp(min=1e-20), (4 * share).clamp(max=1))
    return torch.lerp(resize(coarse, values.shape[2:]), values, weights)


def mix(matrix: Tensor, x: Tensor) -> Tensor:
    """`matrix` applied to the channels of every pixel."""
    return (matrix @ x.flatten(1)).unflatten(1, x.shape[1:])


class PixelSolver:
    """Solves a small positive definite system over the free channels of every pixel.

    `free` is (C, T, H, W) and `blocks` is (C, C, T, H, W), or (1, 1, T, H, W) for channels that
    do not interact.
    """

    def __init__(self, blocks: Tensor, free: Tensor) -> None:
        if len(blocks) == 1:
            self._inverse = (free / blocks[0])[None]
            return
        # Gauss-Jordan on whole planes: far quicker than a LAPACK call for each pixel.
        both = free[:, None] & free
        identity = torch.eye(len(blocks), dtype=blocks.dtype, device=free.device)[
            ..., None, None, None
        ]
        inverse = torch.where(both, blocks, identity)
        for pivot in range(len(blocks)):
            scale = 1 / inverse[pivot, pivot]
            row, column = inverse[pivot] * scale, inverse[:, pivot].clone()
            inverse.addcmul_(column[:, None], row, value=-1)
            inverse[pivot], inverse[:, pivot] = row, -column * scale
            inverse[pivot, pivot] = scale
        self._inverse = inverse.mul_(both)

    def __call__(self, right: Tensor) -> Tensor:
        if len(self._inverse) == 1:
            return self._inverse[0] * right
        result = self._inverse[0] * right[0]
        for column, entry in zip(self._inverse[1:], right[1:], strict=True):
            result.addcmul_(column, entry)
        return result
