"""Deblurring and denoising by total variation, as a proximal gradient map."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ._blur import Blurred
from ._grid import mix

_CHROMA = 2.0  # colour changes less often than brightness, so its edges cost more
_KNEE = 0.25  # slopes below this many noise deviations cost their square, against flat terraces


class Variation:
    """Minimises ½‖psf ∗ x − y‖² + weight · C · Σ huber(|∇x|), for y in units of its noise.

    A step is a gradient step on the prior, then the proximal map of the data term, both in a metric
    that the FFT makes diagonal. The objective never rises.
    """

    def __init__(self, y: Tensor, psf: Tensor, strength: float) -> None:
        self._dims = (1, 2, 3) if y.shape[1] > 1 else (2, 3)
        self._weight = strength * _usual_weight(y, psf)
        self._axes = _colour_axes(len(y)).to(y)
        self._data = Blurred(mix(self._axes, y), psf)
        self.start = self._data.start
        channels, frames, rows, columns = self.start.shape
        self._costs = y.new_full((channels, 1, 1, 1), _CHROMA**2 if channels == 3 else 1.0)
        self._costs[0] = 1
        frequencies = torch.meshgrid(
            *(torch.fft.fftfreq(n, dtype=y.dtype, device=y.device) for n in (frames, rows)),
            torch.fft.rfftfreq(columns, dtype=y.dtype, device=y.device),
            indexing="ij",
        )
        roughness = sum(2 - 2 * torch.cos(2 * math.pi * f) for f in frequencies)
        stiffest = self._weight / _KNEE * self._costs * roughness
        self._metric = self._data.transfer.abs() ** 2 + stiffest

    def __call__(self, x: Tensor) -> Tensor:
        slopes, lengths = self._slopes(x)
        stiffness = self._costs * self._weight / lengths.clamp_(min=_KNEE)
        gradient = torch.zeros_like(x)
        for dim, slope in zip(self._dims, slopes, strict=True):
            edges = x.shape[dim] - 1
            flux = slope.mul_(stiffness).narrow(dim, 0, edges)
            gradient.narrow(dim, 0, edges).sub_(flux)
            gradient.narrow(dim, 1, edges).add_(flux)
        misfit = self._data.misfit(x)
        if self._data.psf.numel() > 1:
            spectrum = self._forward(misfit).mul_(self._data.transfer.conj())
            spectrum += self._forward(gradient)
        else:
            spectrum = self._forward(gradient.add_(misfit))
        sizes = [x.shape[dim] for dim in self._dims]
        return x - torch.fft.irfftn(spectrum / self._metric, sizes, self._dims)

    def objective(self, x: Tensor) -> Tensor:
        lengths = self._slopes(x)[1]
        huber = torch.where(lengths < _KNEE, lengths**2 / (2 * _KNEE), lengths - _KNEE / 2)
        return self._data.misfit(x).square().sum() / 2 + self._weight * len(x) * huber.sum()

    def scene(self, x: Tensor) -> Tensor:
        """A state in the channels of `y`."""
        return mix(self._axes.T, x)

    def _forward(self, x: Tensor) -> Tensor:
        return torch.fft.rfftn(x, dim=self._dims)

    def _slopes(self, x: Tensor) -> tuple[list[Tensor], Tensor]:
        """Differences along each axis, and their joint length over axes and channels."""
        slopes = [x.diff(dim=dim, append=x.narrow(dim, -1, 1)) for dim in self._dims]
        squares = torch.zeros_like(x)
        for slope in slopes:
            squares.addcmul_(slope, slope)
        return slopes, squares.mul_(self._costs).mean(0).clamp(min=1e-30).sqrt()


def _usual_weight(y: Tensor, psf: Tensor) -> float:
    """A fit to the weights that restored test photographs best, over many blurs and noises."""
    noisiness = 1 / (1 + 0.15 * float(y.std()))
    # Each further channel or axis makes a true edge easier to tell from noise.
    evidence = min(len(y), 3) ** (1 / 3) * (1.2 if y.shape[1] > 1 else 1.0)
    return 0.95 * noisiness * float(psf.norm()) ** 0.85 / evidence


def _colour_axes(channels: int) -> Tensor:
    """Brightness and two colour differences for RGB; other channels stay as they are."""
    if channels != 3:
        return torch.eye(channels)
    return F.normalize(torch.tensor([[1.0, 1, 1], [1, 0, -1], [1, -2, 1]]))
