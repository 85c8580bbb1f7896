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
        self._neighbours: dict[int, list[Tensor]] = {}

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
        result = flat * (4 + 2 * time)
        for axis, weight in enumerate((time, 1.0, 1.0)):
            for neighbour in self._neighbours_along(axis, self._index) if weight else ():
                result.sub_(flat.index_select(1, neighbour), alpha=weight)
        return result.view(values.shape)

    def _neighbours_along(self, axis: int, index: Tensor) -> list[Tensor]:
        """Where each pixel's two neighbours are in the region, or itself for one that is not."""
        if axis not in self._neighbours:
            stride, length = self._size[axis + 1 :].numel(), self._size[axis]
            own = torch.arange(len(index), device=index.device)
            found = torch.searchsorted(index, index + stride).clamp(max=len(index) - 1)
            linked = (index[found] == index + stride) & (index // stride % length < length - 1)
            before = own.index_put((found[linked],), own[linked])
            self._neighbours[axis] = [before, torch.where(linked, found, own)]
        return self._neighbours[axis]
