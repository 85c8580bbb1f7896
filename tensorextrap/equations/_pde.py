"""−∇·(a ∇u) + b·∇u + g(u) = f on a box, by second-order finite differences."""

from collections.abc import Callable, Sequence
from typing import Literal

import torch
from torch import Tensor

from .. import Anderson, Method, fixed_point
from .._toolkit import OnFailure, describe, report
from ._balance import check_balance, is_absorbed
from ._fields import Field, SideData
from ._grid import Grid
from ._iterations import check_iteration, iteration_of
from ._norms import norm, ratio
from ._opening import Opening, anchor, open_solve
from ._options import check_options
from ._result import Result
from ._semilinear import Point, Semilinear
from ._transport import Terms

_ADVICE = (
    "the equation may have no solution, as past a fold or at a resonance; otherwise give a closer "
    "x0, raise max_evals, loosen tol or use the 'picard' iteration"
)
# The depth must not depend on the grid, or the evaluations would; only memory limits it.
_DEPTH, _MEMORY = 60, 2**30


def pde_map(
    g: Callable[[Tensor], Tensor | float] | None,
    f: Field,
    grid: Grid,
    *,
    boundary: SideData = 0.0,
    flux: SideData = 0.0,
    diffusion: Field = 1.0,
    convection: Sequence[Field] | None = None,
    iteration: Literal["picard", "jacobi", "sor"] = "picard",
    omega: float | None = None,
) -> Callable[[Tensor], Tensor]:
    """The textbook map behind `solve_pde`, for a loop or a stopping rule of your own.

    It has no shift, so it diverges where `g` is steep. On a grid with no Dirichlet side, `g` must
    not depend on u; the map then removes the means of the source and of u.

    Parameters
    ----------
    g, f, grid, boundary, flux, diffusion, convection, iteration, omega
        As for `solve_pde`.

    Returns
    -------
    callable
        The map from u, a tensor (*batch, *grid.shape), to the next u.

    Examples
    --------
    >>> import torch
    >>> import tensorextrap as tx
    >>> step = tx.equations.pde_map(torch.sinh, 1.0, tx.equations.Grid(9), iteration="jacobi")
    >>> bool(tx.fixed_point(step, torch.zeros(9, dtype=torch.float64)).converged)
    True
    """
    check_iteration(iteration, omega)
    problem = Semilinear(g, f, grid, Terms(boundary, flux, diffusion, convection))
    if problem.floating is not None and not problem.floating.all():
        raise ValueError(
            "with no Dirichlet side and a g that depends on u, the map needs a shift; use solve_pde"
        )
    return iteration_of(problem, iteration, omega, None).step


