"""T(u) = −∇·(a ∇u) + b·∇u with its boundary data, by central differences in flux form."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._axis import DIRICHLET, NEUMANN, Axis
from ._fields import Coefficient, Field, SideData, sample, sample_sides, spread
from ._grid import Grid
from ._laplacian import Laplacian


class Terms(NamedTuple):
    """The arguments of `solve_pde` that describe T."""

    boundary: SideData = 0.0
    flux: SideData = 0.0
    diffusion: Field = 1.0
    convection: Sequence[Field] | None = None


class Transport:
    """The diffusion a is taken on the faces between points, and the velocity b at the points."""

    def __init__(self, grid: Grid, terms: Terms) -> None:
        self.grid, self.A = grid, Laplacian(grid)
        self.values = sample_sides(terms.boundary, grid, DIRICHLET, "boundary")
        self.fluxes = sample_sides(terms.flux, grid, NEUMANN, "flux")
        self.diffusion = {dim: self._on_faces(terms.diffusion, dim) for dim in self.A.axes}
        self.velocity = _velocity(terms.convection, grid)
        # Only the preconditioner needs a at the points, and only if it depends on u.
        self.at_points = None
        if self.diffusion[-1].fixed is None:
            self.at_points = Coefficient(terms.diffusion, grid.points, "diffusion")
        unit = isinstance(terms.diffusion, int | float) and terms.diffusion == 1
        self.is_laplacian = unit and not self.velocity

    def widen(self, u: Tensor) -> Tensor:
        """`u`, spread over the batch axes that the data of T have."""
        shapes = [("boundary", values.shape) for values in self.values.values()]
        shapes += [("flux", values.shape) for values in self.fluxes.values()]
        shapes += [(c.name, c.shape) for c in (*self.diffusion.values(), *self.velocity.values())]
        for name, shape in shapes:
            u = spread(u, shape[: self.A.axes[0]] + self.grid.shape, name)
        return u

    def subtract_from(self, total: Tensor, u: Tensor) -> Tensor:
        """Take T(u) from `total`, in place."""
        for dim, axis in self.grid._axes.items():
            padded = with_ghosts(u, dim, axis, self.values)
            a = self.diffusion[dim].at(partial(torch.lerp, *_pairs(padded, dim), 0.5))
            rises = padded.diff(dim=dim)
            for end, outwards in ((0, -1), (-1, 1)):
                if (flux := self.fluxes.get((dim, end))) is not None:
                    rise = flux / a.narrow(dim, end, 1)
                    rises.narrow(dim, end, 1).add_(rise, alpha=outwards * axis.spacing)
            (a_before, a_after), (before, after) = _pairs(a, dim), _pairs(rises, dim)
            total.addcmul_(a_after, after, value=axis.spacing**-2)
            total.addcmul_(a_before, before, value=-(axis.spacing**-2))
            if dim in self.velocity:
                b = self.velocity[dim].at(u.clone)
                total.addcmul_(b, before + after, value=-0.5 / axis.spacing)
        return total

    def _on_faces(self, diffusion: Field, dim: int) -> Coefficient:
        faces = self.grid._faces(dim)
        if callable(diffusion):
            return Coefficient(diffusion, faces, "diffusion")
        a = sample(diffusion, self.grid.points, "diffusion")
        if a.stride(dim) == 0 or a.shape[dim] == 1:
            return Coefficient(a.narrow(dim, 0, 1), faces, "diffusion")
        # Two half cells conduct in series, so the harmonic mean is exact at a jump between them.
        ends = (-1, 0) if self.grid._axes[dim].periodic else (0, -1)
        padded = torch.cat([a.narrow(dim, ends[0], 1), a, a.narrow(dim, ends[1], 1)], dim)
        before, after = _pairs(padded, dim)
        mean = (2 / (1 / before + 1 / after)).where(before.minimum(after) > 0, 0)
        return Coefficient(mean, faces, "diffusion")


def with_ghosts(
    u: Tensor, dim: int, axis: Axis, values: Mapping[tuple[int, int], Tensor]
) -> Tensor:
    """`u` with a point past each side of an axis. Dirichlet `values` that are missing are zero."""
    ghosts = []
    for end in (0, -1):
        ghost = u.narrow(dim, -1 - end if axis.periodic else end, 1)
        if axis.sides[end] == DIRICHLET:
            value = values.get((dim, end), u.new_zeros(())).expand_as(ghost)
            ghost = 2 * value - ghost if axis.centred else value
        ghosts.append(ghost)
    return torch.cat([ghosts[0], u, ghosts[1]], dim)


def _velocity(convection: Any, grid: Grid) -> dict[int, Coefficient]:
    if convection is None:
        return {}
    axes = len(grid.shape)
    listed = isinstance(convection, list | tuple) or (
        axes > 1 and getattr(convection, "ndim", 0) > 0
    )
    components = list(convection) if listed else [convection]
    if len(components) != axes:
        raise ValueError(
            f"convection must be a sequence with a component for each of the {axes} axes; "
            f"it has {len(components)}"
        )
    pairs = zip(grid._axes, components, strict=True)
    return {dim: Coefficient(component, grid.points, "convection") for dim, component in pairs}


def _pairs(values: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """The two members of each pair of neighbours."""
    count = values.shape[dim] - 1
    return values.narrow(dim, 0, count), values.narrow(dim, 1, count)
