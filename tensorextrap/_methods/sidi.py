"""The d-transformation of Levin and Sidi, for series whose terms obey a recurrence of order m.

It is exact when sₙ − s = Σⱼ nʲ⁺¹ Δʲaₙ Pⱼ(1 / n) for j < m, with polynomials Pⱼ of degree below the
order. As in Levin's method, which is the case m = 1, aₙ = sₙ − sₙ₋₁ and n counts s₀ as the first.
"""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from itertools import islice
from typing import ClassVar

import torch
from torch import Tensor

from .._checks import check_count
from .._state import Layout
from .arithmetic import indices
from .elimination import eliminate, multipliers
from .tabular import Entrywise, Span


@dataclass(frozen=True)
class LevinSidi(Entrywise):
    """The d-transformation of Levin and Sidi, for series that oscillate, entry by entry.

    Parameters
    ----------
    order : int, optional
        Order k takes k · m · stride + m + 1 terms. It is 2 by default in a cycle.
    warmup : int
        The plain steps at the start of each cycle.
    m : int
        The order of a linear recurrence that the terms of the series obey. It is 2 for Fourier,
        Legendre and Bessel series, and for terms with a factor log n; 1 gives Levin's u.
    stride : int
        The distance between the sums that are used. For terms such as cos(nx) / n with a small x,
        about 2 / x keeps rounding in check.

    Examples
    --------
    >>> from itertools import accumulate
    >>> from math import sin
    >>> import tensorextrap as tx
    >>> terms = list(accumulate(sin(2 * n) / n for n in range(1, 24)))
    >>> round(tx.extrapolate(terms, tx.LevinSidi()).value, 8)
    0.57079633
    """

    _: KW_ONLY
    m: int = 2
    stride: int = 1

    default_order: ClassVar[int] = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("m", self.m, 1)
        check_count("stride", self.stride, 1)

    @property
    def _skips_repeats(self) -> bool:
        return False  # the recurrence runs through the vanishing terms

    def _most_useful(self, layout: Layout) -> int:
        return max(32 // self.m, 1)  # the work grows with the square, and rounding ends the gain

    def _terms_needed(self, order: int, layout: Layout) -> int:
        return self.stride * self.m * order + self.m + 1

    def _recursion(self, s: Tensor, span: Span) -> Iterator[Tensor]:
        count = len(s) - self.m
        n = indices(span.first + 2, count, s)
        scales = [s.diff(n=j + 1, dim=0)[:count] * n ** (j + 1) for j in range(self.m)]
        g = torch.stack([scale / n**i for i in range(span.order) for scale in scales], 1)
        factors = multipliers(g, g.shape[1], self.stride)
        columns = eliminate(s[1 : count + 1], factors, self.stride)
        return islice(columns, self.m - 1, None, self.m)
