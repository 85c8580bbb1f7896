"""The second-order stencil of −Δ with zero boundary data, and its fast inverse."""

import functools
import math

import torch
from torch import Tensor

from ._axis import DIRICHLET
from ._grid import Grid
from ._transforms import MODES


class Laplacian:
    """A = −Δ on the last axes of a tensor. With no Dirichlet side it maps constants to zero."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.axes = grid, tuple(grid._axes)
        self.singular = not any(DIRICHLET in sides for sides in grid.sides)
        self._periodic = [dim for dim, axis in grid._axes.items() if axis.periodic]
        self._modes = {d: MODES[axis.sides] for d, axis in grid._axes.items() if not axis.periodic}
        if self.singular:  # that of one half wave, as the constant's is zero
            self.lowest = min(self._eigenvalue(d, 1 + (d in self._periodic)) for d in self.axes)
        else:
            self.lowest = sum(self._eigenvalue(d, m.lowest) for d, m in self._modes.items())

    def solve(self, source: Tensor, shift: Tensor | None = None) -> Tensor:
        """(A + shift)⁻¹ source. Where that is singular, the means of both are taken as zero."""
        eigenvalues = self._eigenvalues if shift is None else self._eigenvalues + shift
        eigenvalues = eigenvalues.to(source.dtype)
        if self.singular:
            eigenvalues = eigenvalues.where(eigenvalues != 0, math.inf)
        for done, (dim, modes) in enumerate(self._modes.items()):
            source = modes.transform(source, dim, overwrite=done > 0)
        if self._periodic:
            spectrum = torch.fft.rfftn(source, dim=self._periodic).div_(eigenvalues)
            u = torch.fft.irfftn(
                spectrum, [source.shape[d] for d in self._periodic], self._periodic
            )
        else:
            u = source.div_(eigenvalues)
        for dim, modes in self._modes.items():
            u = modes.transform(u, dim, inverse=True, overwrite=True)
        return u

    def _eigenvalue(self, dim: int, half_waves: float) -> float:
        axis = self.grid._axes[dim]
        angle = math.pi / 2 * min(half_waves * axis.spacing / (axis.high - axis.low), 1)
        return (2 * math.sin(angle) / axis.spacing) ** 2

    @functools.cached_property
    def _eigenvalues(self) -> Tensor:
        total = self.grid._zero
        for dim, axis in self.grid._axes.items():
            index = torch.arange(axis.n, dtype=total.dtype, device=total.device)
            if dim in self._modes:
                half_waves = index + self._modes[dim].lowest
            else:  # a real FFT keeps half of its last axis
                kept = axis.n // 2 + 1 if dim == self._periodic[-1] else axis.n
                half_waves = 2 * index.minimum(axis.n - index)[:kept]
            angles = half_waves * (math.pi / 2 * axis.spacing / (axis.high - axis.low))
            total = total[..., None] + (2 * angles.sin() / axis.spacing) ** 2
        return total
