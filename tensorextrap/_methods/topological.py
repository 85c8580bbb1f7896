"""The topological ε-transformations by recursion."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, field
from typing import ClassVar

import torch
from torch import Tensor

from .._algebra import Algebra, Block
from .._state import Layout
from .arithmetic import delta, inner, product, quotient, solved
from .epsilon import shanks
from .polynomial import check_algebra
from .probes import pack_probe
from .tabular import Span, Tabular


@dataclass(frozen=True)
class Topological(Tabular):
    _: KW_ONLY
    y: object = None

    def _fixed_order(self, layout: Layout) -> int | None:
        if self.y is not None:
            pack_probe(self.y, layout)  # a wrong y is reported before any work is done
        return self.order

    def _probe(self, s: Tensor, layout: Layout) -> Tensor:
        return s[1] - s[0] if self.y is None else pack_probe(self.y, layout)


@dataclass(frozen=True)
class RecursiveTEA(Topological):
    """`TEA` computed by Brezinski's topological ε-algorithm, which solves no linear system.

    Parameters
    ----------
    order : int, optional
        Order k takes 2k + 1 terms. By default it is chosen from stored terms, and is 5 in a cycle.
    warmup : int
        The plain steps at the start of each cycle.
    y : state, optional
        The test state, with the structure of a term. By default it is the first difference.

    Examples
    --------
    >>> import torch
    >>> import tensorextrap as tx
    >>> rates = torch.tensor([0.5, -0.8], dtype=torch.float64)
    >>> terms = [1 + rates**n for n in range(5)]
    >>> tx.extrapolate(terms, tx.RecursiveTEA()).value.round(decimals=9).tolist()
    [1.0, 1.0]
    """

    def _recursion(self, s: Tensor, span: Span) -> Iterator[Tensor]:
        # The odd columns are multiples of y, so only their factors are kept.
        y, even = self._probe(s, span.layout), s
        odd = s.new_zeros(len(s) + 1, s.shape[1], 1)
        for _ in range(span.order):
            steps = delta(even)
            moments = inner(y, steps, span.layout.shards)
            odd = quotient(moments.new_ones(()), moments, plus=odd[1 : len(even)])
            even = quotient(steps[:-1], product(delta(odd), moments[:-1]), plus=even[1:-1])
            yield even


@dataclass(frozen=True)
class RecursiveBlockTEA(Topological):
    """The block topological ε-transformation, Bl-TET, computed by recursion.

    For s columns it inverts only s×s matrices. It needs independent columns: where they lose rank
    a lower order stands in, whereas `TEA(algebra=Block())` deflates them and goes on.

    Parameters
    ----------
    order : int, optional
        Order k takes 2k + 1 terms. By default it is chosen from stored terms, and is 5 in a cycle.
    warmup : int
        The plain steps at the start of each cycle.
    y : state, optional
        The test state, with the structure of a term. By default it is the first difference.
    algebra : Global, Block or TProduct
        Whether a coefficient is a number, a matrix or a tube.

    Examples
    --------
    >>> import torch
    >>> import tensorextrap as tx
    >>> A = torch.tensor([[0.5, 0.2], [-0.1, 0.7]], dtype=torch.float64)
    >>> terms = [1 + A.matrix_power(n) for n in range(3)]
    >>> tx.extrapolate(terms, tx.RecursiveBlockTEA()).value.round(decimals=9).tolist()
    [[1.0, 1.0], [1.0, 1.0]]
    """

    _: KW_ONLY
    algebra: Algebra = field(default_factory=Block)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_algebra(self.algebra)

    def _recursion(self, s: Tensor, span: Span) -> Iterator[Tensor]:
        # A block is stored transposed, so the survey's coefficients multiply from the left here.
        layout, algebra = span.layout, self.algebra
        y = algebra._arrange(self._probe(s, layout)[:, None], layout)
        even = algebra._arrange(s.transpose(0, 1), layout)
        identity = torch.eye(even.shape[2], dtype=even.dtype, device=even.device)
        odd = 0 * identity.expand(*even.shape[:2], -1, -1)
        for _ in range(span.order):
            steps = even.diff(dim=1)
            moments = layout.shards.sum(product(steps[..., None, :], y.conj()[:, :, None]).sum(-1))
            inverses = solved(moments, identity.expand_as(moments))
            odd = odd[:, 1 : even.shape[1]] + inverses
            factors = solved(odd.diff(dim=1), inverses[:, :-1])
            even = even[:, 1:-1] + product(factors[..., None], steps[:, :-1, None]).sum(-2)
            yield torch.stack([algebra._restore(block, layout) for block in even.unbind(1)])


@dataclass(frozen=True)
class STEA1(Topological):
    """The first simplified topological ε-algorithm.

    It gives `TEA`, a combination of s₀ … s_k, from the scalar ε-table of (y, sₙ).

    Parameters
    ----------
    order : int, optional
        Order k takes 2k + 1 terms. By default it is chosen from stored terms, and is 5 in a cycle.
    warmup : int
        The plain steps at the start of each cycle.
    y : state, optional
        The test state, with the structure of a term. By default it is the first difference.

    Examples
    --------
    >>> import torch
    >>> import tensorextrap as tx
    >>> rates = torch.tensor([0.5, -0.8], dtype=torch.float64)
    >>> terms = [1 + rates**n for n in range(5)]
    >>> tx.extrapolate(terms, tx.STEA1()).value.round(decimals=9).tolist()
    [1.0, 1.0]
    """

    _shift: ClassVar[int] = 0

    def _recursion(self, s: Tensor, span: Span) -> Iterator[Tensor]:
        # Only differences of z matter, and they are more accurate taken before the sum.
        z = inner(self._probe(s, span.layout), s - s[-1], span.layout.shards)
        for higher in shanks(z, span.order):
            rows = slice(self._shift, self._shift + len(higher))
            s = s[1:-1] + product(quotient(higher - z[1:-1], delta(z)[rows]), delta(s)[rows])
            z = higher
            yield s


@dataclass(frozen=True)
class STEA2(STEA1):
    """The second simplified topological ε-algorithm.

    It applies the coefficients of `STEA1` to the later terms s_k … s_2k.

    Parameters
    ----------
    order : int, optional
        Order k takes 2k + 1 terms. By default it is chosen from stored terms, and is 5 in a cycle.
    warmup : int
        The plain steps at the start of each cycle.
    y : state, optional
        The test state, with the structure of a term. By default it is the first difference.

    Examples
    --------
    >>> import torch
    >>> import tensorextrap as tx
    >>> rates = torch.tensor([0.5, -0.8], dtype=torch.float64)
    >>> terms = [1 + rates**n for n in range(5)]
    >>> tx.extrapolate(terms, tx.STEA2()).value.round(decimals=9).tolist()
    [1.0, 1.0]
    """

    _shift: ClassVar[int] = 1
