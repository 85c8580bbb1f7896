"""The rhombus rules: Wynn's ε for scalars and vectors, his ρ, and Brezinski's θ.

Only the even columns of these tables estimate the limit; column 2k is the one of order k.
"""

from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import torch
from torch import Tensor

from .._checks import check_count
from .._state import Layout
from .arithmetic import delta, indices, inner, product, quotient, reciprocal
from .tabular import Entrywise, Interpolating, Span, Tabular, mended


def rhombus(
    s: Tensor, order: int, rule: Callable[[int, Tensor, Tensor], Tensor]
) -> Iterator[Tensor]:
    """The even columns of ε_k⁽ⁿ⁾ = rule(k, ε_{k−2}⁽ⁿ⁺¹⁾, Δε_{k−1}⁽ⁿ⁾), with ε₋₁ = 0 and ε₀ = s."""
    before, column = s.new_zeros(()).expand(len(s) + 1, *s.shape[1:]), s
    for k in range(1, 2 * order + 1):
        before, column = column, rule(k, before[1:-1], delta(column))
        if k % 2 == 0:
            yield column


def shanks(s: Tensor, order: int) -> Iterator[Tensor]:
    return rhombus(s, order, lambda _, before, step: reciprocal(step, plus=before))


@dataclass(frozen=True)
class Epsilon(Entrywise):
    """Shanks' transformation of each entry, computed by Wynn's ε-algorithm.

    Order k is exact for s plus k terms cλⁿ. It suits linear convergence, and alternating, power and
    Fourier series. Its names are "epsilon" and "shanks".

    Parameters
    ----------
    order : int, optional
        Order k takes 2k + 1 terms. By default it is chosen from stored terms, and is 3 in a cycle.
    warmup : int
        The plain steps at the start of each cycle.

    Examples
    --------
    >>> import tensorextrap as tx
    >>> terms = [2 + 0.9**n + (-0.5) ** n for n in range(5)]
    >>> round(tx.extrapolate(terms, tx.Epsilon()).value, 10)
    2.0
    """

    _knows_its_noise: ClassVar[bool] = True

    def _recursion(self, s: Tensor, span: Span) -> Iterator[Tensor]:
        return shanks(s, span.order)


@dataclass(frozen=True)
class IteratedShanks(Entrywise):
    """Shanks' transformation applied `order` times to its own results, entry by entry.

    Parameters
    ----------
    order : int, optional
        Order k takes 2k · rates + 1 terms. It is 1 by default in a cycle.
    warmup : int
        The plain steps at the start of each cycle.
    rates : int
        The order of the Shanks transformation in each pass. With 1 this is `Aitken`.

    Examples
    --------
    >>> from itertools import accumulate
    >>> import tensorextrap as tx
    >>> terms = list(accumulate((-1) ** n / (n + 1) for n in range(13)))
    >>> round(tx.extrapolate(terms, tx.IteratedShanks()).value, 6)
    0.693147
    """

    _: KW_ONLY
    rates: int = 2

    default_order: ClassVar[int] = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("rates", self.rates, 1)

    def _terms_needed(self, order: int, layout: Layout) -> int:
        return 2 * self.rates * order + 1

    def _recursion(self, s: Tensor, span: Span) -> Iterator[Tensor]:
        for _ in range(span.order):
            s = mended([s, *shanks(s, self.rates)])[-1]
            yield s


@dataclass(frozen=True)
class VEA(Tabular):
    """Wynn's vector ε-algorithm: the scalar rule, with conj(z) / ‖z‖² as the inverse of z.

    Parameters
    ----------
    order : int, optional
        Order k takes 2k + 1 terms. By default it is chosen from stored terms, and is 5 in a cycle.
    warmup : int
        The plain steps at the start of each cycle.

    Examples
    --------
    >>> import torch
    >>> import tensorextrap as tx
    >>> rates = torch.tensor([0.5, -0.8], dtype=torch.float64)
    >>> terms = [1 + rates**n for n in range(5)]
    >>> tx.extrapolate(terms, tx.VEA()).value.round(decimals=9).tolist()
    [1.0, 1.0]
    """

    def _recursion(self, s: Tensor, span: Span) -> Iterator[Tensor]:
        def rule(_: int, before: Tensor, step: Tensor) -> Tensor:
            return quotient(step.conj(), inner(step, step, span.layout.shards), plus=before)

        return rhombus(s, span.order, rule)


@dataclass(frozen=True)
class Rho(Interpolating):
    """Wynn's ρ-algorithm, for remainders in whole powers of 1 / n, entry by entry.

    Order k gives the value at infinity of the rational function of degree k through the terms.

    Parameters
    ----------
    order : int, optional
        Order k takes 2k + 1 terms. By default it is chosen from stored terms, and is 3 in a cycle.
    warmup : int
        The plain steps at the start of each cycle.
    nodes : sequence of float, optional
        The point at which each term was taken. They grow without bound: 1, 2, 3, … by default.

    Examples
    --------
    >>> import tensorextrap as tx
    >>> terms = [(2 * n + 1) / (n + 3) for n in range(1, 4)]
    >>> round(tx.extrapolate(terms, tx.Rho()).value, 10)
    2.0
    """

    @property
    def _skips_repeats(self) -> bool:
        return self.nodes is None

    def _recursion(self, s: Tensor, span: Span) -> Iterator[Tensor]:
        x = indices(1, len(s), s) if self.nodes is None else self._given_nodes(s, span)

        def rule(k: int, before: Tensor, step: Tensor) -> Tensor:
            return quotient(x[k:] - x[:-k], step, plus=before)

        return rhombus(s, span.order, rule)


@dataclass(frozen=True)
class Theta(Entrywise):
    """Brezinski's θ-algorithm, for linear and logarithmic convergence alike, entry by entry.

    Parameters
    ----------
    order : int, optional
        Order k takes 3k + 1 terms. By default it is chosen from stored terms, and is 2 in a cycle.
    warmup : int
        The plain steps at the start of each cycle.

    Examples
    --------
    >>> from itertools import accumulate
    >>> import tensorextrap as tx
    >>> terms = list(accumulate(n**-2 for n in range(1, 14)))
    >>> round(tx.extrapolate(terms, tx.Theta()).value, 6)
    1.644934
    """

    _stride: ClassVar[int] = 3
    default_order: ClassVar[int] = 2
    _spare_terms: ClassVar[int] = 6  # the last few estimates can freeze at a wrong value

    def _recursion(self, s: Tensor, span: Span) -> Iterator[Tensor]:
        even, odd = s, torch.zeros_like(s)
        for _ in range(span.order):
            steps = delta(even)
            odd = reciprocal(steps, plus=odd[1 : len(even)])
            # −D⁽ⁿ⁾ / ΔD⁽ⁿ⁾ with D = 1 / Δθ, in a form that divides only once.
            odd_steps = delta(odd)
            even = even[1:-2] + product(steps[1:-1], quotient(odd_steps[1:], delta(odd_steps)))
            yield even
