"""The limit of a function at a point or at infinity."""

import torch
from torch import Tensor

from .. import extrapolate
from .._toolkit import OnFailure, check_count, check_number, check_on_failure, report
from ._inputs import Function, as_points, evaluate, on_axis_0
from ._result import Approximation, in_words

_FIRST_ROUND = 10  # points on each grid
# The second grid is this far off the first, so that no period fits both. The factor has few bits,
# which keeps x − at exact.
_OFFSET = 47 / 64


def limit(
    f: Function,
    at: complex | Tensor,
    *,
    direction: complex = 1,
    step: float | None = None,
    rtol: float | None = None,
    atol: float = 0.0,
    max_evals: int = 100,
    on_failure: OnFailure = "warn",
) -> Approximation:
    """Find the limit of f(x) at a point, drawing values until error ≤ atol + rtol · |value|.

    The distance to `at` halves from point to point, and `f` is never called at `at` itself. Two
    such grids are extrapolated apart and have to agree. A limit that is zero to rounding converges
    without `atol`.

    Parameters
    ----------
    f : callable
        Takes points on axis 0, followed by the shape of `at`, and returns a value of any shape
        for each.
    at : number or Tensor
        The point, which may be complex or infinite. A tensor is a batch, and sets the dtype and
        device of the points.
    direction : number
        The side from which a finite point is approached: 1 from above, −1 from below, or any
        complex number.
    step : float, optional
        The first distance, by default 3/8 or about |at| / 1000 if that is more. At infinity the
        first point is 1 / step, by default 8.
    rtol : float, optional
        By default the square root of the values' machine epsilon, 1.5e-8 in double precision.
    atol : float
        The error that is accepted whatever the limit.
    max_evals : int
        The most points, at least 20.
    on_failure : {"warn", "raise", "ignore"}
        What to do if some entry does not converge.

    Returns
    -------
    Approximation
        Differentiable in `at` and in whatever `f` closes over.

    Examples
    --------
    >>> import torch
    >>> import tensorextrap as tx
    >>> round(tx.series.limit(lambda x: (1 - x.cos()) / x**2, 0).value.item(), 9)
    0.5
    >>> round(tx.series.limit(lambda n: (1 + 1 / n) ** n, torch.inf).value.item(), 8)
    2.71828183
    """
    check_count("max_evals", max_evals, 2 * _FIRST_ROUND)
    check_number("step", 1 if step is None else step, positive=True)
    check_number("rtol", rtol or 0)
    check_number("atol", atol)
    check_on_failure(on_failure)
    point, side = as_points(at=at, direction=direction)
    if point.isnan().any() or not (side.isfinite() & (side != 0)).all():
        raise ValueError("at must be a number or infinite, and direction finite and not zero")

    def draw(begin: int, end: int) -> Tensor:
        halvings = 0.5 ** torch.arange(begin, end, dtype=point.real.dtype, device=point.device)
        factors = torch.stack([halvings, _OFFSET * halvings], 1).flatten()
        points = _points(point, side.sgn(), step, on_axis_0(factors, point))
        return evaluate(f, points).unflatten(0, (-1, 2))

    values = draw(0, _FIRST_ROUND)
    relative = torch.finfo(values.dtype).eps ** 0.5 if rtol is None else rtol
    value, error = _estimate(values)
    while True:
        size = value.detach().abs()
        rounding = 1000 * torch.finfo(values.dtype).eps * values[:3].detach().abs().amax((0, 1))
        converged = (error - relative * size <= atol) | (size.maximum(error) < rounding)
        count = min(len(values) * 7 // 5, max_evals // 2)
        if count == len(values) or (converged | ~values[-1].isfinite().all(0)).all():
            break
        values = torch.cat([values, draw(len(values), count)])
        new_value, new_error = _estimate(values)
        better = ~converged & (new_error < error)
        value, error = torch.where(better, new_value, value), torch.where(better, new_error, error)

    advice = "the limit may not exist; if it does, raise rtol or try another step"
    message = in_words(error, converged, 2 * len(values), advice)
    found = Approximation(value, error, converged, 2 * len(values), message=message)
    report(found, on_failure)
    return found


def _points(at: Tensor, side: Tensor, step: float | None, factors: Tensor) -> Tensor:
    finite = at.isfinite()
    centre = torch.where(finite, at, 0)
    default = (centre.detach().abs() / 1024).log2().floor().exp2().clamp(min=3 / 8)
    distances = factors * (torch.where(finite, default, 1 / 8) if step is None else step)
    return torch.where(finite, centre + side * distances, at.detach().real.sign() / distances)


def _estimate(values: Tensor) -> tuple[Tensor, Tensor]:
    """The limit and its error from the values (count, 2, …) on both grids."""
    both, given = extrapolate(values), values.detach()
    value = torch.where(both.error[0] <= both.error[1], both.value[0], both.value[1])
    error = (4 * both.error.amin(0)).maximum(both.value.detach().diff(dim=0)[0].abs())
    # Extrapolation finds the antilimit of 1 / x or sin(log x) as surely as a limit.
    distances = (given - value.detach()).abs().amax(1)
    closest = distances.unfold(0, 3, 1).amax(-1).amin(0)
    approaches = closest <= (distances[: len(given) // 2].amax(0) / 16).maximum(10 * error)
    steps = given[-5:].diff(dim=0)
    ratios = steps[1:] / steps[:-1]
    runs_off = ((ratios.abs() > 0.99) & ((ratios / ratios[-1] - 1).abs() < 0.1)).all(0).all(0)
    error = torch.where(approaches & ~runs_off, error, error + distances[-1])
    return value, error.nan_to_num(torch.inf, torch.inf)
