"""The choice of window and order for one named method, so that more terms cannot make it worse.

Later windows and higher orders cut more of the truncation error, but amplify more rounding. The
table is filled for jittered copies of the terms too, which shows how much. Then Lepski's rule
walks along the estimates, and moves on only to one that differs by more than its own noise.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._methods.arithmetic import delta
from .._methods.tabular import Span, Tabular, mended
from .._state import Layout
from .drift import drift
from .limit import Limit, Terms, pick
from .rounding import with_jitter

Columns = Callable[[Tensor, Span], list[Tensor]]

_MOST_TERMS = 64  # in a table whose order is free; rounding leaves nothing to gain from more
_MOST_WINDOWS = 64
_TRUST = 10  # no estimate is taken to be further off than this many times its error


def steadiest(method: Tabular, terms: Terms, layout: Layout, columns: Columns) -> Limit:
    """`columns` fills the method's table for terms (count, copies, entries)."""
    s, count, moved = with_jitter(terms), len(terms.s), drift(terms.s.detach())
    last = Limit.of(terms.s[-1], moved.step * moved.memory + terms.rounding[-1])
    # Terms may be far noisier than their rounding. Those of a divergent series only get worse.
    doubt = torch.where(moved.decay < -3, torch.inf, layout.eps**-0.4)

    def walk(estimates: Tensor) -> Limit:
        return _walk(estimates, last, moved.memory, doubt)

    def table(first: int, length: int, order: int) -> list[Tensor]:
        return mended(columns(s[first : first + length], Span(order, first, layout)))

    if order := method._fixed_order(layout):
        *_, lower, column = table(0, count, order)
        if len(column) > 1:
            return walk(column[_spread(len(column))])
        change = (column[0, 0] - lower[-1, 0]).detach().abs()
        return Limit.of(column[0, 0], moved.memory * change + _noise(column)[0])

    length = min(count, max(_MOST_TERMS, method._terms_needed(8, layout)))
    order = min(method._highest_order(length, layout), method._most_useful(layout))
    head = table(0, length, order)
    early = walk(torch.cat([*(column[:1] for column in head[:-1]), head[-1]]))
    late = last
    if not method._starts_from_zero:
        tail = head if length == count else table(count - length, length, order)
        late = walk(torch.stack([column[-1] for column in tail]))
    # The first terms amplify rounding least, unless the sequence has since gone elsewhere.
    elsewhere = ~_agrees(early, late) & ~_agrees(early, last)
    return early.unless(elsewhere | (_TRUST * late.error < early.error), late)


def _spread(count: int) -> list[int]:
    """All the windows, or the first half of so many and then ever fewer up to the last."""
    half = _MOST_WINDOWS // 2
    later = np.geomspace(min(half, count), count, half).round().astype(int) - 1
    return sorted({*range(min(half, count)), *later.tolist()})


def _agrees(limit: Limit, other: Limit) -> Tensor:
    return (limit.value - other.value).detach().abs() <= _TRUST * (limit.error + other.error)


def _noise(estimates: Tensor) -> Tensor:
    return (estimates[:, 1:] - estimates[:, :1]).detach().abs().amax(1)


def _walk(estimates: Tensor, last: Limit, memory: Tensor, doubt: Tensor) -> Limit:
    """Choose among estimates (count, copies, entries) that are ever more refined."""
    values, noise = estimates[:, 0].detach(), _noise(estimates)
    noise = torch.cat([noise[:1], noise[1:].maximum(noise[:-1] / 2)])  # one may be small by chance
    changes = delta(values).abs()
    before = torch.cat([changes[:1], changes])
    after = torch.cat([changes[:-1].maximum(changes[1:]), changes[-1:], changes[-1:]])
    errors = (memory * (before.minimum(after) + noise)).nan_to_num(torch.inf, torch.inf)
    plausible = (values - last.value.detach()).abs() <= _TRUST * last.error
    least = torch.where(plausible, before.maximum(after) + noise, torch.inf).cummin(0).values
    settling = before.maximum(after).maximum(noise) <= 2 * least

    index, value, bar = torch.zeros_like(last.choice), values[0], 2 * noise[0]
    for i in range(1, len(values)):
        distance = (values[i] - value).abs()
        # Where the estimates have stopped settling, a move towards much more noise is in doubt.
        margin = torch.where(settling[i] | (noise[i] <= 2 * bar), 1, doubt)
        significant = distance > margin * noise[i]
        moves = significant | (noise[i] <= bar)
        bar = torch.where(significant & (settling[i] | (margin > 1)), 2 * noise[i], bar)
        index, value = torch.where(moves, i, index), torch.where(moves, values[i], value)
    return Limit.of(pick(estimates[:, 0], index), pick(errors, index))
