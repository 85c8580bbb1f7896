"""Romberg's rule: Richardson extrapolation of trapezoidal sums."""

import numpy as np
import torch
from torch import Tensor

from .. import Richardson, extrapolate
from .._toolkit import OnFailure, check_count, check_number, check_on_failure, report
from ._inputs import Function, as_points, evaluate, on_axis_0
from ._result import Integral, in_words

_FIRST_CHECK = 5  # on a coarser grid an oscillating integrand too easily looks constant
_GAUSS_POINTS = 16


def romberg(
    f: Function,
    a: complex | Tensor,
    b: complex | Tensor,
    *,
    rtol: float | None = None,
    atol: float = 0.0,
    max_levels: int = 16,
    on_failure: OnFailure = "warn",
) -> Integral:
    """Integrate a smooth function, halving the step until error ≤ atol + rtol · ∫|f|.

    A periodic integrand can look constant on every grid so far. So a result counts as converged
    only when a Gauss rule, whose points lie off the grids, confirms it.

    Parameters
    ----------
    f : callable
        Takes points on axis 0, followed by the shape of the bounds, and returns a value of any
        shape for each.
    a, b : number or Tensor
        The bounds. They broadcast, may be complex, and set the dtype and device of the points.
    rtol : float, optional
        By default 1e-12 in double precision, and 1e-5 in single.
    atol : float
        The error that is accepted whatever the integrand's size.
    max_levels : int
        The most halvings.
    on_failure : {"warn", "raise", "ignore"}
        What to do if they were not enough.

    Returns
    -------
    Integral
        Differentiable in the bounds and in whatever `f` closes over.

    Examples
    --------
    >>> import torch
    >>> import tensorextrap as tx
    >>> round(tx.series.romberg(torch.sin, 0, torch.pi).value.item(), 12)
    2.0
    """
    check_count("max_levels", max_levels, 2)
    check_number("atol", atol)
    check_number("rtol", rtol or 0)
    check_on_failure(on_failure)
    start, stop = as_points(a=a, b=b)
    if not (start.isfinite().all() and stop.isfinite().all()):
        raise ValueError("the bounds must be finite; substitute a variable that makes them so")

    def sample(fractions: np.ndarray) -> Tensor:
        points = start + on_axis_0(start.real.new_tensor(fractions), start) * (stop - start)
        return evaluate(f, points).to(start.device)

    ends = evaluate(f, torch.stack([start, stop])).to(start.device)
    eps = torch.finfo(ends.dtype).eps
    rtol = max(1e-12, 84 * eps) if rtol is None else rtol
    width = (stop - start).reshape(start.shape + (1,) * (ends.ndim - 1 - start.ndim))
    mean, size, evals = ends.mean(0), ends.detach().abs().mean(0), 2
    sums = [width * mean]
    for level in range(1, max_levels + 1):
        values = sample(np.arange(1, 2**level, 2) / 2**level)
        mean, size = (mean + values.mean(0)) / 2, (size + values.detach().abs().mean(0)) / 2
        sums.append(width * mean)
        evals += len(values)
        if level < min(_FIRST_CHECK, max_levels):
            continue
        table = extrapolate(sums, Richardson(level, ratio=2, exponents=(2, 4)), table=True).table
        rules = torch.stack([column[0] for column in table[-3:]])
        scale = size * width.detach().abs()
        # Two steps, since across a kink or a jump one may be small by chance.
        error = rules.detach().diff(dim=0).abs().amax(0) + eps * scale
        finite, tolerance = sums[-1].isfinite(), atol + rtol * scale
        claims = error <= tolerance
        if (claims | ~finite).all() or (level == max_levels and claims.any()):
            nodes, weights = _gauss_rule(max(2**level // (2 * _GAUSS_POINTS), 1))
            values = sample(nodes).detach()
            gauss = width * (on_axis_0(scale.new_tensor(weights), scale) * values).sum(0)
            error = error.maximum((gauss - rules[-1]).detach().abs())
            evals += len(values)
            if ((error <= tolerance) | ~error.isfinite()).all():
                break
    error = error.nan_to_num(torch.inf, torch.inf)
    converged = finite & (error <= tolerance)
    advice = "raise max_levels, or split the interval where f is not smooth"
    message = in_words(error, converged, evals, advice)
    integral = Integral(rules[-1], error, converged, evals, table, message=message)
    report(integral, on_failure)
    return integral


def _gauss_rule(panels: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of a composite Gauss–Legendre rule on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    nodes = (np.arange(panels)[:, None] + (nodes + 1) / 2) / panels
    return nodes.ravel(), np.tile(weights / (2 * panels), panels)
