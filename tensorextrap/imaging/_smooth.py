"""The smooth model: a thin plate under tension, through the known entries."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ._grid import PixelSolver, halve, mix, neighbour_mean, resize, rough_fill
from ._region import Region
from ._solver import Solver

# Up to here channels are colours, with a small system at each pixel; beyond it they are a spectrum.
MAX_COLOURS = 8


@dataclass(frozen=True)
class Smooth:
    """Minimises ‖Δx‖² + strength · ‖∇x‖². With no strength this is biharmonic inpainting."""

    strength: float = 0.0
    time: float = 0.0
    """The weight of differences between frames."""
    coupling: int = 0
    """The power to which the measured correlation of the channels is raised."""
    third_order: bool = False
    """Go on to minimise ‖∇Δx‖², which suits data with no fine detail at all."""

    def __call__(self, values: Tensor, known: Tensor, solver: Solver, final: bool = True) -> Tensor:
        x = rough_fill(values, known)
        precision = self._channel_precision(values, known)
        reach = 3 if self.third_order else 2
        region = Region(known, (reach if self.time else 0, reach, reach))

        def hessian(x: Tensor) -> Tensor:
            curvature = region.laplacian(x, self.time)
            bend = region.laplacian(curvature, self.time).add_(curvature, alpha=self.strength)
            return bend if len(precision) == 1 else mix(precision, bend)

        precondition = _Multilevel(self._stiffness, precision, known, region)
        # As a start for another model it can be rough, but for the depths of holes.
        rtol = 1e-4 if final or precondition.levels > 1 else 2e-3 if len(precision) > 1 else 0.01
        last = final and not self.third_order
        x = solver.minimise(hessian, precondition, x, region, rtol, final=last)
        if not self.third_order:
            return x

        def stiffer(x: Tensor) -> Tensor:
            return hessian(region.laplacian(x, self.time))

        def stiffness(level: int) -> float:
            return self._stiffness(level) * (8 / 2**level + 4 * self.time)

        precondition = _Multilevel(stiffness, precision, known, region)
        return solver.minimise(stiffer, precondition, x, region, 0.02, final=final)

    def _channel_precision(self, values: Tensor, known: Tensor) -> Tensor:
        if not self.coupling or len(known) == 1:
            return values.new_ones(1, 1)
        detail = ((values - neighbour_mean(values, known, 2)) * known).flatten(1)
        weights = known.flatten(1).to(values.dtype)
        covariance = detail @ detail.T / (weights @ weights.T + 1)
        spread = covariance.diagonal().sqrt() + 1e-12
        spread = (spread / spread.max()).clamp(min=0.01) * spread.max()
        variances, axes = torch.linalg.eigh(covariance / spread / spread[:, None])
        # Each channel's detail has its own interpolation error, which hides some correlation.
        variances = (variances / variances[-1].clamp(min=1e-6)).clamp(min=0) ** self.coupling
        axes = axes * (spread.max() / spread)[:, None]
        return axes / (variances + 0.005) @ axes.T

    def _stiffness(self, level: int) -> float:
        """The energy of one bump that is 2^level pixels wide."""
        area = 4.0**level
        # The integrals of b², |∇b|² and |Δb|² for a single pixel, and for a quadratic B-spline.
        mass, slope, bend = (1, 4, 20) if level == 0 else (0.4 * area, 1.5, 10 / area)
        tension = self.strength * (slope + 2 * self.time * mass)
        return bend + 4 * self.time * slope + 6 * self.time**2 * mass + tension


class _Multilevel:
    """Jacobi steps on every scale that fits inside a hole, summed.

    Jacobi steps on pixels alone would need about w⁴ evaluations for a hole w pixels wide.
    """

    def __init__(
        self, stiffness: Callable[[int], float], precision: Tensor, known: Tensor, region: Region
    ) -> None:
        frees = [~known]
        while max(frees[-1].shape[2:]) > 1:
            free = halve((~frees[-1]).float()) == 0
            if free.count_nonzero() < (0.01 * frees[-1].count_nonzero()).clamp(min=1):
                break
            frees.append(free)
        blocks = precision[..., None, None, None] * (1.3 + 0.5 * len(frees))  # keeps steps stable
        self._region, self.levels = region, len(frees)
        self._frees = [region.take(frees[0]), *frees[1:]]
        self._solvers = [
            PixelSolver(blocks * stiffness(level), free) for level, free in enumerate(self._frees)
        ]

    def __call__(self, gradient: Tensor, level: int = 0) -> Tensor:
        step = self._solvers[level](gradient)
        if level + 1 < len(self._solvers):
            inside = gradient * self._frees[level]
            inside = inside if level else self._region.spread(inside)
            coarse = resize(self(halve(inside).mul_(4), level + 1), inside.shape[2:])
            step.addcmul_(coarse if level else self._region.take(coarse), self._frees[level])
        return step