def solve_pde(
    g: Callable[[Tensor], Tensor | float] | None,
    f: Field,
    grid: Grid,
    *,
    boundary: SideData = 0.0,
    flux: SideData = 0.0,
    diffusion: Field = 1.0,
    convection: Sequence[Field] | None = None,
    iteration: Literal["picard", "jacobi", "sor"] = "picard",
    omega: float | None = None,
    x0: Field = 0.0,
    method: str | Method = "auto",
    tol: float | None = None,
    rtol: float | None = None,
    max_evals: int = 1000,
    history: bool = False,
    on_failure: OnFailure = "warn",
) -> Result[Tensor]:
    """Solve −∇·(a ∇u) + b·∇u + g(u) = f at the points of `grid`.

    A *field* below is a number, a tensor of values at the points, or a function of the
    coordinates. Leading axes of any field, or of g(u), make a batch of independent problems.

    Whatever the iteration, converged means ‖A⁻¹ r‖ ≤ tol·‖u‖, where r is the defect of the discrete
    equation and A stands for its diffusion term. That is on the scale of the error on any grid.

    Parameters
    ----------
    g : callable or None
        The reaction. It acts on a tensor (*batch, *grid.shape), entry by entry.
    f : field
        The source.
    grid : Grid
        The box, its points, and which sides are Dirichlet, Neumann or periodic.
    boundary : field or dict
        u on the Dirichlet sides. A dict gives a field for each of "x-", "x+", "y-", …, and zero
        for the sides that it leaves out.
    flux : field or dict
        a ∂u/∂n on the Neumann sides, along the outward normal n, in the same forms.
    diffusion : field
        The positive coefficient a. A function with a parameter named `u` is given the solution
        there, as in `lambda x, y, u: 1 + x * u**2` or `lambda u: u.exp()`.
    convection : sequence of fields, optional
        The velocity b, with a component for each axis. Each may take `u`, as `diffusion` does.
    iteration : {"picard", "jacobi", "sor"}
        The map to accelerate. "picard" uses fast Poisson solves. The others need more steps as the
        grid grows, and are only for −Δ with Dirichlet sides.
    omega : float, optional
        The relaxation factor of "sor". By default the best for the linear part.
    x0 : field
        The start. If u is determined only up to a constant, it keeps the mean of `x0`.
    method : str or Method
        What accelerates the map.
    tol, rtol : float, optional
        Two names for the tolerance above: 1e-8 in double precision and 1e-4 in single.
    max_evals : int
        The most evaluations of the map.
    history : bool
        Keep the residual of every evaluation.
    on_failure : {"warn", "raise", "ignore"}
        What to do if a problem does not converge.

    Returns
    -------
    Result
        Its `x`, (*batch, *grid.shape), is differentiable in whatever the fields and `g` depend on.

    Raises
    ------
    ValueError
        If no side is Dirichlet, `g` does not depend on u, and `f` and `flux` do not cancel.

    Examples
    --------
    A rod that conducts better as it warms, held at 0 on the left and heated from the right:

    >>> from tensorextrap.equations import Grid, solve_pde
    >>> rod = Grid(100, sides=("dirichlet", "neumann"))
    >>> u = solve_pde(None, 0.0, rod, diffusion=lambda u: 1 + u, flux=4.0).x
    >>> exact = (1 + 8 * rod.points[0]).sqrt() - 1
    >>> bool((u - exact).abs().max() < 1e-3)
    True
    """
    check_iteration(iteration, omega)
    problem = Semilinear(g, f, grid, Terms(boundary, flux, diffusion, convection), x0, rough=True)
    tol = check_options(tol, rtol, grid.dtype, max_evals, on_failure)
    opening, axes = open_solve(problem), problem.A.axes
    step, slowness = iteration_of(problem, iteration, omega, opening.shift, opening.slowness)
    plain_picard = iteration == "picard" and opening.shift is None
    known = [opening.point] if plain_picard else []  # saves a Poisson solve
    if method == "auto" and iteration == "picard":
        method = _default(opening, problem.M.damping)

    def evaluate(u: Tensor) -> Tensor:
        return known.pop() if known else step(u)

    solution = fixed_point(
        evaluate,
        problem.start if opening.shift is None else opening.point,
        method,
        rtol=max(0.99 * tol / slowness, 2 * torch.finfo(grid.dtype).eps),
        max_evals=max_evals,
        batch_dims=problem.start.ndim - len(axes),
        history=history,
        on_failure="ignore",
    )
    with torch.no_grad():
        u, size = solution.x, norm(solution.x, axes)
        # A slow map can come to rest in its own rounding errors, so its word is not taken.
        end, correction = Point(problem, u), solution.residual
        if not plain_picard:
            correction = norm(end.picard(anchor(end) if problem.A.singular else None) - u, axes)
        residual = ratio(correction, size)
        # At a resonance u grows until any correction is small beside it, but never shrinks it.
        settled = solution.converged | (correction <= tol**0.5 * norm(opening.point, axes))
        if problem.A.singular:
            settled &= is_absorbed(end, tol**0.5).view_as(settled)
    converged = (residual <= tol) & settled
    check_balance(problem, u, converged)
    result = Result(
        x=u,
        residual=residual,
        converged=converged,
        evals=solution.evals,
        message=describe(converged, residual, solution.evals, _ADVICE),
        history=solution.history * slowness / size.where(size > 0, 1) if history else None,
    )
    report(result, on_failure)
    return result


def _default(opening: Opening, damping: float) -> str | Method:
    """With one solution to find, the caution of "auto" would only cost Poisson solves."""
    if not opening.monotone:
        return "auto"
    depth = min(max(_MEMORY // (2 * opening.point.nbytes), 5), _DEPTH)
    return Anderson(depth, damping=damping)
