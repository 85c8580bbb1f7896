"""Continued fractions, and the quotient-difference table of a power series."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._toolkit import Values, binary_unit, product, quotient, widened
from ._inputs import Coefficients, as_argument, as_coefficients

_ROUNDINGS = 16  # a difference within so many roundings of zero is zero


@dataclass(frozen=True, eq=False)
class ContinuedFraction:
    """The continued fraction b₀ + a₁z / (b₁ + a₂z / (b₂ + …)). Call it at z.

    Parameters
    ----------
    a : list, Tensor or ndarray
        a₁, a₂, … along axis 0. Further axes are a batch.
    b : list, Tensor or ndarray
        b₀, b₁, …, one more than there are of `a`.

    Examples
    --------
    >>> import tensorextrap as tx
    >>> root = tx.series.ContinuedFraction([1] * 20, [1] + [2] * 20)
    >>> round(root().item(), 10)
    1.4142135624
    """

    a: Any
    b: Any

    def __post_init__(self) -> None:
        for name in ("a", "b"):
            object.__setattr__(self, name, as_coefficients(getattr(self, name), 1, name)[0])
        if len(self.b) != len(self.a) + 1:
            raise ValueError(
                f"b starts with b₀, so it needs {len(self.a) + 1} entries, not {len(self.b)}"
            )

    def convergents(self, z: Values = 1) -> Tensor:
        """The fraction cut off after each of its terms.

        Parameters
        ----------
        z : number or Tensor
            The argument, which broadcasts with the batch of coefficients.

        Returns
        -------
        Tensor
            C₀, C₁, … on axis 0, ready for `extrapolate`. One at a pole is infinite.

        Examples
        --------
        >>> import tensorextrap as tx
        >>> tx.series.ContinuedFraction([1, 1], [1, 2, 2]).convergents().tolist()
        [1.0, 1.5, 1.4]
        """
        numerators, denominators = self._recur(z)
        return torch.stack(numerators) / torch.stack(denominators)

    def __call__(self, z: Values = 1) -> Tensor:
        """The last convergent at `z`, which broadcasts with the batch of coefficients."""
        numerators, denominators = self._recur(z)
        return numerators[-1] / denominators[-1]

    def _recur(self, z: Values) -> tuple[list[Tensor], list[Tensor]]:
        """Aₖ = bₖAₖ₋₁ + aₖzAₖ₋₂, and the same for B, rescaled so that they never overflow."""
        z = as_argument(z, self.a)
        one = torch.ones_like(self.a[0] * z * self.b[0])
        before, now = torch.stack([one, 0 * one]), torch.stack([self.b[0] * one, one])
        pairs = [now]
        for a, b in zip(self.a, self.b[1:], strict=True):
            before, now = now, (b * one) * now + (a * z * one) * before
            unit = binary_unit(now.detach().abs().amax(0))
            before, now = before / unit, now / unit
            pairs.append(now)
        return [pair[0] for pair in pairs], [pair[1] for pair in pairs]


def continued_fraction(coefficients: Coefficients) -> ContinuedFraction:
    """The fraction c₀ + a₁z / (1 + a₂z / (1 + …)) of the series c₀ + c₁z + …

    Its convergents are the Padé approximants [0/0], [1/0], [1/1], [2/1], … For a rational function
    it ends, and the remaining a are zero. The a are c₁, then −q₁, −e₁, −q₂, … from the top of
    `qd(coefficients[1:])`; they are found by dividing series, which a zero further down in that
    table does not stop.

    Parameters
    ----------
    coefficients : list, Tensor or ndarray
        c₀, c₁, … along axis 0. Further axes are a batch.

    Returns
    -------
    ContinuedFraction
        Differentiable in the coefficients.

    Examples
    --------
    >>> import tensorextrap as tx
    >>> log1p = tx.series.continued_fraction([0] + [-((-1) ** k) / k for k in range(1, 16)])
    >>> round(log1p(3.0).item(), 5)  # log 4, far beyond the radius of the series
    1.38629
    """
    given, eps = as_coefficients(coefficients, 2, "a continued fraction")
    c = widened(given)
    one = torch.cat([torch.ones_like(c[:1]), torch.zeros_like(c[1:])])
    previous, remainder, noise = one, c[1:], torch.zeros_like(c[1:].real)
    ended = torch.zeros_like(c[0], dtype=torch.bool)
    a: list[Tensor] = []
    while len(remainder):
        vanishes = remainder.abs() <= noise
        if not c.is_meta and (vanishes[0] & ~vanishes.all(0) & ~ended).any():
            raise ValueError(
                f"this series has no such fraction, since a{len(a) + 1} would be zero; "
                "write an even or odd series in z², or use pade"
            )
        ended = ended | vanishes[0]
        a.append(torch.where(ended, 0, remainder[0]))
        series = remainder / torch.where(ended, 1, remainder[0])
        previous = previous[: len(series)]
        noise = _ROUNDINGS * eps * (previous.abs() + series.abs()).detach()[1:]
        previous, remainder = series, (previous - series)[1:]
    b = torch.cat([given[:1], torch.ones_like(given[1:])])
    return ContinuedFraction(torch.stack(a).to(given.dtype), b)


def qd(coefficients: Coefficients) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
    """Rutishauser's table for c₀ + c₁z + …: the columns q₁, q₂, … and e₁, e₂, …, down axis 0.

    Column qₖ tends to the reciprocal of the k-th nearest pole. Columns after an e that is all
    zero are zero; an entry that divides by any other zero is NaN or infinite.

    Parameters
    ----------
    coefficients : list, Tensor or ndarray
        c₀, c₁, … along axis 0, of which only the last may be zero. Further axes are a batch.

    Returns
    -------
    q, e : tuple of Tensor
        The columns of the table.

    Examples
    --------
    >>> import tensorextrap as tx
    >>> q, e = tx.series.qd([2**k + 1 for k in range(20)])
    >>> round(q[0][-1].item(), 3), round(q[1][-1].item(), 3)
    (2.0, 1.0)
    """
    given, _ = as_coefficients(coefficients, 2, "the qd table")
    c = widened(given)
    if not c.is_meta and (c[:-1] == 0).any():
        raise ValueError("the qd table divides by the coefficients, but one of them is zero")
    q, e = [quotient(c[1:], c[:-1])], [torch.zeros_like(c)]
    while len(q[-1]) > 1:
        e.append(q[-1].diff(dim=0) + e[-1][1 : len(q[-1])])
        if len(e[-1]) == 1:
            break
        following = product(q[-1][1:-1], quotient(e[-1][1:], e[-1][:-1]))
        q.append(torch.where((e[-1] == 0).all(0), 0, following))
    return tuple(u.to(given.dtype) for u in q), tuple(u.to(given.dtype) for u in e[1:])
