"""Aitken's Δ² process, iterated `order` times, for scalars and for vectors."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from .arithmetic import delta, inner, product, quotient
from .tabular import Entrywise, Span, Tabular


@dataclass(frozen=True)
class Aitken(Entrywise):
    """Aitken's Δ² process, applied `order` times to each entry.

    One pass is t = s₂ − (Δs₁)² / Δ²s₀, which is exact for s + cλⁿ.

    Parameters
    ----------
    order : int, optional
        Order k takes 2k + 1 terms. By default it is chosen from stored terms, and is 1 in a cycle.
    warmup : int
        The plain steps at the start of each cycle.

    Examples
    --------
    >>> import tensorextrap as tx
    >>> terms = [2 + 0.9**n for n in range(3)]
    >>> round(tx.extrapolate(terms, tx.Aitken()).value, 10)
    2.0
    """

    default_order: ClassVar[int] = 1
    _spare_terms: ClassVar[int] = 6  # iterating can freeze the last few estimates at a wrong value

    def _recursion(self, s: Tensor, span: Span) -> Iterator[Tensor]:
        for _ in range(span.order):
            steps = delta(s)
            s = s[2:] - product(quotient(steps[1:], delta(steps)), steps[1:])
            yield s


@dataclass(frozen=True)
class VectorAitken(Tabular):
    """Aitken's process for vectors, in the form of Irons and Tuck, applied `order` times.

    One pass is t = s₂ − Δs₁ (Δ²s₀, Δs₁) / (Δ²s₀, Δ²s₀). It removes one rate that all entries share.

    Parameters
    ----------
    order : int, optional
        Order k takes 2k + 1 terms. By default it is chosen from stored terms, and is 1 in a cycle.
    warmup : int
        The plain steps at the start of each cycle.

    Examples
    --------
    >>> import torch
    >>> import tensorextrap as tx
    >>> terms = [1 + 0.5**n * torch.tensor([1.0, -2.0]) for n in range(3)]
    >>> tx.extrapolate(terms, tx.VectorAitken()).value
    tensor([1., 1.])
    """

    default_order: ClassVar[int] = 1

    def _recursion(self, s: Tensor, span: Span) -> Iterator[Tensor]:
        shards = span.layout.shards
        for _ in range(span.order):
            steps = delta(s)
            bends = delta(steps)
            factor = quotient(inner(bends, steps[1:], shards), inner(bends, bends, shards))
            s = s[2:] - product(factor, steps[1:])
            yield s
