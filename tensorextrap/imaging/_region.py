"""The pixels near the gaps, so that a solve costs in proportion to what is missing."""

import torch
from torch import Tensor

from ._grid import dilate, laplacian

_SPARSE = 0.4  # above this share of the pixels, looking neighbours up costs more than it saves


class Region:
    """The pixels within `reach` frames, rows and columns of a gap, or all if those are many.

    Values on a region have the shape (C, 1, 1, pixels), or (C, T, H, W) if it is everything.
    """

    def __init__(self, known: Tensor, reach: tuple[int, int, int] = (0, 0, 0)) -> None:
        self._size = known.shape[1:]
        near = dilate(~known.all(0, keepdim=True), reach).flatten()
        self._index = near.nonzero()[:, 0] if near.count_nonzero() < _SPARSE * len(near) else None
        self._neighbours: dict[bool, Tensor] = {}  # by whether they include those in time

    def take(self, x: Tensor) -> Tensor:
        """The values of (C, T, H, W) on the region."""
        if self._index is None:
            return x
        return x.flatten(1).index_select(1, self._index)[:, None, None]

    def spread(self, values: Tensor) -> Tensor:
        """(C, T, H, W) with `values` on the region and zero elsewhere."""
        if self._index is None:
            return values
        x = values.new_zeros(len(values), self._size.numel())
        return x.index_copy_(1, self._index, values.flatten(1)).unflatten(1, self._size)

    def laplacian(self, values: Tensor, time: float) -> Tensor:
        """As on the whole grid, but for the region's outermost pixels, where it reflects."""
        if self._index is None:
            return laplacian(values, time)
        flat = values.flatten(1)
        if bool(time) not in self._neighbours:
            pairs = [self._neighbours_along(axis, self._index) for axis in range(not time, 3)]
            self._neighbours[bool(time)] = torch.cat(pairs).view(1, -1)
        around = flat.gather(1, self._neighbours[bool(time)].expand(len(flat), -1))
        around = around.view(len(flat), 6 if time else 4, -1)
        if time:
            around[:, :2] *= time
        return around.sum(1).neg_().add_(flat, alpha=4 + 2 * time).view(values.shape)

    def _neighbours_along(self, axis: int, index: Tensor) -> Tensor:
        """Where each pixel's two neighbours are in the region, or itself for one that is not."""
        stride, length = self._size[axis + 1 :].numel(), self._size[axis]
        own = torch.arange(len(index), device=index.device)
        found = torch.searchsorted(index, index + stride).clamp(max=len(index) - 1)
        linked = (index[found] == index + stride) & (index // stride % length < length - 1)
        before = own.index_put((found[linked],), own[linked])
        return torch.stack([before, torch.where(linked, found, own)])
