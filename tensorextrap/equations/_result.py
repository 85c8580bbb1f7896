"""What the iterative solvers return."""

from dataclasses import dataclass, field
from typing import Generic

from .. import Outcome
from .._toolkit import Array


@dataclass(frozen=True, eq=False)
class Result(Outcome, Generic[Array]):
    """The result of `solve_pde`, and the base of `LinearResult` and `FredholmResult`.

    Attributes
    ----------
    x
        The solution, or the best point found if the solve failed.
    residual
        The solver's relative residual, computed from `x`, for each problem of a batch.
    converged
        Whether each problem met the tolerance.
    evals : int
        Evaluations of the map that was iterated.
    message : str
        What happened, and what to try if that was not convergence.
    history
        The relative residual of the iteration at each evaluation, (evals, *batch), if asked for.

    Examples
    --------
    >>> import torch
    >>> from tensorextrap.equations import Grid, solve_pde
    >>> result = solve_pde(torch.sinh, 1.0, Grid((8, 8)))
    >>> bool(result.converged), tuple(result.x.shape)
    (True, (8, 8))
    """

    x: Array
    residual: Array
    converged: Array
    evals: int
    message: str
    history: Array | None = field(repr=False)
