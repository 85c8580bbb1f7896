"""An approximate inverse of the diffusion term, made of fast Poisson solves.

Write a(x, u) = α(x) k, where α is a at the mean of the start. If the gain k depends on u alone, the
derivative of −∇·(a ∇u) along δ is −∇·(α ∇(k δ)). So a solve with α and a division by k make a step
of Newton's method, and for any other smooth a they come close to one.
"""

import math

import torch
from torch import Tensor

from ._transport import Transport, with_ghosts

# Transforms in single precision take half the time. That pays from this many values on, and is
# accurate enough up to this ratio of the largest eigenvalue to the smallest.
_ROUGH_SIZE, _ROUGH_CONDITION = 2**13, 2e6


class Preconditioner:
    """It changes the path to the solution but not the solution, so it carries no gradients."""

    def __init__(self, T: Transport, start: Tensor, *, rough: bool) -> None:
        self.T, axes = T, T.A.axes
        level = start.mean(axes, keepdim=True)
        self._on_faces = {dim: a.at_level(level) for dim, a in T.diffusion.items()}
        self._at_points = None if T.at_points is None else T.at_points.at_level(level)
        least = torch.stack([a.amin(axes, keepdim=True) for a in self._on_faces.values()]).amin(0)
        most = torch.stack([a.amax(axes, keepdim=True) for a in self._on_faces.values()]).amax(0)
        self._one = start.new_ones(())
        if not ((least > 0).all() and self.gain(start).isfinite().all()):
            where = "" if T.at_points is None else " at x0; give an x0 at which it is"
            raise ValueError(f"diffusion must be positive everywhere{where}")
        self._uniform, self.typical = torch.equal(least, most), least.sqrt() * most.sqrt()
        # A contrast κ in α can lengthen a step κ/4 times. Taking 4/√κ of it keeps plain steps sane.
        self.damping = min(float((4 * self.typical / (least + most)).min()), 1.0)
        # A lower bound on the positive eigenvalues of −∇·α∇.
        self.stiffness = T.A.lowest * least
        self._least_shift = sum(4 / h**2 for h in T.grid.spacing) / _ROUGH_CONDITION
        large = start.is_cpu and start.dtype == torch.float64 and start.numel() >= _ROUGH_SIZE
        self.rough = rough and large and T.A.lowest >= self._least_shift

    def gain(self, u: Tensor) -> Tensor:
        """k, and NaN where a is not positive: such a u is outside the domain of the equation."""
        if self.T.at_points is None or self._at_points is None:
            return self._one
        gain = self.T.at_points.at(u.detach().clone).detach() / self._at_points
        return gain.where(gain > 0, math.nan)

    def convective_shift(self, u: Tensor, gain: Tensor) -> Tensor:
        """|b|²/8a: the multiple of u that stands in for b·∇u, which no real transform holds."""
        if not self.T.velocity:
            return torch.zeros_like(self._one)
        speed = sum(b.at(u.clone) ** 2 for b in self.T.velocity.values()) / gain**2
        return speed.amax(self.T.A.axes, keepdim=True) / (8 * self.typical)

    def solve(self, source: Tensor, shift: Tensor | None) -> Tensor:
        """About (−∇·α∇ + shift)⁻¹ source.

        If α varies, Δ⁻¹ (−∇·(1/α)∇) Δ⁻¹ stands for the inverse. It takes a second Poisson solve,
        but is close for a smooth α of any contrast, and does not understate an error.
        """
        A, typical = self.T.A, self.typical
        shift = None if shift is None else shift / typical
        smooth = self._poisson(source, shift)
        if self._uniform:
            return smooth / typical
        total = torch.zeros_like(smooth) if shift is None else smooth * (shift / typical)
        for dim, axis in A.grid._axes.items():
            flux = with_ghosts(smooth, dim, axis, {}).diff(dim=dim) / self._on_faces[dim]
            total.sub_(flux.diff(dim=dim), alpha=axis.spacing**-2)
        return self._poisson(total, shift)

    def _poisson(self, source: Tensor, shift: Tensor | None) -> Tensor:
        A = self.T.A
        weak = A.singular and shift is not None and (shift.abs() < self._least_shift).any()
        if not self.rough or weak or source.requires_grad:
            return A.solve(source, shift)
        unit = source.amax(A.axes, keepdim=True).maximum(-source.amin(A.axes, keepdim=True))
        unit = unit.where(unit > 0, 1)
        single = torch.div(source, unit, out=torch.empty_like(source, dtype=torch.float32))
        return A.solve(single, shift) * unit
