"""Methods that eliminate known error terms g₁(n), g₂(n), … one after another.

With one g for all entries, Brezinski's E-algorithm is the vector H-algorithm. Sβ is the
H-algorithm for gᵢ(n) = (yᵢ, Δsₙ).
"""

from collections.abc import Iterable, Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from .._kernels.qr import orthogonalize
from .._leaves import as_tensor
from .._state import Layout
from .arithmetic import binary_unit, delta, inner, product, quotient, solved
from .polynomial import MMPE
from .probes import pack_probes
from .tabular import Span, Tabular


def multipliers(g: Tensor, order: int, lag: int = 1) -> Iterator[Tensor]:
    """The c_k⁽ⁿ⁾ with which `eliminate` removes g_k, for g of shape (count, order, …)."""
    for _ in range(order):
        leading, g = g[:, 0], g[:, 1:]
        c = -quotient(leading[lag:], delta(leading, lag))
        g = g[lag:] + product(c[:, None], delta(g, lag))
        yield c


def eliminate(s: Tensor, factors: Iterable[Tensor], lag: int = 1) -> Iterator[Tensor]:
    """The columns t_k⁽ⁿ⁾ = t_{k−1}⁽ⁿ⁺¹⁾ + c_k⁽ⁿ⁾ Δt_{k−1}⁽ⁿ⁾, on terms `lag` apart."""
    for c in factors:
        s = s[lag:] + product(c, delta(s, lag))
        yield s


def _by_pivoting(s: Tensor, g: Tensor) -> Tensor:
    """The column E_k⁽ⁿ⁾ = sₙ₊ₖ − ΔS (ΔG)⁻¹ gₙ₊ₖ for all k functions in g (count, k, …).

    The recursion eliminates the functions in a fixed order, so it breaks down wherever one entry
    of a lower order does not exist. Pivoting needs only this column's own system to be regular.
    """
    k = g.shape[1]
    g = g.movedim(1, -1)
    differences = delta(g).unfold(0, k, 1)
    unit = binary_unit(differences.detach().abs().amax(-1, keepdim=True))
    weights = solved(differences / unit, g[k:, ..., None] / unit)[..., 0]
    return s[k:] - product(weights, delta(s).unfold(0, k, 1)).sum(-1)


@dataclass(frozen=True)
class EAlgorithm(Tabular):
    """Brezinski's E-algorithm, exact for sₙ = s + Σ cᵢ gᵢ(n) with known functions gᵢ.

    With one g for all entries it is the vector H-algorithm. An estimate is found whenever its own
    system is regular, even where the recursion through the lower orders would break down.

    Parameters
    ----------
    order : int, optional
        How many of the functions to use, all by default. Order k takes k + 1 terms.
    warmup : int
        Must be 0, since this method serves only stored terms.
    g : array_like
        `g[i][n]` is function i at term n: a number, or an array with the shape of the batch or of
        a term.

    Examples
    --------
    >>> from math import log
    >>> import tensorextrap as tx
    >>> terms = [2 + log(n) / n for n in (2, 3)]
    >>> method = tx.EAlgorithm(g=[[log(n) / n for n in (2, 3)]])
    >>> round(tx.extrapolate(terms, method).value, 10)
    2.0
    """

    _: KW_ONLY
    g: Any

    _stride: ClassVar[int] = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(shape := self._basis().shape) < 2 or not shape[0]:
            raise ValueError(f"g must have the shape (order, terms, ...), not {tuple(shape)}")
        if self.order is not None and self.order > shape[0]:
            raise ValueError(f"order={self.order} needs as many functions g, not {shape[0]}")

    def _basis(self) -> Tensor:
        if isinstance(self.g, (list, tuple)) and any(isinstance(g, Tensor) for g in self.g):
            return torch.stack([torch.as_tensor(g) for g in self.g])
        return as_tensor(self.g if isinstance(self.g, Tensor) else np.asarray(self.g), "g")

    def _fixed_order(self, layout: Layout) -> int:
        return self.order or len(self.g)

    def _cycle_order(self, layout: Layout) -> int:
        raise ValueError("g belongs to a stored sequence; use EAlgorithm with extrapolate")

    def _check_length(self, count: int) -> None:
        if len(self.g[0]) != count:
            raise ValueError(f"expected each g at all {count} terms, not at {len(self.g[0])}")

    def _recursion(self, s: Tensor, span: Span) -> Iterator[Tensor]:
        g, layout = self._basis(), span.layout
        if g.is_complex() and not s.is_complex():
            raise TypeError("g is complex but the terms are real; make them complex")
        shapes = [(), layout.batch_shape, layout.batch_shape + layout.shape]
        if g.shape[2:] not in shapes:
            raise ValueError(
                f"g[i][n] must be a number, or have the shape of the batch or of a term, "
                f"{tuple(shapes[2])}, not {tuple(g.shape[2:])}"
            )
        g = g.reshape(*g.shape[:2], layout.batch if g.ndim > 2 else 1, -1).to(s)
        g = g[: span.order, span.first : span.first + len(s)].transpose(0, 1)
        return (_by_pivoting(s, g[:, :k]) for k in range(1, span.order + 1))


@dataclass(frozen=True)
class SBeta(Tabular):
    """MMPE computed by Jbilou's Sβ recursion, which solves no linear system.

    Parameters
    ----------
    order : int, optional
        Order k takes k + 2 terms. By default it is chosen from stored terms, and is 5 in a cycle.
    warmup : int
        The plain steps at the start of each cycle.
    y : states, optional
        `order` test states, stacked on axis 0. By default they are Δs₀, Δs₁, …, which gives MPE.

    Examples
    --------
    >>> import torch
    >>> import tensorextrap as tx
    >>> rates = torch.tensor([0.5, -0.8], dtype=torch.float64)
    >>> terms = [1 + rates**n for n in range(4)]
    >>> tx.extrapolate(terms, tx.SBeta()).value.round(decimals=9).tolist()
    [1.0, 1.0]
    """

    _: KW_ONLY
    y: object = None

    def _terms_needed(self, order: int, layout: Layout) -> int:
        return order + 2

    def _most_useful(self, layout: Layout) -> int:
        return MMPE()._most_useful(layout)

    def _fixed_order(self, layout: Layout) -> int | None:
        return MMPE(self.order, y=self.y)._fixed_order(layout)

    def _recursion(self, s: Tensor, span: Span) -> Iterator[Tensor]:
        # The auxiliary vectors β enter only through (yᵢ, β), so only those numbers are kept.
        steps, layout = delta(s), span.layout
        if self.y is None:
            noise = 4 * layout.eps  # the terms were scaled to below 4
            y, _ = orthogonalize(steps[: span.order].transpose(0, 1), noise, layout.shards)
        else:
            y = pack_probes(self.y, layout)
        g = torch.stack([inner(y[:, i], steps, layout.shards) for i in range(span.order)], 1)
        return eliminate(s[:-1], multipliers(g, span.order))
