"""The estimate of one given method, and a guide to its error."""

from bisect import bisect_right

import torch
from torch import Tensor

from .._kernels import fused
from .._methods import Transformation
from .._methods.arithmetic import along_terms, delta, is_differentiated, widened
from .._methods.epsilon import Epsilon
from .._methods.levin import Levin
from .._methods.tabular import Entrywise, Span, Tabular, mended
from .._state import Layout
from .drift import drift
from .limit import Limit, in_chunks, pick
from .repeats import skipping_repeats

MOST_TERMS = 257  # without an order, only the latest so many are used
_CHUNK_NUMBERS = 400_000


def highest_order(method: Transformation, count: int, layout: Layout) -> int:
    """The highest order that `count` terms allow; 0 if they allow none."""
    return bisect_right(range(1, count), count, key=lambda k: method._terms_needed(k, layout))


def apply(method: Transformation, s: Tensor, layout: Layout) -> Limit:
    """The method's estimate from terms (count, batch, n), flattened over batch and n."""
    order = _order(method, len(s), layout)
    if not isinstance(method, Tabular):
        return _project(method, s, order, layout)
    if not isinstance(method, Entrywise):
        return Limit(*(part.flatten() for part in _read(method, widened(s), layout)))
    s = widened(s.flatten(1))
    has_kernel = isinstance(method, Epsilon) or (
        isinstance(method, Levin) and method.variant != "v"
    )
    if has_kernel and not is_differentiated(s) and fused.is_fused(s):
        return _fused(method, s.contiguous(), layout)
    return _portable(method, s, layout)


def tabulate(method: Transformation, s: Tensor, layout: Layout) -> list[Tensor]:
    """The columns of the method's table, each (rows, batch, n)."""
    order = _order(method, len(s), layout)
    if isinstance(method, Tabular):
        return mended(method._columns(widened(s), Span(order, 0, layout)))
    columns = [s]
    for k in range(1, order + 1):
        ends = range(method._terms_needed(k, layout), len(s) + 1)
        columns.append(torch.stack([_transform(method, s[:end], k, layout) for end in ends]))
    return columns


def _most_useful(method: Transformation, layout: Layout) -> int:
    """The order asked for, or else the highest that could help."""
    most = min(highest_order(method, MOST_TERMS, layout), method._most_useful(layout))
    return method._fixed_order(layout) or most


def _order(method: Transformation, count: int, layout: Layout) -> int:
    allowed = highest_order(method, count, layout)
    order = method._fixed_order(layout) or min(allowed, _most_useful(method, layout))
    needed = method._terms_needed(max(order, 1), layout)
    if count < needed:
        raise ValueError(
            f"too few terms: {type(method).__name__} of order {max(order, 1)} needs at least "
            f"{needed} terms, not {count}"
        )
    if isinstance(method, Tabular):
        method._check_length(count)
    return order


def _span(method: Tabular, count: int, layout: Layout) -> Span:
    """The latest terms that the order needs, and spare ones to give the estimate neighbours."""
    order = min(_most_useful(method, layout), highest_order(method, count, layout))
    first = count - method._terms_needed(order, layout) - method._spare_terms
    return Span(order, max(first, 0), layout)


def _read(method: Tabular, s: Tensor, layout: Layout) -> Limit:
    """The highest order that is defined or, if none was asked for, that adds more than rounding."""
    span, memory = _span(method, len(s), layout), drift(s.detach()).memory
    values, change, noise = method._diagonal(s[span.first :], span)
    gain = delta(values.detach()).abs()
    # Rounding shifts the steps too, and a slow sequence carries that far ahead.
    useful = values[1:].isfinite() if method._fixed_order(layout) else gain > memory * noise[1:]
    orders = along_terms(torch.arange(1, len(values), device=s.device), gain)
    order = (useful * orders).amax(0)
    moved = pick(change, order)
    moved = torch.where(moved < torch.inf, moved, pick(gain, (order - 1).clamp(min=0)))
    return Limit(pick(values, order), memory * (moved + pick(noise, order)), order * 0)


def _portable(method: Entrywise, s: Tensor, layout: Layout) -> Limit:
    def read(terms: Tensor) -> Limit:
        return _read(method, terms, layout)

    def read_without_repeats(terms: Tensor) -> Limit:
        rounding = layout.eps / 2 * terms.detach().abs()
        return skipping_repeats(read, terms, rounding, method._terms_needed(1, layout))

    estimate = read_without_repeats if method._skips_repeats else read
    return in_chunks(estimate, s, max(_CHUNK_NUMBERS // len(s), 1))


def _fused(method: Entrywise, s: Tensor, layout: Layout) -> Limit:
    span = _span(method, len(s), layout)
    value, error, repeats = fused.read_tables(
        s,
        drift(s).memory,
        method._coefficients(s[span.first :], span) if isinstance(method, Levin) else None,
        first=span.first,
        order=span.order,
        stop_early=method.order is None,
        eps=layout.eps,
    )
    limit = Limit(value, error, torch.zeros_like(repeats, dtype=torch.long))
    return limit.redone(repeats, lambda entries: _portable(method, s[:, entries], layout))


def _transform(method: Transformation, s: Tensor, order: int, layout: Layout) -> Tensor:
    return method._transform(
        s[-method._terms_needed(order, layout) :].transpose(0, 1), order, layout
    )


def _project(method: Transformation, s: Tensor, order: int, layout: Layout) -> Limit:
    """For a method with no table, the error comes from an estimate with one term fewer."""
    value, s = _transform(method, s, order, layout), s.detach()
    if len(s) > method._terms_needed(order, layout):
        neighbour = _transform(method, s[:-1], order, layout)
    else:  # it is the first term that goes: a projection that lost rank ignores the last ones
        neighbour = _transform(method, s, order - 1, layout) if order > 1 else s[-1]
    change = (value - neighbour).detach().abs() + layout.eps * value.detach().abs()
    error = (drift(s).memory * change).flatten()
    return Limit(value.flatten(), error, torch.zeros_like(error, dtype=torch.long))
