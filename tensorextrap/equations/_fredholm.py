"""Fredholm equations of the second kind, by the accelerated Neumann series."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import scipy.special
import torch
from torch import Tensor

from .. import Method
from .._toolkit import OnFailure, Values, check_choice, check_count, describe, report
from ..operators._matrices import as_dense
from ..operators._system import require_finite, working_dtype
from ._linear import solve_linear
from ._options import check_options
from ._result import Result

_MOST_POINTS = 2**15  # the kernel is held as a dense matrix
_ADVICE = (
    "1/lam may be at or near an eigenvalue of the kernel, and the plain series diverges past the "
    "first one; otherwise raise max_evals or try another method"
)


@dataclass(frozen=True, eq=False)
class FredholmResult(Result[Tensor]):
    """The `Result` of `solve_fredholm`.

    Attributes
    ----------
    nodes : Tensor
        The points at which the last axis of `x` holds the solution.

    Examples
    --------
    >>> import torch
    >>> from tensorextrap.equations import solve_fredholm
    >>> solve_fredholm(torch.mul, torch.cos, points=3).nodes.tolist()
    [0.0, 0.5, 1.0]
    """

    nodes: Tensor


@torch.no_grad()
def solve_fredholm(
    kernel: Callable[[Tensor, Tensor], Values],
    f: Values | Callable[[Tensor], Values],
    lam: Values = 1.0,
    *,
    bounds: tuple[float, float] = (0.0, 1.0),
    points: int = 500,
    rule: str = "trapezoid",
    method: str | Method = "auto",
    tol: float | None = None,
    rtol: float | None = None,
    max_evals: int = 1000,
    history: bool = False,
    on_failure: OnFailure = "warn",
    dtype: torch.dtype = torch.float64,
    device: torch.device | str | None = None,
) -> FredholmResult:
    """Solve u(x) = f(x) + lam · ∫ kernel(x, t) u(t) dt at the nodes of a quadrature rule.

    The Neumann series is accelerated, so `lam` may lie past its radius of convergence.
    Convergence means what it does in `solve_linear`; the error of the quadrature is not part of it.

    Parameters
    ----------
    kernel : callable
        Takes two tensors of shape (points, points), x and t, and must be finite at every pair.
    f : callable or array
        A function of the nodes, or its values there, (*batch, points).
    lam : number or array
        Real or complex. Its shape and the leading axes of `f` broadcast to a batch.
    bounds : (float, float)
        The interval of integration.
    points : int
        The number of nodes, at most 32,768, since the kernel is held as a dense matrix.
    rule : {"trapezoid", "gauss"}
        The quadrature. Gauss–Legendre is far more accurate for smooth kernels.
    method : str or Method
        What accelerates the series. "plain" sums it as it stands.
    tol, rtol : float, optional
        Two names for the relative residual to reach: 1e-8 in double precision, 1e-4 in single.
    max_evals : int
        The most products with the kernel.
    history : bool
        Keep the residual of every evaluation.
    on_failure : {"warn", "raise", "ignore"}
        What to do if a problem does not converge.
    dtype : torch.dtype
        Of the nodes: float32 or float64.
    device : torch.device or str, optional
        Where to compute. By default the device of `f` or `lam`.

    Returns
    -------
    FredholmResult
        Its `x`, (*batch, points), holds u at its `nodes`. No gradients are recorded.

    Examples
    --------
    With the kernel x·t and f(x) = x, the solution is 3x / (3 − lam).

    >>> import torch
    >>> from tensorextrap.equations import solve_fredholm
    >>> result = solve_fredholm(torch.mul, lambda x: x, 6.0, points=8, rule="gauss")
    >>> torch.allclose(result.x, -result.nodes)
    True
    """
    check_choice("dtype", dtype, (torch.float32, torch.float64))
    tol = check_options(tol, rtol, dtype, max_evals, on_failure)
    if device is None:
        device = next((t.device for t in (f, lam) if isinstance(t, Tensor)), None)
    nodes, weights = (t.to(device, dtype) for t in _quadrature(rule, points, *bounds))
    values = kernel(*torch.meshgrid(nodes, nodes, indexing="ij"))
    given = {"the kernel": values, "f": f(nodes) if callable(f) else f, "lam": lam}
    matrix, source, factors = (_values(v, name, nodes) for name, v in given.items())
    try:
        matrix = matrix.expand(points, points) * weights
        source, factors, _ = torch.broadcast_tensors(source, factors[..., None], nodes)
    except RuntimeError as error:
        raise ValueError(
            f"expected a kernel of shape ({points}, {points}), f of shape (*batch, {points}) and "
            f"lam of the batch's; got {tuple(matrix.shape)}, {tuple(source.shape)} and "
            f"{tuple(factors.shape)}"
        ) from error

    batch = source.shape[:-1]
    matrix = matrix.to(working_dtype(matrix, source, factors))
    source, factors = (t.reshape(-1, points).mT.to(matrix.dtype) for t in (source, factors))
    linear = solve_linear(
        lambda u: u - factors * (matrix @ u),
        source,
        preconditioner=lambda r: r,  # this splitting's iterates are the Neumann partial sums
        method=method,
        tol=tol,
        max_evals=max_evals,
        history=history,
        on_failure="ignore",
    )
    converged, residual = linear.converged.view(batch), linear.residual.view(batch)
    result = FredholmResult(
        x=linear.x.mT.reshape(*batch, points),
        residual=residual,
        converged=converged,
        evals=linear.evals,
        message=describe(converged, residual, linear.evals, _ADVICE),
        history=None if linear.history is None else linear.history.reshape(-1, *batch),
        nodes=nodes,
    )
    report(result, on_failure)
    return result


def _quadrature(rule: str, points: int, low: float, high: float) -> tuple[Tensor, Tensor]:
    check_choice("rule", rule, ("trapezoid", "gauss"))
    check_count("points", points, 2)
    if points > _MOST_POINTS:
        raise ValueError(f"points must be at most {_MOST_POINTS}, not {points}")
    if not -math.inf < low < high < math.inf:
        raise ValueError(f"bounds must be finite, with low < high, not {(low, high)}")
    if rule == "gauss":
        nodes, weights = map(torch.from_numpy, scipy.special.roots_legendre(points))
        return low + (nodes + 1) * (high - low) / 2, weights * (high - low) / 2
    nodes = torch.linspace(low, high, points, dtype=torch.float64, device="cpu")
    weights = torch.full_like(nodes, (high - low) / (points - 1))
    weights[[0, -1]] /= 2
    return nodes, weights


def _values(values: Any, name: str, nodes: Tensor) -> Tensor:
    """`values` in the precision and on the device of the nodes."""
    values = as_dense(values, name)
    require_finite(values, name)
    return values.to(nodes.device, nodes.dtype.to_complex() if values.is_complex() else nodes.dtype)
