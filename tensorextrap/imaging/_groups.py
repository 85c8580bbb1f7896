"""Groups of similar patches, all of one size, so that each step is a batched matrix product."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

_BATCH = 24_000  # patches handled at once: enough to share among threads, few enough for the cache


def cosine_basis(shape: Sequence[int], weights: Sequence[float]) -> tuple[Tensor, Tensor]:
    """The DCT patterns of a patch as columns, and their eigenvalues under a weighted Laplacian."""
    basis, roughness = torch.ones(1, 1, dtype=torch.float32), torch.zeros(1, dtype=torch.float32)
    for size, weight in zip(shape, weights, strict=True):
        index = torch.arange(size, dtype=torch.float32)
        waves = torch.cos(math.pi / size * (index[:, None] + 0.5) * index)
        basis = torch.kron(basis, waves / waves.norm(dim=0))
        eigenvalues = weight * (2 - 2 * torch.cos(math.pi / size * index))
        roughness = (roughness[:, None] + eigenvalues).flatten()
    return basis, roughness


def centre(patches: Tensor) -> Tensor:
    """Subtract its mean patch from each group, in place."""
    return patches.sub_(patches.mean(-2, keepdim=True))


def precision(covariance: Tensor, level: Tensor, floor: Tensor) -> Tensor:
    """The inverse of `covariance / level + floor`, for a batch of covariances."""
    # A floor that is negligible beside the covariance would be lost in rounding.
    largest = covariance.diagonal(dim1=-2, dim2=-1).amax(-1)[..., None, None]
    factor = torch.linalg.cholesky_ex(covariance / level.maximum(1e-4 * largest) + floor).L
    identity = torch.eye(len(floor), dtype=floor.dtype, device=floor.device)
    root = torch.linalg.solve_triangular(factor, identity, upper=False)  # quicker than `inverse`
    return root.mT @ root


def patch_offsets(shape: Sequence[int], picture: Tensor) -> Tensor:
    """The flat position of each entry of a patch in (T, H, W), counted from its corner."""
    frames, rows, columns = (torch.arange(n, device=picture.device) for n in shape)
    _, height, width = picture.shape
    return ((frames[:, None, None] * height + rows[:, None]) * width + columns).flatten()


@dataclass(frozen=True)
class Grouping:
    """How patches are grouped: into cells by position, and within each cell by likeness."""

    shape: tuple[int, ...]
    """The frames, rows and columns of a patch."""
    size: int = 48
    """The patches in a group, roughly."""
    depth: int = 6
    """A cell has 2^depth groups."""
    features: int = 13
    """Patches are compared by this many of their lowest frequencies."""
    brightness: float = 0.5
    """The weight of the lowest one."""
    distance: float = 0.7
    """The weight of one pixel of separation, in the units of the guide."""

    def __call__(self, guide: Tensor, wanted: Tensor, seed: int) -> list["Groups"]:
        """Group the patches of one (T, H, W) channel whose corners are `wanted`.

        `seed` shifts the cells, and picks the few patches that equal groups leave out.
        """
        corners = self._corners(wanted, seed)
        depth = min(self.depth, max(0, round(math.log2(len(corners) / self.size))))
        cells = max(1, round(len(corners) / (self.size << depth)))
        size = len(corners) // (cells << depth)
        spare = len(corners) - (size * cells << depth)
        kept = torch.ones(len(corners), dtype=torch.bool, device=guide.device)
        places = torch.arange(spare, device=guide.device) + 0.2 + seed * 0.382 % 0.6
        kept[(places * (len(corners) / max(spare, 1))).long()] = False

        basis, roughness = cosine_basis(self.shape, (1, 1, 1))
        basis[:, 0] *= self.brightness
        basis = basis[:, roughness.argsort(stable=True)[: self.features]].to(guide)
        offsets = patch_offsets(self.shape, guide)
        batches = []
        for part in corners[kept].split(max(1, _BATCH // (size << depth)) * (size << depth)):
            starts = (part[:, 0] * guide.shape[1] + part[:, 1]) * guide.shape[2] + part[:, 2]
            looks = Groups(starts, offsets).read(guide[None])[0] @ basis
            features = torch.cat([looks, self.distance * part.to(guide)], 1)
            batches.append(Groups(starts.take(_split_evenly(features, size, depth)), offsets))
        return batches

    def _corners(self, wanted: Tensor, seed: int) -> Tensor:
        """Rows of (frame, row, column), in an order that makes each run of them a compact cell."""
        volume = self.size << self.depth
        frames = len(wanted) / math.ceil(len(wanted) / volume ** (1 / 3))
        frames, rows = math.ceil(frames), math.isqrt(int(volume / frames))
        shift = int(seed * 0.382 * rows) % rows if wanted.shape[1] > 1.5 * rows else 0
        padding = (0, 0, shift, -(wanted.shape[1] + shift) % rows, 0, -len(wanted) % frames)
        bands = F.pad(wanted, padding).unflatten(1, (-1, rows)).unflatten(0, (-1, frames))
        period, band, column, frame, row = bands.permute(0, 2, 4, 1, 3).nonzero(as_tuple=True)
        return torch.stack([period * frames + frame, band * rows + row - shift, column], 1)


class Groups:
    """Reads patches from a picture, and adds patches back into one.

    `starts` is (groups, patches): the flat position of each patch's corner. `offsets` leads from
    there to the patch's entries.
    """

    def __init__(self, starts: Tensor, offsets: Tensor) -> None:
        self.starts = starts
        self._index = (starts[..., None] + offsets).view(len(starts), -1)

    def read(self, x: Tensor) -> Tensor:
        """The patches of (C, T, H, W) as (C, groups, patches, entries)."""
        pixels = x.flatten(1)[:, None].expand(-1, len(self._index), -1)  # threads share the groups
        patches = pixels.gather(2, self._index.expand(len(x), -1, -1))
        return patches.view(len(x), *self.starts.shape, -1)

    def add(self, total: Tensor, patches: Tensor) -> None:
        """Add `patches` to the contiguous `total` where they lie: the adjoint of `read`."""
        index = self._index.view(1, -1).expand(len(total), -1)
        total.flatten(1).scatter_add_(1, index, patches.flatten(1))


def _split_evenly(features: Tensor, size: int, depth: int) -> Tensor:
    """Row numbers in groups of `size`, from halving `depth` times along principal axes."""
    order = torch.arange(len(features), device=features.device)
    for level in range(depth, 0, -1):
        count = size << level
        members = features.index_select(0, order).view(-1, count, features.shape[1])
        sample = members[:, :: count // 64 | 1]
        sample = sample - sample.mean(1, keepdim=True)
        scatter = sample.mT @ sample
        spreads = scatter.diagonal(dim1=1, dim2=2)
        scatter = scatter / (spreads.sum(1)[:, None, None] + 1e-30)
        axis = torch.matrix_power(scatter, 4).take_along_dim(spreads.argmax(1)[:, None, None], 1)
        # NumPy partitions several times faster than torch selects or sorts.
        halves = (axis @ members.mT)[:, 0].cpu().numpy().argpartition(count // 2)
        order = order.view(-1, count).gather(1, torch.from_numpy(halves).to(order.device)).view(-1)
    return order.view(-1, size)
