"""The three fixed-point maps of a PDE: Picard's, Jacobi's and red-black SOR."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._toolkit import check_choice
from ._axis import DIRICHLET
from ._semilinear import Semilinear


class Iteration(NamedTuple):
    step: Callable[[Tensor], Tensor]
    slowness: float
    """A bound on how much larger than a step of this map the unshifted Picard correction is."""


def check_iteration(kind: str, omega: float | None) -> None:
    check_choice("iteration", kind, ("picard", "jacobi", "sor"))
    if omega is not None and (kind != "sor" or not 0 < omega < 2):
        raise ValueError(f"omega is for 'sor' and lies between 0 and 2; got {omega} for {kind!r}")


def iteration_of(
    problem: Semilinear, kind: str, omega: float | None, shift: Tensor | None, slowness: float = 1.0
) -> Iteration:
    """The named map with `shift`, which gives Picard's that `slowness`."""
    if kind == "picard":
        return Iteration(functools.partial(problem.picard, shift=shift), slowness)
    grid, lowest = problem.grid, problem.A.lowest
    if not problem.T.is_laplacian or set(grid.sides) != {(DIRICHLET, DIRICHLET)}:
        raise ValueError(
            f"the {kind!r} iteration is for Dirichlet sides with no diffusion= or convection=; "
            "use 'picard'"
        )
    centre, most = (
        2 * sum(h**-2 for h in grid.spacing),
        0.0 if shift is None else float(shift.max()),
    )
    diagonal = centre if shift is None else centre + shift

    def jacobi(u: Tensor) -> Tensor:
        total = problem.source(u, shift)
        for dim, n, h in zip(problem.A.axes, grid.shape, grid.spacing, strict=True):
            total.narrow(dim, 1, n - 1).add_(u.narrow(dim, 0, n - 1), alpha=h**-2)
            total.narrow(dim, 0, n - 1).add_(u.narrow(dim, 1, n - 1), alpha=h**-2)
        return total.div_(diagonal)

    if kind == "jacobi":
        return Iteration(jacobi, (centre + most) / lowest)
    if omega is None:  # Young's optimum for the linear part
        radius = (centre - lowest) / (centre + most)
        omega = 2 / (1 + math.sqrt(1 - radius**2))
    red = _checkerboard(grid.shape, grid.device)
    colours = red, ~red

    def sor(u: Tensor) -> Tensor:
        for colour in colours:
            u = u.lerp(jacobi(u), omega).where(colour, u)
        return u

    return Iteration(sor, ((centre + most) / omega + centre) / lowest)


def _checkerboard(shape: tuple[int, ...], device: torch.device) -> Tensor:
    total = torch.zeros((), dtype=torch.long, device=device)
    for n in shape:
        total = total[..., None] + torch.arange(n, device=device)
    return total % 2 == 0
