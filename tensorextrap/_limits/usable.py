"""Which terms of a scalar sequence to use. Two kinds mislead every method.

A series with vanishing terms repeats its partial sums, and no table can divide by such a step.
Difference quotients at shrinking steps approach their limit until cancellation ruins them.
"""

from functools import partial

import torch
from torch import Tensor

from .._methods.arithmetic import delta
from .limit import Estimator, Limit, Terms, indices_of, pick

# In units of a term's rounding error. Convergence fades from large steps to vanishing ones.
_VANISHING, _LARGE = 8, 256
_REBOUND = 16  # times the steps where they had stopped shrinking


def before_cancellation(estimate: Estimator, terms: Terms, fewest: int, eps: float) -> Limit:
    """`estimate(terms)`, but without the tail of each sequence that cancellation has ruined.

    `estimate` takes no fewer than `fewest` terms.
    """
    limit = estimate(terms)
    if len(terms.s) <= max(fewest, 4):
        return limit
    sizes = delta(terms.s.detach()).abs()
    least = sizes[:-2].maximum(sizes[1:-1]).cummin(0).values
    is_large = sizes > _LARGE * terms.rounding[1:]
    stalls = (sizes[2:] >= sizes[1:-1]) | (sizes[2:] == 0)
    stalls = stalls & is_large[1:-1] & (sizes[1:-1] <= eps**0.3 * terms.s.detach()[2:-1].abs())
    suspect = (stalls | is_large[2:] & (sizes[2:] > _REBOUND * least)).any(0)

    def reconsider(entries: Tensor) -> Limit:
        s, rounding = terms.at(entries)
        counts, noise = _sound_part(s.detach(), rounding, eps)
        counts = torch.where(counts < len(s), counts.clamp(min=fewest), 0)
        so_far = Limit(*(part[entries] for part in limit))
        return _by_count(so_far, estimate, Terms(s, rounding.maximum(noise)), counts, fewest)

    return limit.redone(suspect, reconsider)


def _sound_part(s: Tensor, rounding: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    """How many terms come before the ruin, and the noise that is already in them.

    The steps of a ruined sequence shrink to a deep valley, and are erratic from there on. A smooth
    rise from a valley is an asymptotic series or a slow wave.
    """
    steps = delta(s)
    sizes, size = steps.abs(), s[2:-1].abs().cummax(0).values
    recent = sizes[:-2].maximum(sizes[1:-1])
    fallen = (sizes[1:-1] <= 1e-2 * recent.cummax(0).values) | (recent <= eps**0.5 * size)
    deep = fallen & (recent <= eps**0.2 * size) & ((recent > 0) | (s[-1] == 0))
    stalls = (sizes[2:] >= sizes[1:-1]) | (sizes[2:] == 0)
    valley = (deep & stalls).byte().argmax(0)
    level, floor = pick(recent, valley), pick(sizes, valley + 1)
    beyond = torch.arange(len(sizes), device=s.device)[:, None] - valley - 1

    # Three steps in geometric progression have ac / b² = 1. A sequence at zero stays there.
    onward = torch.cat([steps[2:], torch.where(s[-1:] == 0, 0, steps[-1:] * torch.nan)])
    bend = steps[:-1] / steps[1:] * (onward / steps[1:])
    erratic = (bend - 1).abs() > 0.3 * (bend.abs() + 1)
    # Either the steps rebound, and never settle again unless they stop altogether,
    later = torch.where(beyond > 0, sizes, 0)
    rebounds = later > (_REBOUND * level).maximum(_LARGE * rounding[1:])
    last_large = (beyond * (_REBOUND * later >= later.amax(0))).amax(0)
    settling = ((beyond > last_large) & (sizes > 0)).sum(0)
    ruined = (rebounds[1:] & erratic).any(0) & (settling <= 2 * (rebounds.sum(0) > 1))
    # or they have not yet, but a long and steady descent has broken off far above rounding.
    steady = ~(stalls & (beyond[2:] < 1) & (beyond[2:] > -6)).any(0) & (valley >= 5)
    early, late = (pick(sizes, (valley - back).clamp(min=0)) for back in (5, 2))
    steady = steady & (early >= 3 * late)  # a wave nears its zero more slowly than that
    steady = steady & (floor > (level / 50).maximum(_LARGE * rounding[-1]))
    broken = (erratic & (beyond[1:] > 3)).any(0) | (sizes[-3:] == 0).any(0) | (beyond[-1] <= 4)
    stalled = steady & broken & (level <= eps**0.3 * size[-1]) & ~rebounds.any(0)

    # On the way down the noise grows as the steps shrink, and meets them in the valley.
    noise = (floor * (floor / sizes).clamp(max=1) ** 0.75).nan_to_num(0)
    counts = torch.where((deep & stalls).any(0) & (ruined | stalled), valley + 3, len(s))
    return counts, torch.cat([noise, noise[-1:]])


def skipping_repeats(estimate: Estimator, terms: Terms, fewest: int) -> Limit:
    """`estimate(terms)`, with the repeats left out of each sequence that stops abruptly."""
    sizes = delta(terms.s.detach()).abs()
    vanishes = sizes <= _VANISHING * terms.rounding[1:]
    is_large = sizes > _LARGE * terms.rounding[1:]
    abrupt = (vanishes[1:] & is_large[:-1] | vanishes[:-1] & is_large[1:]).any(0)
    kept = torch.cat([vanishes.new_ones(1, sizes.shape[1]), ~vanishes])
    return estimate(terms).redone(
        abrupt, lambda entries: _from_kept(estimate, terms.at(entries), kept[:, entries], fewest)
    )


def _from_kept(estimate: Estimator, terms: Terms, kept: Tensor, fewest: int) -> Limit:
    position = torch.arange(len(kept), device=kept.device)[:, None]
    run = position - (position * kept).cummax(0).values  # the repeats that end at each term
    longest_gap = (run[:-1] * kept[1:]).amax(0)
    finished = run[-1] >= 3 * longest_gap + 2

    last, travelled = terms.s[-1], delta(terms.s.detach()).abs().sum(0)
    limit = Limit.of(last, torch.where(finished, 2 * terms.rounding[-1], travelled))
    order = (~kept).byte().argsort(dim=0, stable=True)
    packed = Terms(*(part.gather(0, order) for part in terms))
    limit = _by_count(limit, estimate, packed, torch.where(finished, 0, kept.sum(0)), fewest)

    # A first repeat at the very end is the limit, unless the terms before it say otherwise.
    arrived = (longest_gap == 0) & ((limit.value - last).abs() <= limit.error)
    return limit.unless(arrived, Limit.of(last, limit.error))


def _by_count(
    limit: Limit, estimate: Estimator, terms: Terms, counts: Tensor, fewest: int
) -> Limit:
    """`limit`, but from the first `counts` terms of each entry that has the `fewest` or more."""
    possible = torch.arange(len(terms.s), device=counts.device)
    present = (counts == possible[:, None]).any(1) & (possible >= fewest)
    for count in indices_of(present).tolist():
        limit = limit.redone(counts == count, partial(_at, estimate, terms.rows(slice(count))))
    return limit


def _at(estimate: Estimator, terms: Terms, entries: Tensor) -> Limit:
    return estimate(terms.at(entries))
