"""Denoising with the patch model: each group of similar patches gets its own Wiener filter.

All pictures here are (C, T, H, W), in units of the noise, with channels that are uncorrelated.
"""

import torch
from torch import Tensor

from ._groups import Grouping, Groups, centre, precision
from ._neighbours import nearest_groups

ROUNDS = 4
_STILL = [(1, 7, 7), (1, 6, 6), (1, 6, 6), (1, 5, 5)]  # the patches of each round
_MOVING = [(3, 5, 5), (3, 4, 4), (3, 4, 4), (3, 4, 4)]
_KEPT = 0.65  # the share of the noise that is put back falls from this to nothing
_CAUTION = 1.085  # the filters assume this much more noise than there seems to be
SMALLEST_SIDE = 16
"""Frames with fewer rows or columns hold too few patches to learn from."""


def denoise(y: Tensor) -> Tensor:
    """Remove white noise of variance 1, a share of it in each round.

    A round learns the groups' Gaussians from the last estimate and filters a picture that still
    has some of the noise, and so also the detail that the estimate has lost.
    """
    x, noisy, level = _first_estimate(y), y, 1.0
    for number, shape in enumerate(_STILL if y.shape[1] == 1 else _MOVING, 1):
        filtered, removed, weights = (torch.zeros_like(y) for _ in range(3))
        for groups in _group(x, shape, 48, number):
            # What has been taken out of a group so far tells how much noise it has left.
            patches = groups.read(noisy)
            taken = (groups.read(y) - patches).square_().mean((2, 3), keepdim=True).sqrt()
            left = (1 - taken).clamp(min=level / 2)
            residue, weight = _residual_filter(groups, x, _CAUTION * left)
            noise = (patches - patches.mean(2, keepdim=True)) @ (residue * weight)
            groups.add(filtered, patches.mul_(weight).sub_(noise))
            groups.add(removed, noise.div_(left))
            groups.add(weights, weight.expand_as(patches))
        x, level = _average(filtered, weights, x), _KEPT * (1 - number / ROUNDS)
        noisy = x + level * removed / (weights + 1e-6)
    return x


class PatchFilter:
    """The linear denoiser for noise of `level` whose groups and Gaussians are those of `pilot`."""

    def __init__(self, pilot: Tensor, level: float, seed: int) -> None:
        self._batches = []
        self._weights = torch.full_like(pilot, 1e-6)
        shape = (_STILL if pilot.shape[1] == 1 else _MOVING)[-1]
        for groups in _group(pilot * (2 / level), shape, 36, seed):
            residue, weight = _residual_filter(groups, pilot, pilot.new_tensor(level))
            groups.add(self._weights, weight.expand(-1, *groups.starts.shape, residue.shape[-1]))
            self._batches.append((groups, residue * weight))

    def __call__(self, x: Tensor) -> Tensor:
        noise = torch.zeros_like(x)
        for groups, residue in self._batches:
            groups.add(noise, centre(groups.read(x)) @ residue)
        return x - noise / self._weights


def _group(x: Tensor, widest: tuple[int, int, int], size: int, seed: int) -> list[Groups]:
    shape = (min(x.shape[1], widest[0]), *widest[1:])
    grouping = Grouping(shape, size, features=21, brightness=1.0, distance=0.1)
    corners = [length - n + 1 for length, n in zip(x.shape[1:], shape, strict=True)]
    return grouping(x[0], x.new_ones(corners, dtype=torch.bool), seed)


def _residual_filter(groups: Groups, pilot: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
    """For each channel and group, the matrix that takes the noise from a centred patch, and a
    weight that is large if little noise gets through."""
    patches = centre(groups.read(pilot))
    covariance = patches.mT @ patches / patches.shape[2]
    identity = torch.eye(patches.shape[3], dtype=pilot.dtype, device=pilot.device)
    residue = precision(covariance, level.square(), identity)
    return residue, 1 / (1 + (identity - residue).square_().sum((2, 3), keepdim=True))


def _first_estimate(y: Tensor) -> Tensor:
    """Each large patch as a mixture of a few similar ones, which needs no clean covariance.

    The mixture minimises an unbiased estimate of the error, with a ridge to keep it stable.
    """
    side, size, ridge = min(11, min(y.shape[2:]) // 2), 16, 0.25
    identity = torch.eye(size, dtype=y.dtype, device=y.device)
    total, weights = torch.zeros_like(y), torch.zeros_like(y)
    for groups in nearest_groups(y[0], side, size):
        patches = groups.read(y)
        mean = patches.mean(2, keepdim=True)
        patches -= mean
        gram = patches @ patches.mT / side**2 + 1 / size
        mixture = identity - (1 + ridge) * precision(gram, y.new_tensor(1.0), ridge * identity)
        weight = 1 / (mixture.square().sum(3, keepdim=True) + 1 / size).clamp(max=1)
        groups.add(total, (mixture @ patches).add_(mean).mul_(weight))
        groups.add(weights, weight.expand_as(patches))
    return _average(total, weights, y)


def _average(total: Tensor, weights: Tensor, fallback: Tensor) -> Tensor:
    return torch.where(weights > 0, total / weights, fallback)
