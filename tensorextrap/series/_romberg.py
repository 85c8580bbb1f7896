"""Romberg's rule: Richardson extrapolation of trapezoidal sums."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._checks import check_count, check_number
from .._extrapolate import extrapolate
from .._leaves import as_tensor
from .._methods.arithmetic import along_terms, widened
from .._methods.richardson import Richardson
from .._outcome import ConvergenceWarning

_FIRST_CHECK = 5  # on a coarser grid an oscillating integrand too easily looks constant


@dataclass(frozen=True, eq=False)
class Integral:
    """The outcome of `romberg`, with the shape of one value of the integrand."""

    value: Tensor
    error: Tensor
    converged: Tensor
    evals: int
    """The points at which the integrand was evaluated."""
    table: Any = field(repr=False)
    """`table[k][n]` is the rule of order 2k + 2 on 2ⁿ panels."""


def romberg(
    f: Callable[[Tensor], Any],
    a: Any,
    b: Any,
    *,
    rtol: float | None = None,
    atol: float = 0.0,
    max_levels: int = 16,
) -> Integral:
    """The integral of `f` from `a` to `b`, halving the step until error ≤ atol + rtol · ∫|f|.

    Args:
        f: Takes points on axis 0, followed by the shape of the bounds, and returns a value of any
            shape for each.
        a: The lower bound. The bounds broadcast, and set the dtype and device of the points.
        b: The upper bound.
        rtol: By default 1e-12 in double precision, and 1e-5 in single.
        atol: The error that is accepted whatever the integrand's size.
        max_levels: The most halvings. A `ConvergenceWarning` says if they were not enough.
    """
    check_count("max_levels", max_levels, 2)
    check_number("atol", atol)
    check_number("rtol", rtol or 0)
    a, b = _bounds(a, b)
    ends = _evaluate(f, torch.stack([a, b]))
    if rtol is None:
        rtol = max(1e-12, 84 * torch.finfo(ends.dtype).eps)
    width = (b - a).reshape(a.shape + (1,) * (ends.ndim - 1 - a.ndim))
    mean, size = ends.mean(0), ends.detach().abs().mean(0)
    sums = [width * mean]
    for level in range(1, max_levels + 1):
        odd = torch.arange(1, 2**level, 2, dtype=a.real.dtype, device=a.device)
        values = _evaluate(f, a + along_terms(odd / 2**level, a[None]) * (b - a))
        mean, size = (mean + values.mean(0)) / 2, (size + values.detach().abs().mean(0)) / 2
        sums.append(width * mean)
        if level < min(_FIRST_CHECK, max_levels):
            continue
        table = extrapolate(sums, Richardson(level, ratio=2, exponents=(2, 4)), table=True).table
        rules = torch.stack([column[0] for column in table[-3:]])
        scale = size * width.detach().abs()
        # Two steps, since across a kink or a jump one may be small by chance.
        error = rules.detach().diff(dim=0).abs().amax(0) + torch.finfo(mean.dtype).eps * scale
        finite = sums[-1].isfinite()
        converged = finite & (error <= atol + rtol * scale)
        if (converged | ~finite).all():
            break
    if not converged.all():
        advice = "raise max_levels, or split the interval where f is not smooth"
        cause = f"error {error.max():.3g}; {advice}" if finite.all() else "f is not finite"
        message = f"not converged after {2**level + 1} points: {cause}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    error = torch.where(finite, error, torch.inf)
    return Integral(rules[-1], error, converged, 2**level + 1, table)


def _bounds(a: Any, b: Any) -> tuple[Tensor, ...]:
    """The bounds in one shape, on the device and in the precision of any that is a tensor."""
    tensors = [bound for bound in (a, b) if isinstance(bound, Tensor)]
    a, b = as_tensor(a, "a"), as_tensor(b, "b")
    dtype = torch.promote_types(a.dtype, b.dtype)
    if len(tensors) == 1 and tensors[0].is_floating_point():
        dtype = torch.promote_types(
            tensors[0].dtype, torch.cfloat if dtype.is_complex else torch.half
        )
    a, b = (bound.to(tensors[0].device if tensors else "cpu", dtype) for bound in (a, b))
    if not (dtype.is_floating_point or dtype.is_complex):
        a, b = widened(a), widened(b)
    if not (a.isfinite().all() and b.isfinite().all()):
        raise ValueError("the bounds must be finite; substitute a variable that makes them so")
    return torch.broadcast_tensors(a, b)


def _evaluate(f: Callable[[Tensor], Any], points: Tensor) -> Tensor:
    values = as_tensor(f(points), "the value of f").to(points.device)
    if values.ndim == 0:
        values = values.expand(points.shape)
    if values.shape[: points.ndim] != points.shape:
        raise ValueError(
            f"f must return a value for each point: its shape must start with "
            f"{tuple(points.shape)}, not be {tuple(values.shape)}"
        )
    return values if values.is_floating_point() or values.is_complex() else values.to(points.dtype)
