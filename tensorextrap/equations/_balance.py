"""The balance of the sources, without which a problem with no Dirichlet side has no solution."""

import torch
from torch import Tensor

from ._opening import anchor
from ._semilinear import Point, Semilinear

_COARSEST = 0.05  # no grid excuses a larger share of the sources


def is_absorbed(point: Point, share: float) -> Tensor:
    """Whether g takes up the sources. If not, u runs off until any step is small beside it."""
    problem, (excess, size) = point.problem, _budget(point)
    assert problem.floating is not None
    size = size + anchor(point) * problem.mean(point.u.abs())
    return problem.floating | (excess.abs() <= share * size)


@torch.no_grad()
def check_balance(problem: Semilinear, u: Tensor, solved: Tensor) -> None:
    """Refuse sources that do not cancel, if g ignores u and the grid's error is no excuse.

    The iteration ignores the mean of the defect, so what is left of it is the excess. Without
    convection that does not depend on `u`; with it, only the `solved` samples show it.
    """
    if problem.floating is None or not problem.floating.any():
        return
    grid, f = problem.grid, problem.f.expand_as(u)
    excess, size = _budget(Point(problem, u))
    share = min((2 / min(grid.shape)) ** 2, _COARSEST) + 100 * torch.finfo(u.dtype).eps
    allowed = share * size
    # The midpoint rule errs by h²/24 times the slope at each side. Four times that is let pass.
    for dim, end in problem.T.fluxes:
        if (n := grid.shape[dim]) > 2:
            rises = f.narrow(dim, end * 3, 3).diff(dim=dim).abs().amin(dim, keepdim=True)
            allowed = allowed + rises.mean(problem.A.axes, True) / (6 * n)
    unbalanced = problem.floating & (excess.abs() > allowed)
    if problem.T.velocity:
        unbalanced &= solved.view_as(unbalanced)
    if unbalanced.any():
        place = unbalanced.flatten().nonzero()[0, 0]
        which = f" in sample {int(place)}" if unbalanced.numel() > 1 else ""
        raise ValueError(
            f"the problem is incompatible{which} and has no solution: with only Neumann and "
            "periodic sides, and a g that does not depend on u, the source and the flux through "
            f"the sides must cancel, but f is too large by {float(excess.flatten()[place]):.6g} on "
            "average; subtract that from f, change flux, or make a side Dirichlet"
        )


def _budget(point: Point) -> tuple[Tensor, Tensor]:
    """The mean of the defect, and the mean size of the sources that should cancel in it."""
    problem, grid = point.problem, point.problem.grid
    size = problem.mean(problem.f.abs() + problem.reaction(point.u).abs())
    for (dim, _), flux in problem.T.fluxes.items():
        size = size + flux.abs().mean(problem.A.axes, True) / (grid.shape[dim] * grid.spacing[dim])
    return problem.mean(point.defect), size
