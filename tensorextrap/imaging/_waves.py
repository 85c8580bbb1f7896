"""Lines and regular textures continued across holes that are wider than a patch.

A large window of a texture has few strong frequencies. Each round measures the spectrum of every
window over a hole, and then fills the hole with as little as it can of the weak frequencies.
"""

import math

import torch
from torch import Tensor

from ._grid import PixelSolver, dilate, laplacian
from ._groups import Groups, patch_offsets
from ._region import Region
from ._solver import Solver

_WINDOW = 48
_NARROWEST = (0, 4, 4)  # the radius of a square that must fit into a hole; patches fill the rest
# By round, the amplitude below which a frequency counts as weak, in typical slopes of the picture.
_FLOORS = (3.0, 2.1, 1.5, 1.0, 0.7, 0.5)
_EVALS = 12
_MOMENTUM = 0.5


def wide_holes(known: Tensor) -> Tensor | None:
    """The gaps that are worth the trouble, if there are any and the frames can hold a window."""
    depths = ~dilate(known.any(0, keepdim=True), _NARROWEST)
    if min(known.shape[2:]) < _WINDOW // 2 or not depths.any():
        return None
    return dilate(depths, _NARROWEST)


def continue_waves(x: Tensor, holes: Tensor, solver: Solver) -> Tensor:
    """Refill the `holes` of the rough estimate `x`, frame by frame."""
    side = min(_WINDOW, *x.shape[2:])
    windows, region = _Windows(holes, side, x), Region(~holes)
    precondition = PixelSolver(region.take(windows.coverage)[None] + 1e-6, region.take(holes))
    rows, columns = torch.fft.fftfreq(side).to(x), torch.fft.rfftfreq(side).to(x)
    slope = (x * laplacian(x)).mean().clamp(min=1e-20)
    # Low frequencies carry further into a hole, so they are let through more readily.
    usual = slope * ((rows[:, None] ** 2 + columns**2 + 1e-3) / 0.02).sqrt()
    previous = x
    for floor in _FLOORS:
        previous, x = x, torch.lerp(previous, x, 1 + _MOMENTUM)
        spectra = windows.analyse(x)
        power = torch.view_as_real(spectra).square().sum(-1).mean(0)
        weakness = 1 / (1 + power / (floor**2 * usual))

        def weak_part(near: Tensor, weakness: Tensor = weakness) -> Tensor:
            return region.take(windows.synthesise(windows.analyse(region.spread(near)) * weakness))

        gradient = region.take(windows.synthesise(spectra * weakness))
        x = solver.minimise(
            weak_part, precondition, x, region, 0.01, final=False, limit=_EVALS, gradient=gradient
        )
    return x


class _Windows:
    """Tapered, overlapping squares of `side` pixels, whose middles cover the `holes`."""

    def __init__(self, holes: Tensor, side: int, like: Tensor) -> None:
        _, _, height, width = self._shape = holes.shape
        hop = side // 4
        near = dilate(holes, (0, hop, hop))[0, :, hop // 2 :: hop, hop // 2 :: hop]
        frame, row, column = near.nonzero(as_tuple=True)
        row, column = (
            (cell * hop + (hop - side) // 2).clamp(0, size - side)
            for cell, size in ((row, height), (column, width))
        )
        starts = ((frame * height + row) * width + column).unique()
        self._groups = Groups(starts, patch_offsets((1, side, side), holes[0]))
        bell = torch.sin(math.pi / side * (torch.arange(side).to(like) + 0.5))
        self._taper = bell[:, None] * bell / bell.square().sum()
        self.coverage = self._add(self._taper.square().expand(1, len(starts), -1, -1))

    def analyse(self, x: Tensor) -> Tensor:
        """The spectrum of each window, less its mean."""
        windows = self._groups.read(x).unflatten(-1, self._taper.shape)
        return torch.fft.rfft2(self._without_mean(windows.mul_(self._taper)))

    def synthesise(self, spectra: Tensor) -> Tensor:
        """The adjoint of `analyse`, but for a factor."""
        windows = torch.fft.irfft2(spectra, self._taper.shape)
        return self._add(self._without_mean(windows).mul_(self._taper))

    def _without_mean(self, windows: Tensor) -> Tensor:
        means = windows.flatten(2) @ self._taper.flatten()
        return windows.addcmul_(means[..., None, None], self._taper, value=-1)

    def _add(self, windows: Tensor) -> Tensor:
        total = windows.new_zeros(len(windows), *self._shape[1:])
        self._groups.add(total, windows)
        return total
