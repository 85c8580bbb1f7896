"""Linear systems by accelerated splittings."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch

from .. import Method, Subspace
from .._toolkit import Array, OnFailure, Values, describe, report
from ..operators._splittings import SingularSplittingError, splitting_inverse
from ..operators._system import Matrix, Product, System, require_finite
from ._options import check_options
from ._refinement import Refinement
from ._result import Result

# Each splitting runs until the count of evaluations reaches its number. Jacobi needs no set-up;
# incomplete LU is far stronger, but dear for a large matrix and now and then unstable.
_PLAN = (("jacobi", 500), ("ilu", 1000), ("jacobi", math.inf), ("richardson", math.inf))


@dataclass(frozen=True, eq=False)
class LinearResult(Result[Array]):
    """The `Result` of `solve_linear`.

    Attributes
    ----------
    error
        The last correction relative to `x`: an estimate, usually high, of the relative error.
    splitting : str
        The splitting that was used last, or "preconditioner".

    Examples
    --------
    >>> from tensorextrap.equations import solve_linear
    >>> solve_linear([[0.0, 2.0], [4.0, 0.0]], [2.0, 8.0]).splitting
    'ilu'
    """

    error: Array
    splitting: str


@torch.no_grad()
def solve_linear(
    A: Matrix,
    b: Array,
    *,
    splitting: str = "auto",
    omega: float = 1.0,
    preconditioner: Matrix | None = None,
    x0: Values | None = None,
    method: str | Method = "auto",
    recycle: Subspace | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    max_error: float | None = None,
    max_evals: int = 10_000,
    history: bool = False,
    on_failure: OnFailure = "warn",
) -> LinearResult[Array]:
    """Solve A x = b by an accelerated splitting or preconditioner.

    A column has converged when ‖b − A x‖ ≤ tol·‖b‖, both as it stands and with the rows of `A`
    scaled alike, and its estimated relative error is at most `max_error`.

    Parameters
    ----------
    A : matrix, LinearOperator or callable
        A square matrix from torch, NumPy or scipy, dense or sparse, or a function that applies one.
    b : array
        Of shape (n,) or (n, s). The result holds tensors if `b` is one, and arrays otherwise.
    splitting : str
        A kind from `operators.splitting`. "auto" turns from Jacobi to "ilu" if it must.
    omega : float
        The splitting's relaxation factor.
    preconditioner : matrix, LinearOperator or callable, optional
        In place of a splitting, an approximate inverse of `A`.
    x0 : array, optional
        The start. By default zero.
    method : str or Method
        What accelerates the iteration. A block method solves the columns together.
    recycle : Subspace, optional
        Pass the same space to each solve of a sequence with like matrices and one shape of `b`.
    tol, rtol : float, optional
        Two names for the relative residual to reach: 1e-8 in double precision, 1e-4 in single.
    max_error : float, optional
        By default √tol. With infinity the residual alone decides.
    max_evals : int
        The most evaluations. Each is one product with `A` and one with the approximate inverse.
    history : bool
        Keep the residual of every evaluation.
    on_failure : {"warn", "raise", "ignore"}
        What to do if a column does not converge.

    Returns
    -------
    LinearResult
        The solution `x`, with its `residual` and estimated `error`. No gradients are recorded.

    Examples
    --------
    >>> from tensorextrap.equations import solve_linear
    >>> solve_linear([[4.0, 1.0], [1.0, 3.0]], [6.0, 7.0]).x.round(6).tolist()
    [1.0, 2.0]
    """
    system = System(A, b)
    tol = check_options(tol, rtol, system.b.dtype, max_evals, on_failure)
    max_error = math.sqrt(tol) if max_error is None else max_error
    if not max_error > 0:
        raise ValueError(f"max_error must be positive, not {max_error}")
    if preconditioner is not None and (splitting != "auto" or omega != 1):
        raise ValueError("a preconditioner takes the place of splitting and omega; give only one")
    start = torch.zeros_like(system.b) if x0 is None else system.state(x0, "x0")
    require_finite(start, "x0")

    best = Refinement(
        system,
        start,
        method,
        tol=tol,
        max_error=max_error,
        max_evals=max_evals,
        history=history,
        recycle=recycle,
    )
    for name, inverse, limit in _stages(system, splitting, omega, preconditioner):
        used = name
        if not best.run(inverse, limit):
            break

    def like_b(values: torch.Tensor) -> Any:
        return values.numpy(force=True)[()] if system.numpy else values

    result = LinearResult(
        x=like_b(best.x),
        residual=like_b(best.residual),
        converged=like_b(best.converged),
        evals=best.evals,
        message=describe(best.converged, best.residual, best.evals, _advice(best)),
        history=like_b(torch.cat(best.history or [best.residual[None]])) if history else None,
        error=like_b(best.error),
        splitting=used,
    )
    report(result, on_failure)
    return result


def _stages(
    system: System, splitting: str, omega: float, preconditioner: Any
) -> Iterator[tuple[str, Product, float]]:
    """Each inverse to try, built only when its turn comes, and the evaluations at which it ends."""
    if preconditioner is not None:
        yield "preconditioner", system.product(preconditioner, "the preconditioner"), math.inf
    elif splitting != "auto" or system.matrix is None:
        name = "richardson" if splitting == "auto" else splitting
        yield name, splitting_inverse(system, name, omega), math.inf
    else:
        for name, limit in _PLAN:
            try:
                yield name, splitting_inverse(system, name, omega), limit
            except SingularSplittingError:
                if name == "richardson":
                    raise


def _advice(best: Refinement) -> str:
    if (best.strict_residual <= best.tol).all():
        return (
            f"the residual is small, but the error could not be shown to be below "
            f"{best.max_error:.1g}; the matrix is singular or ill conditioned, or max_evals is too "
            "low (an infinite max_error accepts the residual alone)"
        )
    if best.evals < best.max_evals and best.error.isfinite().all():
        return "rounding errors allow no smaller residual; loosen tol"
    return (
        "the system may have no solution; otherwise raise max_evals, "
        "or try another method, splitting or preconditioner"
    )
