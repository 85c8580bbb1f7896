"""The sum of a series whose terms come from a function."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import Weniger, extrapolate
from .._toolkit import (
    OnFailure,
    check_count,
    check_number,
    check_on_failure,
    full_precision,
    report,
)
from ._inputs import Function, as_points
from ._partial_sums import FIRST_ROUND, LOOKAHEAD, PartialSums
from ._remainders import d_estimate, d_transformation
from ._result import Approximation, in_words

# From how many terms on each order of recurrence is tried. The higher ones cost far more.
_TRIED_FROM = {1: FIRST_ROUND, 2: 512, 3: 2048}


class _Sums(NamedTuple):
    value: Tensor
    error: Tensor

    def replaced(self, entries: Tensor, value: Tensor, error: Tensor) -> "_Sums":
        return _Sums(
            self.value.index_copy(0, entries, value), self.error.index_copy(0, entries, error)
        )


def nsum(
    f: Function,
    start: float | Tensor = 0,
    *,
    rtol: float | None = None,
    atol: float = 0.0,
    max_evals: int = 100_000,
    divergent: bool = False,
    on_failure: OnFailure = "warn",
) -> Approximation:
    """Sum f(start) + f(start + 1) + …, drawing terms until error ≤ atol + rtol · |value|.

    The remainder comes from the d-transformation of Levin and Sidi. That covers terms that fall
    like a power or geometrically, alternate, oscillate or hold a logarithm.

    Parameters
    ----------
    f : callable
        Takes indices on axis 0, followed by the shape of `start`, and returns a value of any
        shape for each. Every entry of that value is a series of its own.
    start : number or Tensor
        The first index. The indices are floating point: double precision on the CPU, unless
        `start` is a tensor that sets their dtype and device.
    rtol : float, optional
        By default 1e-10 for terms in double precision, and 1e-4 in single.
    atol : float
        The error that is accepted whatever the sum. A sum of zero needs it.
    max_evals : int
        The most terms, at least 67.
    divergent : bool
        Whether the antilimit of a series whose terms do not tend to zero counts as converged.
    on_failure : {"warn", "raise", "ignore"}
        What to do if some entry does not converge.

    Returns
    -------
    Approximation
        Differentiable in whatever `f` closes over.

    Examples
    --------
    >>> import torch
    >>> import tensorextrap as tx
    >>> p = torch.tensor([1.5, 2.0, 3.0], dtype=torch.float64)
    >>> tx.series.nsum(lambda n: n[:, None] ** -p, 1).value
    tensor([2.6124, 1.6449, 1.2021], dtype=torch.float64)
    """
    check_count("max_evals", max_evals, FIRST_ROUND + LOOKAHEAD)
    check_number("rtol", rtol or 0)
    check_number("atol", atol)
    check_on_failure(on_failure)
    (first,) = as_points(start=start)
    if not first.isfinite().all():
        raise ValueError("start must be finite; sum the two halves of a series one by one")
    series = PartialSums(f, first)
    relative = max(1e-10, 840 * series.eps) if rtol is None else rtol

    def meets(sums: _Sums) -> Tensor:
        return sums.error - relative * sums.value.detach().abs() <= atol

    best = fallback = _Sums(series.total, torch.full_like(series.total.real, torch.inf))
    if divergent:
        best = fallback = _by_weniger(series.head)
    while True:
        # What has not converged starts afresh, since the new terms may have proved it wrong.
        is_last = 2 * series.count + LOOKAHEAD > max_evals
        tail = series.tail(is_last)
        (entries,) = (~meets(best) & series.total.isfinite()).nonzero(as_tuple=True)
        value = torch.where(fallback.error < tail, fallback.value, series.total)
        best = best.replaced(entries, value[entries], fallback.error.minimum(tail)[entries])
        for m, count in _TRIED_FROM.items():
            (entries,) = (~meets(best) & series.total.isfinite()).nonzero(as_tuple=True)
            if len(entries) and (series.count >= count or is_last):
                with full_precision(entries.device):
                    best = _extrapolated(best, series, entries, m, divergent)
        if is_last or (meets(best) | ~series.total.isfinite()).all():
            break
        series.double()

    value, error, converged = (part.reshape(series.shape) for part in (*best, meets(best)))
    advice = "the series may diverge; if not, raise max_evals, or give atol for a sum near zero"
    message = in_words(error, converged, series.evals, advice)
    total = Approximation(
        value.to(series.dtype),
        error.to(series.dtype.to_real()),
        converged,
        series.evals,
        message=message,
    )
    report(total, on_failure)
    return total


def _extrapolated(
    best: _Sums, series: PartialSums, entries: Tensor, m: int, divergent: bool
) -> _Sums:
    """`best`, improved at the `entries` by the d-transformation of order m."""
    with torch.no_grad():
        samples = series.samples(entries)
        remainder, error = d_estimate(samples, m, series.eps)
        error = error + series.rounding[entries]
        if not divergent:  # the transformation is as sure of an antilimit as of a sum
            heads_there = series.terms_vanish()[entries] & samples.approach(remainder, error)
            if m > 1:
                heads_there &= ~series.starts_to_turn()[entries]
            error = torch.where(heads_there, error, error + samples.distances(remainder)[0])
    better = error < best.error[entries]
    entries, remainder, error = entries[better], remainder[better], error[better]
    if series.total.requires_grad:  # a singular system would spoil the gradient even if not chosen
        remainder = d_transformation(series.samples(entries), m)[0]
    return best.replaced(entries, series.total[entries] + remainder, error)


def _by_weniger(terms: Tensor) -> _Sums:
    """A series that diverges like n! has to be summed from its first terms."""
    sums = terms[:24].cumsum(0)
    delta, other = (extrapolate(sums, Weniger(variant=variant)) for variant in "du")
    error = delta.error + (delta.value - other.value).detach().abs()
    return _Sums(delta.value, error.nan_to_num(torch.inf, torch.inf))
