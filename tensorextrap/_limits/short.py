"""The choice for a few terms, whose paths are mostly lead-in and so cannot rank the candidates."""

import torch

from .._methods.arithmetic import delta
from .._state import Layout
from .candidates import paths_by_method
from .drift import drift, is_turning
from .limit import Limit, Terms, pick
from .rounding import with_jitter

MOST_TERMS = 8

_STEADY = 0.4  # the most by which the ratio r of the steps changes, as a part of 1 − r


def choose_from_few(given: Terms, layout: Layout) -> Limit:
    """The candidate whose last step is least, or Aitken's if none has a step of its own."""
    s, count = given.s.detach(), len(given.s)
    groups = paths_by_method(with_jitter(given), 0, layout)[1:]
    methods = torch.cat(
        [torch.full((len(g),), i, device=s.device) for i, g in enumerate(groups, 1)]
    )
    before, now = torch.stack([path[-2:] for group in groups for path in group], 1)
    values, before, now = now[:, 0], before.detach(), now.detach()
    noise = (now[:, 1:] - now[:, :1]).abs().amax(1) + layout.eps * now[:, 0].abs()
    moves = ((now[:, 0] - before[:, 0]).abs() + noise).nan_to_num(torch.inf, torch.inf)
    best = (moves if count > 3 else torch.zeros_like(moves)).argmin(0)
    value, move, choice = pick(values, best), pick(moves, best), methods[best]

    steps = delta(s)
    ratios = steps[1:] / steps[:-1]
    slowness = (1 / (1 - ratios[-1]).abs()).nan_to_num(1).clamp(max=100)
    # Roache's grid convergence index: the correction itself, but no less than second order's.
    correction = (value.detach() - s[-1]).abs().maximum(steps[-1].abs() / 3)
    index = (1.25 if count == 3 else 2) * correction * slowness.clamp(min=1)
    # Where the steps shrink steadily, the estimate's own last step may say more than that.
    steady = (delta(ratios[-3:]).abs() * slowness <= _STEADY).all(0)
    if count > 4:
        steady = steady & ~is_turning(s, count - 1, 1, given.rounding[-1])
    else:  # so few ratios show little, but terms that share no digit are far from their limit
        steady = steady & (steps[-1].abs() < 0.05 * s[-1].abs())
    # Only steps that grow can lead away from an antilimit.
    behind = ((value.detach() - s[-1]) / steps[-1]).real < -1
    steady = steady & ~(behind & (ratios[-1].abs() < 1.02))
    rival = torch.where(methods[:, None] == choice, torch.inf, moves).argmin(0)
    move = move.maximum((pick(now[:, 0], rival) - value.detach()).abs() / 8)
    sharp = index.minimum(3 * move * (1 + slowness)) if count > 3 else index
    moved = drift(s)
    error = torch.where(steady, sharp, index.maximum(0.6 * moved.step * moved.memory))
    return Limit(value, error.maximum(pick(noise, best) / 8), choice)
