"""The choice of method, order and terms for each scalar sequence, and the error of the result.

The candidate with the least error wins. That error is a cautious one, fit for ranking, so it is
scaled down, and then raised to cover the candidates that disagree. The constants are empirical:
`python -m benchmarks coverage` measures what they achieve. c/auto.h is the twin of `_choose`.
"""

from functools import partial

import torch
from torch import Tensor

from .._kernels import fused, sequences
from .._methods.arithmetic import is_differentiated
from .._state import Layout
from .candidates import EPSILON, Candidates, candidates
from .drift import drift, effect_of_kinks, slow_swing
from .limit import Limit, Terms, in_chunks
from .rounding import jitter_pattern, with_jitter, with_rounding
from .short import MOST_TERMS, choose_from_few
from .usable import before_cancellation, skipping_repeats

FEWEST_TERMS = 3

_WINDOW = 32  # the most terms in one table; rounding leaves nothing to gain from more
_HANDICAP = 3  # on the error of a candidate that leaves out the latest terms
_TRUST = 10  # no verdict is taken to be further off than this many times its error


def choose(s: Tensor, noise: Tensor | None, layout: Layout) -> Limit:
    """The best estimate of the limit of each column of `s`."""

    def without_repeats(terms: Terms) -> Limit:
        limit = skipping_repeats(partial(_choose, layout=layout), terms, FEWEST_TERMS)
        least = effect_of_kinks(terms.s.detach()).fmax(terms.rounding.amin(0) / 2)
        return limit._replace(error=limit.error.maximum(least))

    def estimate(entries: slice) -> Limit:
        terms = with_rounding(s, noise, layout.eps, entries)
        return before_cancellation(without_repeats, terms, FEWEST_TERMS, layout.eps)

    return in_chunks(estimate, s, 2**17 if _is_fused(s) else 2**9 * max(len(s), 32) // 2)


def _is_fused(s: Tensor) -> bool:
    return fused.is_fused(s) and not is_differentiated(s)


def _choose(given: Terms, layout: Layout) -> Limit:
    if len(given.s) <= MOST_TERMS:
        return choose_from_few(given, layout)
    if _is_fused(given.s):
        return Limit(*sequences.choose(*given, jitter_pattern(given.s), layout.eps))
    s, terms, count = given.s.detach(), with_jitter(given), len(given.s)
    compete = partial(candidates, swing=slow_swing(s, given.rounding), layout=layout)
    whole, first = drift(s), max(count - _WINDOW, 0)
    latest, early = compete(terms[first:], first)
    judges, challengers = [latest], [early]
    if first:
        # A window shows only a part of a slow drift.
        unseen = (whole.memory / drift(s[first:]).memory).clamp(min=1)
        judges, challengers = [latest.scaled(unseen)], [early.scaled(unseen)]
        # A divergent series is tame at its start, but only one that does diverge has an antilimit.
        challengers += compete(terms[:_WINDOW], 0, believed=EPSILON * (whole.decay < -1))
    # Leaving out terms would make 1, 0, 1, 0, … converge.
    oscillates = (whole.decay < 0.15) & (whole.memory < 3)
    if count >= 12:
        # Terms far apart amplify less noise, and an even stride removes an alternating part.
        stride = 2 * max(count // 40, 1)
        spread, early = compete(terms[(count - 1) % stride :: stride], 0)
        judges.append(spread.unless(oscillates))
        challengers.append(early.unless(oscillates))
    if count >= 64:
        # At n = 1, 2, 4, 8, … powers of n and their products with log n are in ε's kernel.
        doublings = terms[[2**j - 1 for j in range(count.bit_length())]]
        challengers.append(compete(doublings, 0)[0].unless(oscillates))
    return _decide(Candidates.join(judges), Candidates.join(challengers), whole.memory / count)


def _decide(judges: Candidates, challengers: Candidates, slowness: Tensor) -> Limit:
    """Challengers leave out the latest terms. They may sharpen the verdict, not overturn it."""
    verdict = judges.best()
    overturns = ~(challengers.distances(verdict) <= _TRUST * verdict.error)
    field = Candidates.join([judges, challengers.scaled(_HANDICAP).unless(overturns)])
    winner = field.best()
    if is_differentiated(winner.value):
        winner = _with_derivative_of(field.most_general(), winner)
    return winner._replace(error=_likely_error(winner, judges, slowness))


def _likely_error(winner: Limit, judges: Candidates, slowness: Tensor) -> Tensor:
    # On a creeping sequence, the least of many errors is luck unless it gains on the last term's.
    gain = (winner.error / judges.errors[0]).nan_to_num(1).clamp(max=1)
    own = winner.error * (0.25 + 3 * gain.sqrt() * slowness)
    # The best other method counts if it is nearly as good. Noise can freeze ε, which then looks
    # far better than it is.
    rival = judges.unless(judges.methods[:, None] == winner.choice).best()
    reach = torch.where(winner.choice == EPSILON, 900, 8) * winner.error
    weight = (reach / rival.error).nan_to_num(1).clamp(max=1)
    rivalry = 1.5 * weight**2 * (rival.value - winner.value).detach().abs()
    # The rougher a judge is than the winner, the more it must disagree to be heard.
    allowance = 0.15 * judges.errors * (judges.errors / winner.error) ** 0.4
    dissent = (judges.distances(winner) - allowance).nan_to_num(0).amax(0) / 2
    return own.fmax(rivalry).maximum(dissent)


def _with_derivative_of(general: Limit, winner: Limit) -> Limit:
    """A derivative looks at nearby sequences, and the winner may suit this one alone: ρ sums
    Σ n⁻ᵖ at p = 2 but at no p beside it."""
    value = winner.value.detach()
    usable = general.error <= torch.maximum(1e4 * winner.error, 1e-5 * value.abs())
    source = torch.where(usable, general.value, winner.value)
    return winner._replace(value=value + (source - source.detach()))
