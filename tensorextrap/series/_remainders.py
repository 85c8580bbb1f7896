"""The remainder of a series by the d-transformation, from partial sums at geometric counts.

`tx.LevinSidi` takes evenly spaced sums, which loses many digits on a series like Σ 1/nᵖ. Counts
that grow geometrically keep the transformation stable, and only a function can supply them.
"""

from bisect import bisect_left
from typing import NamedTuple

import torch
from torch import Tensor

from .._toolkit import binary_unit

PER_OCTAVE = 6

# For each order m of recurrence: the stride through the counts, and the powers of 1 / n to remove.
_PLANS = {1: (3, 9), 2: (2, 7), 3: (1, 6)}


class Samples(NamedTuple):
    counts: list[int]
    shortfalls: Tensor
    """(counts, entries): how far each partial sum is below the last one."""
    following: Tensor
    """(counts, a few, entries): the terms that come after each partial sum."""

    def distances(self, remainder: Tensor) -> tuple[Tensor, Tensor]:
        """How far the sums stray from the estimate, in the last octave and the one before."""
        sizes = (self.shortfalls[-2 * PER_OCTAVE :] + remainder).abs()
        return sizes[PER_OCTAVE:].amax(0), sizes[:PER_OCTAVE].amax(0)

    def approach(self, remainder: Tensor, error: Tensor) -> Tensor:
        now, before = self.distances(remainder)
        return (now < before) | (now <= error)


def d_estimate(samples: Samples, m: int, eps: float) -> tuple[Tensor, Tensor]:
    """The remainder after the last sum, and its error from how it changed as the count doubled."""
    remainder, weights, shortfalls = d_transformation(samples, m)
    half, quarter = (d_transformation(samples, m, octaves)[0] for octaves in (1, 2))
    change, before = (remainder - half).abs(), (half - quarter).abs()
    noise = eps * (weights.abs() * (shortfalls + remainder).abs()).sum(0)
    # One change may be small by chance, and changes that shrink slowly add up.
    ratio = (change / (before + 10 * noise)).nan_to_num(0).clamp(max=0.97)
    safety, luck = (1, 1000) if m == 1 else (8, 20)
    error = safety * change.maximum(before / luck) / (1 - ratio) + noise
    return remainder, error.nan_to_num(torch.inf, torch.inf)


def d_transformation(samples: Samples, m: int, octaves: int = 0) -> tuple[Tensor, Tensor, Tensor]:
    """The remainder as seen so many `octaves` ago, its weights, and the shortfalls they weigh."""
    stride, powers = _PLANS[m]
    counts, last = samples.counts, samples.counts[-1] >> octaves
    # The smallest counts are consecutive, and must not be thinned out.
    wanted = (round(last / 2 ** (j * stride / PER_OCTAVE)) for j in range(10 * PER_OCTAVE))
    rows = sorted({bisect_left(counts, count - count // 20) for count in wanted})
    powers = min(powers, (len(rows) - 1) // m)
    rows = rows[-m * powers - 1 :]
    shortfalls, terms = samples.shortfalls[rows], samples.following[rows]

    n = shortfalls.real.new_tensor([counts[row] for row in rows])[:, None]
    scales = torch.stack([terms.diff(n=j, dim=1)[:, 0] * n ** (j + 1) for j in range(m)])
    scales = scales / binary_unit(scales.detach().abs().amax(1, keepdim=True))
    falling = (n[0] / n).T ** torch.arange(powers, device=n.device)[:, None]
    functions = (scales.permute(2, 0, 1)[:, None] * falling[:, None]).flatten(1, 2)
    # The weights add up to one, and annihilate every function.
    matrix = torch.cat([torch.ones_like(functions[:, :1]), functions], 1)
    first = torch.eye(len(rows), 1, dtype=matrix.dtype, device=matrix.device)
    weights = torch.linalg.solve_ex(matrix, first.expand(len(matrix), -1, -1)).result[..., 0].T
    return -(weights * shortfalls).sum(0), weights, shortfalls
