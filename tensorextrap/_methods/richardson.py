"""Richardson extrapolation to step zero, exact for s(h) = s + c₁h^p₁ + … + c_k h^p_k."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._checks import check_number
from .arithmetic import indices
from .elimination import eliminate, multipliers
from .tabular import Diagonal, Interpolating, Span, real_numbers


@dataclass(frozen=True, kw_only=True)
class Richardson(Interpolating):
    """Richardson extrapolation to step zero, entry by entry.

    Order k is exact for s(h) = s + c₁h^p₁ + … + c_k h^p_k. With neither `nodes` nor `ratio`, the
    steps halve or go as 1 / (n + 1), whichever fits an entry better.

    Parameters
    ----------
    order : int, optional
        Order k takes k + 1 terms. By default it is chosen from stored terms, and is 3 in a cycle.
    warmup : int
        The plain steps at the start of each cycle.
    nodes : sequence of float, optional
        The step of each term, in any order. Those nearest zero are used, and eight or more terms
        whose scatter shows noise are fitted by least squares.
    ratio : float, optional
        Each step is this many times smaller than the one before.
    exponents : float or sequence of float
        The powers p₁, p₂, … The list is continued by its last gap, so (2, 4) stands for 2, 4, 6, …
        and a single p for p, p + 1, …

    Examples
    --------
    >>> import tensorextrap as tx
    >>> terms = [2 + h**2 + h**4 for h in (1, 0.5, 0.25)]
    >>> round(tx.extrapolate(terms, tx.Richardson(ratio=2, exponents=(2, 4))).value, 10)
    2.0
    """

    ratio: float | None = None
    exponents: Any = (1,)

    _stride: ClassVar[int] = 1
    _spare_terms: ClassVar[int] = 0
    _knows_its_noise: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        p = real_numbers("exponents", self.exponents)
        object.__setattr__(self, "exponents", p)
        if not all(low < high for low, high in zip((0, *p), p, strict=False)):
            raise ValueError(f"exponents must be positive and increase, not {p}")
        if self.nodes and min(self.nodes) < 0 and not all(map(float.is_integer, p)):
            raise ValueError("negative nodes need whole exponents")
        if self.ratio is not None:
            check_number("ratio", self.ratio)
            if self.nodes is not None:
                raise ValueError("give nodes or ratio, not both")
            if self.ratio <= 1:
                raise ValueError(f"ratio is one step over the next, above 1, not {self.ratio}")

    def satisfies_laurent(self, alpha: float = 0.8, beta: float = 1.25) -> bool:
        """Whether no ratio of consecutive steps lies between `alpha` and `beta`.

        This is Laurent's condition. If it holds for some α < 1 < β however many steps are taken,
        the estimates converge whenever the terms do. Steps such as 1 / n fail it in the end, and
        amplify noise without bound.

        Parameters
        ----------
        alpha, beta : float
            The ends of the forbidden interval, with 0 < alpha < 1 < beta.

        Returns
        -------
        bool
            The verdict on the `nodes`, taken in order of size, or on the `ratio`.

        Examples
        --------
        >>> import tensorextrap as tx
        >>> tx.Richardson(nodes=[1 / 2**n for n in range(9)]).satisfies_laurent()
        True
        >>> tx.Richardson(nodes=[1 / n for n in range(1, 9)]).satisfies_laurent()
        False
        """
        if not 0 < alpha < 1 < beta:
            raise ValueError(f"expected 0 < alpha < 1 < beta, not {alpha} and {beta}")
        if self.nodes is None and self.ratio is None:
            raise ValueError("Laurent's condition is one on the steps; give nodes or ratio")
        h = sorted(self.nodes or (self.ratio or 2, 1), key=abs, reverse=True)
        return not any(alpha <= later / earlier <= beta for earlier, later in pairwise(h))

    @property
    def _skips_repeats(self) -> bool:
        return False

    def _powers(self, order: int) -> list[float]:
        p = list(self.exponents)
        gap = p[-1] - p[-2] if len(p) > 1 else 1
        return (p + [p[-1] + gap * i for i in range(1, order)])[:order]

    def _factors(self, s: Tensor, span: Span) -> list[Tensor]:
        p = self._powers(span.order)
        if self.nodes is not None:
            return _at_nodes(self._given_nodes(s, span), p)
        geometric = _at_ratio(self.ratio or 2, p, s)
        if self.ratio is not None:
            return geometric
        harmonic = _at_nodes(1 / indices(span.first + 1, len(s), s), p)
        halves = _misfit(s, geometric) <= _misfit(s, harmonic)
        return [torch.where(halves, *pair) for pair in zip(geometric, harmonic, strict=True)]

    def _recursion(self, s: Tensor, span: Span) -> Iterator[Tensor]:
        return eliminate(s, self._factors(s, span))

    def _diagonal(self, s: Tensor, span: Span) -> Diagonal:
        """The estimates that start at the first term, where rounding is amplified least."""
        factors = self._factors(s, span)
        # The weights of the terms alternate in sign, so errors that do too are the worst.
        rounding = span.layout.eps * s.detach().abs() * (-1) ** indices(0, len(s), s)
        values, noise = (
            torch.stack([u[0], *(column[0] for column in eliminate(u, factors))])
            for u in (s, rounding)
        )
        return Diagonal.descending(values, noise.abs())


def _at_ratio(ratio: float, p: list[float], s: Tensor) -> list[Tensor]:
    return [s.real.new_full((), ratio**-power / (1 - ratio**-power)) for power in p]


def _at_nodes(h: Tensor, p: list[float]) -> list[Tensor]:
    h = h / h.abs().amax()
    if all(power == k * p[0] for k, power in enumerate(p, 1)):  # Neville's scheme in h^p₁
        x = h ** p[0]
        return [x[k:] / (x[:-k] - x[k:]) for k in range(1, len(p) + 1)]
    return list(multipliers(torch.stack([h**power for power in p], 1), len(p)))


def _misfit(s: Tensor, factors: list[Tensor]) -> Tensor:
    """The least by which a column's last two entries differ."""
    columns = [s.detach(), *eliminate(s.detach(), factors)]
    gaps = [(column[-1] - column[-2]).abs() for column in columns if len(column) > 1]
    return torch.stack(gaps).nan_to_num(torch.inf).amin(0)
