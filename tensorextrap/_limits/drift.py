"""How far a sequence may still move, judged by how it has moved so far."""

import math
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from .._methods.arithmetic import along_terms, delta

_SLOWEST = 0.2  # no remainder is taken to decay more slowly than n to the minus this
_COLLAPSE = 0.25
_DEEP = 0.3  # a step this much smaller than both its neighbours has nearly vanished
_KINK = 8  # times the bend of the steps a few terms before and after


class Drift(NamedTuple):
    steps: list[Tensor]
    """The sizes of the last three steps, the latest first."""
    decay: Tensor
    """The q for which the steps shrink like n⁻ᵠ."""
    memory: Tensor
    """How many such steps are still to come: 1 if they alternate, about n if they creep."""

    @property
    def step(self) -> Tensor:
        """The largest of the three, since one or two may be small by chance, unless each is a
        small part of the one before."""
        last, second, third = self.steps
        collapsing = (last < _COLLAPSE * second) & (second < _COLLAPSE * third)
        return torch.where(
            collapsing, last.maximum(second * (second / third)), _largest(self.steps)
        )


def drift(paths: Tensor, end: int | Tensor | None = None) -> Drift:
    """The drift of sequences along axis 0, as seen at their last index or at each of `end`."""
    end = len(paths) - 1 if end is None else end
    middle, steps = end // 2, _steps(paths, end)
    step = _largest(steps)
    decay = (_largest(_steps(paths, middle)) / step).log2().nan_to_num(0)
    length = along_terms(end + 1, paths) if isinstance(end, Tensor) else end + 1
    if_monotone = length / (decay - 1).clamp(min=_SLOWEST)
    # Steps that cancel do not add up, which shows in the ground covered since halfway.
    earlier = (middle, (middle + end) // 2, end - 1)
    covered = _largest([(paths[i] - paths[end]).abs() for i in earlier])
    memory = torch.minimum(if_monotone, 2 * covered / step).nan_to_num(1).clamp(min=1)
    return Drift(steps, decay, memory)


def rebounds(s: Tensor) -> Tensor:
    """Levin's method takes a small step for a small remainder, so a dip in the steps pins it to a
    wrong value. For each term, how far the steps rise again after any dip from there on."""
    steps = delta(s)
    size = steps.abs()
    onward = (steps[1:].sgn() * steps[:-1].sgn().conj()).real > 0
    around = size[:-2].minimum(size[2:])
    # The steps of an asymptotic series dip too, but gently and with alternating signs.
    dips = size[1:-1] < torch.where(onward[1:] | onward[:-1], around, _DEEP * around)
    dips = torch.cat([size[:1] < _DEEP**3 * size[1:2], dips])
    rises = _largest_from(torch.where(dips, _largest_from(size)[1:], 0))
    return torch.cat([rises, rises.new_zeros(2, rises.shape[1])])


def slow_swing(s: Tensor, rounding: Tensor) -> Tensor:
    """The ground that a slow oscillation has lately covered, and zero for other sequences."""
    count, lag = len(s), max(len(s) // 12, 1)
    turning = is_turning(s, count - 1, lag, rounding[-1]) | is_turning(
        s, count - 2, lag, rounding[-1]
    )
    turned = rebounds(s[count // 3 :])[1] > 16 * rounding[-1]
    covered = (s[count // 2 :] - s[-1]).abs().amax(0)
    return torch.where(turning | turned, covered, 0)


def is_turning(s: Tensor, end: int, lag: int, rounding: Tensor) -> Tensor:
    """Whether the steps up to `end` are heading for a zero, as those of a slow wave do.

    Close to it their ratio falls ever faster. Long before, the p for which they shrink like n⁻ᵖ
    grows with all its differences. In a series that merely converges, both level off.
    """
    ends = [max(end - back * lag, 2) for back in (3, 2, 1, 0)]
    ratios = torch.stack([torch.div(*_steps(s, n)[:2]) for n in ends])
    blur = 16 * rounding / _steps(s, end)[1]
    _, fell, falls = -delta(ratios)
    p = ratios.log() / ratios.new_tensor([[math.log(n / (n + 1))] for n in ends])
    first, second, third = (p.diff(n=n, dim=0)[-1] for n in (1, 2, 3))
    close = (falls > blur) & (falls > fell + blur)
    return (ratios[-1] < 1) & (close | (blur * end < third) & (third < second) & (second < first))


def effect_of_kinks(s: Tensor) -> Tensor:
    """How far more kinks like a recent one could move the limit, as in Σ ⌊log₂ n⌋ / n². The
    smooth stretch after a kink would convince any method."""
    bends = s[max(len(s) // 3 - 6, 0) :].diff(n=5, dim=0).abs()
    if len(bends) < 8:
        return torch.zeros_like(s[0].real)
    around = _largest([bends[:-7], bends[1:-6], bends[7:]])
    kink = torch.where(bends[4:-3] > _KINK * around, bends[4:-3], 0).amax(0)
    whole = drift(s)
    return kink.minimum(whole.step) * whole.memory / 5


def _steps(paths: Tensor, end: int | Tensor) -> list[Tensor]:
    later = [end - back for back in range(3)]
    later = [i.clamp(min=1) if isinstance(i, Tensor) else max(i, 1) for i in later]
    return [(paths[i] - paths[i - 1]).abs() for i in later]


def _largest(sizes: list[Tensor]) -> Tensor:
    return reduce(torch.maximum, sizes)


def _largest_from(sizes: Tensor) -> Tensor:
    return sizes.flip(0).cummax(0).values.flip(0)
