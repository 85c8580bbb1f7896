"""The discrete problem T(u) + g(u) = f, and its Picard map."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ._fields import Field, as_real, sample, spread
from ._grid import Grid
from ._preconditioner import Preconditioner
from ._transport import Terms, Transport

_PROBES = (-1e6, -1.1, 0.9, 1e6)  # values of u that show whether g depends on it


class Semilinear:
    """`start` has the shape (*batch, *grid.shape) to which everything given broadcasts.

    With `rough`, a Picard step may be found to single precision; its fixed point is the same.
    """

    def __init__(
        self,
        g: Callable[[Tensor], Any] | None,
        f: Field,
        grid: Grid,
        terms: Terms,
        x0: Field = 0.0,
        *,
        rough: bool = False,
    ) -> None:
        if g is not None and not callable(g):
            raise TypeError(f"g must be a function of u, or None, not {type(g).__name__}")
        if not isinstance(grid, Grid):
            raise TypeError(f"grid must be a Grid, such as Grid((64, 64)), not {grid!r}")
        self.g, self.grid, self.T = g, grid, Transport(grid, terms)
        self.A, self.f = self.T.A, sample(f, grid.points, "f")
        start = self.T.widen(spread(sample(x0, grid.points, "x0"), self.f.shape, "x0"))
        self.start = start.expand_as(spread(self.reaction(start), start.shape, "g(u)"))
        self.M = Preconditioner(self.T, self.start, rough=rough)
        # Where nothing fixes the level of u, it keeps the mean of x0.
        self.floating = self._ignores_u() if self.A.singular else None
        if self.T.is_laplacian:  # the boundary data are then a constant source
            self.b = self.f.expand_as(self.start).clone(memory_format=torch.contiguous_format)
            if any(v.requires_grad or v.any() for v in (self.T.values | self.T.fluxes).values()):
                self.T.subtract_from(self.b, torch.zeros_like(self.b))

    def reaction(self, u: Tensor) -> Tensor:
        if self.g is None:
            return self.grid._zero
        return as_real(self.g(u.clone()), "g(u)", u)  # g may work in place

    def mean(self, values: Tensor) -> Tensor:
        return values.expand_as(self.start).mean(self.A.axes, keepdim=True)

    def source(self, u: Tensor, shift: Tensor | None) -> Tensor:
        """The right-hand side of (A + shift) u = b − g(u) + shift·u, if T is the Laplacian."""
        source = self.b.expand_as(u) - self.reaction(u)
        return source if shift is None else source.addcmul_(shift, u)

    def picard(self, u: Tensor, shift: Tensor | None = None) -> Tensor:
        return Point(self, u).picard(shift)

    @torch.no_grad()
    def _ignores_u(self) -> Tensor:
        first = self.reaction(self.start)
        same = [self.reaction(torch.full_like(self.start, probe)) == first for probe in _PROBES]
        return torch.stack([s.expand_as(self.start).all(self.A.axes, True) for s in same]).all(0)


class Point:
    """A value of u, and what has been worked out there."""

    def __init__(self, problem: Semilinear, u: Tensor) -> None:
        self.problem, self.u = problem, u

    @cached_property
    def defect(self) -> Tensor:
        problem, u = self.problem, self.u
        return problem.T.subtract_from(problem.f.expand_as(u) - problem.reaction(u), u)

    @cached_property
    def gain(self) -> Tensor:
        return self.problem.M.gain(self.u)

    def picard(self, shift: Tensor | None = None) -> Tensor:
        """u plus the correction that the diffusion and `shift` alone would need."""
        problem, u, gain = self.problem, self.u, self.gain
        if problem.T.is_laplacian and not problem.M.rough:
            image = problem.A.solve(problem.source(u, shift), shift)
        else:
            image = u.addcdiv(problem.M.solve(self.defect, shift), gain)
        if problem.floating is None or not problem.floating.any():
            return image
        drift = (problem.mean(image) - problem.mean(problem.start)).where(problem.floating, 0)
        return image.addcdiv(drift / problem.mean(1 / gain), gain, value=-1)
