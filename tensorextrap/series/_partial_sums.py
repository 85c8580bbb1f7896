"""The terms of a series, drawn in rounds that each double their number.

Only what the d-transformation needs is kept: a few partial sums in each octave of counts, and the
terms that follow them. So memory does not grow with the terms.
"""

import math
from itertools import pairwise

import torch
from torch import Tensor

from .._toolkit import widened
from ._inputs import Function, evaluate, on_axis_0
from ._remainders import PER_OCTAVE, Samples

FIRST_ROUND = 64
LOOKAHEAD = 3  # the terms kept after each partial sum

_BLOCK = 2**22  # the most numbers to ask of f at once, after the first round


class PartialSums:
    """`total` is the sum of the first `count` terms of each series, in double precision."""

    def __init__(self, f: Function, start: Tensor) -> None:
        self._f, self._start, self.evals, self.count = f, start, 0, 0
        first = self._call(FIRST_ROUND + LOOKAHEAD)
        self.shape, self.dtype, self.eps = (
            first.shape[1:],
            first.dtype,
            torch.finfo(first.dtype).eps,
        )
        self.head = self._pending = self._flat(first)
        self.total = torch.zeros_like(self.head[0])
        self._counts: list[int] = []
        self._pieces: list[Tensor] = []  # the sums between the counts
        self._following: list[Tensor] = []
        self._masses: list[Tensor] = []  # the sums of magnitudes over each octave
        while self.count < FIRST_ROUND:
            self.double()

    def double(self) -> None:
        exponents = (j / PER_OCTAVE for j in range(1, PER_OCTAVE + 1))
        counts = {max(round(self.count * 2**exponent), 1) for exponent in exponents}
        mass = torch.zeros_like(self.total.real)
        for begin, end in pairwise(sorted({self.count, *counts})):
            piece, most = torch.zeros_like(self.total), max(_BLOCK // max(len(mass), 1), 1)
            for done in range(begin, end, most):
                terms = self._take(min(end - done, most), 2 * self.count - done, most)
                piece, mass = piece + terms.sum(0), mass + terms.detach().abs().sum(0)
            self._counts.append(end)
            self._pieces.append(piece)
            self._following.append(self._pending[:LOOKAHEAD].clone())
            self.total = self.total + piece
        self._masses.append(mass)
        self.count = max(counts)

    @property
    def rounding(self) -> Tensor:
        return self.eps * torch.stack(self._masses).sum(0)

    def tail(self, is_last: bool) -> Tensor:
        """The error of `total` itself, if the octaves go on shrinking as they do."""
        before, now = self._masses[-2:]
        ratio = torch.where(now == 0, 0, now / before)
        error = torch.where(ratio < 1, 2 * now * ratio / (1 - ratio), torch.inf) + self.rounding
        # Terms that are all zero so far may have underflowed on their way up.
        return torch.where((self.rounding > 0) | is_last, error, torch.inf)

    def terms_vanish(self) -> Tensor:
        """Whether the terms shrink like a power or faster, and not merely level off."""
        earlier, latest = (1 + (a / b).log2() for a, b in pairwise(self._masses[-3:]))
        least = 0.02 * self.count / (self.count + float(self._start.detach().abs().sum()))
        return (latest > least) & (earlier > 0) & (latest > (0.9 * earlier).clamp(max=1))

    def starts_to_turn(self) -> Tensor:
        """Whether terms of one sign fall ever faster, as at the start of a very slow wave."""
        earlier, latest = -torch.stack(self._masses[-4:]).log2().diff(n=2, dim=0)
        one_sign = torch.stack(self._pieces[-PER_OCTAVE:]).sum(0).abs() > 0.999 * self._masses[-1]
        return one_sign & (latest > earlier.clamp(min=0) + 100 * self.eps)

    def samples(self, entries: Tensor) -> Samples:
        pieces = torch.stack([*self._pieces[1:], torch.zeros_like(self.total)])[:, entries]
        following = torch.stack(self._following)[..., entries]
        return Samples(self._counts, pieces.flip(0).cumsum(0).flip(0), following)

    def _take(self, count: int, in_round: int, most: int) -> Tensor:
        """The next terms. A call of f draws up to `most` of those that the round still needs."""
        if len(self._pending) < count + LOOKAHEAD:
            drawn = self._flat(self._call(min(in_round, most) + LOOKAHEAD - len(self._pending)))
            self._pending = torch.cat([self._pending, drawn])
        terms, self._pending = self._pending[:count], self._pending[count:]
        return terms

    def _call(self, count: int) -> Tensor:
        n = torch.arange(self.evals, self.evals + count, device=self._start.device)
        self.evals += count
        return evaluate(self._f, self._start + on_axis_0(n, self._start))

    def _flat(self, values: Tensor) -> Tensor:
        if values.shape[1:] != self.shape:
            raise ValueError(
                f"f returned terms of shape {tuple(self.shape)}, then {tuple(values.shape[1:])}; "
                "its indices must stay on axis 0, as in n[:, None] ** -p"
            )
        return widened(values).reshape(len(values), math.prod(self.shape))
