"""Levin's transformations, exact when sₙ − s is ωₙ times a polynomial in 1 / (n + 1).

With ωₙ estimated from the series' terms aₙ = sₙ − sₙ₋₁,

    t_k⁽ⁿ⁾ = Δᵏ[(n + 1)ᵏ⁻¹ sₙ / ωₙ] / Δᵏ[(n + 1)ᵏ⁻¹ / ωₙ].

Weniger's replace the power (n + 1)ᵏ⁻¹ by the rising factorial. By default s₀ serves only to give
a₁, since taking it for a₀ makes the result depend on where zero lies.
"""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import torch
from torch import Tensor

from .._checks import check_choice
from .._state import Layout
from .arithmetic import delta, indices, product, quotient
from .tabular import Diagonal, Entrywise, Span


@dataclass(frozen=True)
class Levin(Entrywise):
    """Levin's transformation of each entry, for series with smooth terms, divergent ones too.

    Order k is exact when sₙ − s is ωₙ times a polynomial of degree k − 1 in 1 / (n + 1).

    Parameters
    ----------
    order : int, optional
        Order k takes k + 2 terms. By default it is chosen from stored terms, and is 3 in a cycle.
    warmup : int
        The plain steps at the start of each cycle.
    variant : {"u", "t", "v", "d"}
        The estimate ωₙ of the remainder: (n + 1) aₙ for "u", aₙ for "t", aₙ₊₁ for "d", and
        aₙ aₙ₊₁ / (aₙ − aₙ₊₁) for "v", which takes one more term. Only "u" and "v" sum 1 / nᵖ.
    first_term : bool
        Whether s₀ is also the first term a₀ of the series, as mpmath takes it. That gains one
        order, but adding a constant to the sums then changes more than the limit.

    Examples
    --------
    >>> from itertools import accumulate
    >>> import tensorextrap as tx
    >>> terms = list(accumulate(n**-2 for n in range(1, 13)))
    >>> round(tx.extrapolate(terms, tx.Levin()).value, 8)
    1.64493407
    """

    _: KW_ONLY
    variant: str = "u"
    first_term: bool = False

    _spare_terms: ClassVar[int] = 0
    _knows_its_noise: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("variant", self.variant, ("t", "u", "v", "d"))
        check_choice("first_term", self.first_term, (False, True))

    def _terms_needed(self, order: int, layout: Layout) -> int:
        return order + 2 + (self.variant == "v") - self._starts_from_zero

    def _cycle_order(self, layout: Layout) -> int:
        if self.first_term:
            raise ValueError("first_term belongs to a stored series; use extrapolate, or omit it")
        return super()._cycle_order(layout)

    @property
    def _starts_from_zero(self) -> bool:
        return self.first_term and self.variant != "d"

    def _terms_of_series(self, s: Tensor, span: Span) -> tuple[Tensor, Tensor, Tensor]:
        """The sums sₙ for which aₙ is known, those aₙ, and the n + 1 of the formula."""
        if not self._starts_from_zero:
            # The variant "d" pairs sₙ with aₙ₊₁, which is "t" with the count one behind.
            return s[1:], delta(s), indices(span.first + 1 + (self.variant != "d"), len(s) - 1, s)
        assert span.first == 0
        return s, torch.cat([s[:1], delta(s)]), indices(1, len(s), s)

    def _scales(self, n: Tensor) -> Tensor:
        """aₙ / ωₙ, for all variants but "v"."""
        return n ** (-1 if self.variant == "u" else 0)

    def _weights(self, a: Tensor, n: Tensor) -> Tensor:
        """1 / ωₙ."""
        weights = quotient(self._scales(n), a)
        return delta(weights) if self.variant == "v" else weights

    def _factor(self, n: Tensor, k: int) -> Tensor:
        return n / (n + k) * (1 - 1 / (n + k)) ** (k - 2)

    def _differences(self, u: Tensor, n: Tensor, order: int) -> Iterator[Tensor]:
        """Δᵏ[nᵏ⁻¹ uₙ] / (n + k)ᵏ⁻¹ for k = 1, 2, …, which never overflows."""
        for k in range(1, order + 1):
            u = torch.addcmul(u[1:], self._factor(n[: len(u) - 1], k), u[:-1], value=-1)
            yield u

    def _coefficients(self, s: Tensor, span: Span) -> tuple[Tensor, Tensor]:
        """The differences of each order as the rows of a matrix, and the scales."""
        n = self._terms_of_series(s[:, :0], span)[2]
        identity = torch.eye(len(n) - (self.variant == "v"), dtype=n.dtype, device=n.device)
        rows = [column[0] for column in self._differences(identity, n, span.order)]
        return torch.stack(rows), self._scales(n).flatten()

    def _recursion(self, s: Tensor, span: Span) -> Iterator[Tensor]:
        s, a, n = self._terms_of_series(s, span)
        weights = self._weights(a, n)
        numerators = self._differences(product(weights, s[: len(weights)]), n, span.order)
        return map(quotient, numerators, self._differences(weights, n, span.order))

    def _diagonal(self, s: Tensor, span: Span) -> Diagonal:
        """The estimates that start at the first term, where rounding is amplified least."""
        rows, scales = self._coefficients(s, span)
        last_step, (s, a, n) = delta(s.detach()[-2:]).abs(), self._terms_of_series(s, span)
        eps, given = span.layout.eps, s.detach()
        # Once a sequence has converged, its terms take all the weight. The signs keep those
        # weights from cancelling.
        a = torch.where(a == 0, eps**2 * (-1) ** indices(0, len(a), a) * given, a)
        weights = self._weights(a, n)
        denominators = rows.to(s.dtype) @ weights
        numerators = rows.to(s.dtype) @ product(weights, s[: len(weights)])
        sizes = (scales[:, None] / a.detach() * given).abs()[-len(weights) :]
        roundings = 4 if self.variant == "v" else 2  # a weight of v holds two terms
        noise = (roundings * eps * rows.abs()) @ sizes / denominators.detach().abs()
        values = torch.cat([s[-1:], quotient(numerators, denominators)])
        diagonal = Diagonal.descending(values, torch.cat([eps * given[-1:].abs(), noise]))
        return diagonal._replace(change=torch.cat([last_step, diagonal.change[1:]]))


@dataclass(frozen=True, kw_only=True)
class Weniger(Levin):
    """Weniger's δ transformation of each entry, for series that diverge like n!.

    It is `Levin` with a factorial series for the remainder in place of a polynomial.

    Parameters
    ----------
    order : int, optional
        Order k takes k + 2 terms. By default it is chosen from stored terms, and is 3 in a cycle.
    warmup : int
        The plain steps at the start of each cycle.
    variant : {"d", "u", "t", "v"}
        The estimate of the remainder, as in `Levin`. The δ transformation is "d".
    first_term : bool
        Whether s₀ is also the first term a₀ of the series, as mpmath takes it. That gains one
        order, but adding a constant to the sums then changes more than the limit.

    Examples
    --------
    >>> from itertools import accumulate
    >>> from math import factorial
    >>> import tensorextrap as tx
    >>> terms = list(accumulate((-1) ** n * factorial(n) for n in range(16)))
    >>> round(tx.extrapolate(terms, tx.Weniger()).value, 6)
    0.596347
    """

    variant: str = "d"

    def _factor(self, n: Tensor, k: int) -> Tensor:
        if k == 1:
            return torch.ones_like(n)
        return (n + k - 1) * (n + k - 2) / ((n + 2 * k - 2) * (n + 2 * k - 3))
