"""The estimate of one given method, and a guide to its error."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .._kernels import fused
from .._methods import Transformation
from .._methods.arithmetic import along_terms, delta, is_differentiated, widened
from .._methods.elimination import EAlgorithm
from .._methods.epsilon import Epsilon
from .._methods.levin import Levin
from .._methods.tabular import Entrywise, Span, Tabular, mended
from .._state import Layout
from .drift import drift
from .limit import Limit, Terms, in_chunks, pick
from .rounding import with_rounding
from .usable import before_cancellation, skipping_repeats
from .windows import steadiest

MOST_TERMS = 257  # without an order, only the latest so many are used
_FEW, _MANY = 14, 24  # terms
_CHUNK_NUMBERS = 200_000


def apply(method: Transformation, s: Tensor, noise: Tensor | None, layout: Layout) -> Limit:
    """The method's estimate from terms (count, batch, n), flattened over batch and n."""
    order = order_for(method, len(s), layout)
    if isinstance(method, Entrywise):
        return _entrywise(method, widened(s.flatten(1)), noise, layout)
    if isinstance(method, EAlgorithm) and (len(s) > order + 1 or noise is not None):
        terms = with_rounding(widened(s.flatten(1)), noise, layout.eps)
        return steadiest(method, terms, layout, partial(_copy_by_copy, method))
    if noise is not None:
        raise ValueError(f"noise is for the scalar methods and auto, not {type(method).__name__}")
    if isinstance(method, Tabular):
        return Limit(*(part.flatten() for part in _read(method, widened(s), layout)))
    return with_error(_transform(method, s, order, layout), method, s, layout)


def tabulate(method: Transformation, s: Tensor, layout: Layout) -> list[Tensor]:
    """The columns of the method's table, each (rows, batch, n)."""
    order = order_for(method, len(s), layout)
    if isinstance(method, Tabular):
        return mended(method._columns(widened(s), Span(order, 0, layout)))
    columns = [s]
    for k in range(1, order + 1):
        ends = range(method._terms_needed(k, layout), len(s) + 1)
        columns.append(torch.stack([_transform(method, s[:end], k, layout) for end in ends]))
    return columns


def order_for(method: Transformation, count: int, layout: Layout) -> int:
    """The order asked for, or else the highest that could help."""
    allowed = method._highest_order(min(count, MOST_TERMS), layout)
    order = method._fixed_order(layout) or min(allowed, method._most_useful(layout))
    needed = method._terms_needed(max(order, 1), layout)
    if count < needed:
        raise ValueError(
            f"too few terms: {type(method).__name__} of order {max(order, 1)} needs at least "
            f"{needed} terms, not {count}"
        )
    return order


def _span(method: Tabular, count: int, layout: Layout) -> Span:
    """The latest terms that the order needs, and spare ones to give the estimate neighbours."""
    order = order_for(method, count, layout)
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
    return Limit.of(pick(values, order), memory * (moved + pick(noise, order)))


def _entrywise(method: Entrywise, s: Tensor, noise: Tensor | None, layout: Layout) -> Limit:
    def portable(entries: Tensor | slice) -> Limit:
        terms = with_rounding(s, noise, layout.eps, entries)
        return in_chunks(lambda some: sound(terms.at(some)), terms.s, _CHUNK_NUMBERS)

    def sound(terms: Terms) -> Limit:
        fewest = method._terms_needed(method.order or 1, layout)
        estimate = partial(skipping_repeats, read, fewest=method._terms_needed(1, layout))
        return before_cancellation(
            estimate if method._skips_repeats else read, terms, fewest, layout.eps
        )

    def read(terms: Terms) -> Limit:
        # Leaving out repeats may leave too few terms for the order.
        allowed = method._highest_order(len(terms.s), layout)
        fitting = replace(method, order=allowed) if allowed < (method.order or 0) else method

        def choose(entries: Tensor | slice) -> Limit:
            return steadiest(
                fitting, terms.at(entries), layout, lambda *given: list(fitting._columns(*given))
            )

        if noise is not None or not _reads_latest(fitting, len(terms.s), layout):
            return choose(slice(None))
        limit = _read(fitting, terms.s, layout)
        return limit.redone(_may_improve(fitting, limit, len(terms.s), layout), choose)

    if noise is not None or not (_has_kernel(method, s) and _reads_latest(method, len(s), layout)):
        return portable(slice(None))
    limit, irregular = _fused(method, s.contiguous(), layout)
    return limit.redone(irregular | _may_improve(method, limit, len(s), layout), portable)


def _reads_latest(method: Entrywise, count: int, layout: Layout) -> bool:
    """Whether `_read` is worth trying before the choice of a window, which costs far more."""
    if method.order is None:
        return method._knows_its_noise and not (method._starts_from_zero and count > MOST_TERMS)
    return count == method._terms_needed(method.order, layout)


def _may_improve(method: Entrywise, limit: Limit, count: int, layout: Layout) -> Tensor:
    """Few terms need another window only if their estimate is poor, and many unless it is exact."""
    if method.order or count <= _FEW:
        return torch.zeros_like(limit.error, dtype=torch.bool)
    good = layout.eps**0.3 if count <= _MANY else 2**10 * layout.eps
    return ~(limit.error <= good * limit.value.detach().abs())


def _has_kernel(method: Entrywise, s: Tensor) -> bool:
    levin = isinstance(method, Levin) and method.variant != "v" and not method.first_term
    return (levin or isinstance(method, Epsilon)) and fused.is_fused(s) and not is_differentiated(s)


def _fused(method: Entrywise, s: Tensor, layout: Layout) -> tuple[Limit, Tensor]:
    """What `_read` gives, and which sequences may hold repeats or a ruined tail."""
    span = _span(method, len(s), layout)
    value, error, irregular = fused.read_tables(
        s,
        drift(s).memory,
        method._coefficients(s[span.first :], span) if isinstance(method, Levin) else None,
        first=span.first,
        order=span.order,
        stop_early=method.order is None,
        eps=layout.eps,
    )
    return Limit.of(value, error), irregular


def _copy_by_copy(method: Tabular, copies: Tensor, span: Span) -> list[Tensor]:
    """The table of each copy, for a method whose options have the shape of the terms."""
    shape = (span.layout.batch, span.layout.n)
    tables = (method._columns(copy.unflatten(1, shape), span) for copy in copies.unbind(1))
    return [torch.stack(columns, 1).flatten(2) for columns in zip(*tables, strict=True)]


def _transform(method: Transformation, s: Tensor, order: int, layout: Layout) -> Tensor:
    return method._transform(
        s[-method._terms_needed(order, layout) :].transpose(0, 1), order, layout
    )


def with_error(value: Tensor, method: Transformation, s: Tensor, layout: Layout) -> Limit:
    """For a method with no table, the error comes from an estimate with one term fewer."""
    order, s = order_for(method, len(s), layout), s.detach()
    if len(s) > method._terms_needed(order, layout):
        neighbour = _transform(method, s[:-1], order, layout)
    else:  # it is the first term that goes: a projection that lost rank ignores the last ones
        neighbour = _transform(method, s, order - 1, layout) if order > 1 else s[-1]
    change = (value - neighbour).detach().abs() + layout.eps * value.detach().abs()
    error = (drift(s).memory * change).flatten()
    return Limit.of(value.flatten(), error)
