"""Polynomial extrapolation with any auxiliary sequences: t = sₙ − G (Lᴴ ΔG)⁻¹ Lᴴ Δsₙ."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._algebra import Algebra, Global
from .._checks import check_choice
from .._kernels.qr import least_squares
from .._state import Layout
from .polynomial import check_algebra, tested
from .probes import pack_probes
from .tabular import Span, Tabular


@dataclass(frozen=True)
class VPE(Tabular):
    """Vector polynomial extrapolation with auxiliary sequences of your own.

    The estimate is t = sₙ + Σ gᵢ(n) aᵢ, and its generalised residual Δsₙ + Σ Δgᵢ(n) aᵢ is made
    orthogonal to the test states. It is exact for sₙ = s + Σ gᵢ(n) cᵢ. With gᵢ(n) = Δsₙ₊ᵢ₋₁ it is
    `RRE`, `MPE` or `MMPE`.

    Parameters
    ----------
    order : int, optional
        How many of the sequences to use, all by default. Any order takes two terms.
    warmup : int
        Must be 0, since this method serves only stored terms.
    g : sequence
        `g[i][n]` is auxiliary sequence i at term n, with the structure of a term.
    y : "rre", "mpe" or states
        The test states: Δgᵢ(n) for "rre", gᵢ(n) for "mpe", or fixed ones stacked on axis 0.
    algebra : Global, Block or TProduct
        Whether a coefficient is a number, a matrix or a tube.

    Examples
    --------
    >>> import torch
    >>> import tensorextrap as tx
    >>> g = torch.tensor([[1.0, 2.0], [0.5, 0.25]], dtype=torch.float64)
    >>> tx.extrapolate(1 + 3 * g, tx.VPE(g=[g])).value.round(decimals=9).tolist()
    [1.0, 1.0]
    """

    _: KW_ONLY
    g: Any
    y: Any = "rre"
    algebra: Algebra = field(default_factory=Global)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_algebra(self.algebra)
        if isinstance(self.y, str):
            check_choice("y", self.y, ("rre", "mpe"))
        if len(self.g) < (self.order or 1):
            raise ValueError(f"g must hold {self.order or 1} or more sequences, not {len(self.g)}")

    def _terms_needed(self, order: int, layout: Layout) -> int:
        return 2

    def _fixed_order(self, layout: Layout) -> int:
        return self.order or len(self.g)

    def _cycle_order(self, layout: Layout) -> int:
        raise ValueError("g belongs to a stored sequence; use VPE with extrapolate")

    def _recursion(self, s: Tensor, span: Span) -> Iterator[Tensor]:
        layout = span.layout
        sequences = [pack_probes(g, layout, "g[i]") for g in self.g[: span.order]]
        if (lengths := {g.shape[1] for g in sequences}) != {span.first + len(s)}:
            raise ValueError(f"expected each g at all {span.first + len(s)} terms, not {lengths}")
        g = torch.stack(sequences, 2)[:, span.first :].to(s)
        for k in range(1, span.order + 1):
            pairs = (slice(n, n + 2) for n in range(len(s) - 1))
            yield torch.stack([self._project(s[n], g[:, n, :k], layout) for n in pairs])

    def _project(self, s: Tensor, g: Tensor, layout: Layout) -> Tensor:
        """From two terms (2, batch, n) and the auxiliary states (batch, 2, k, n) at both."""
        arrange, k = self.algebra._arrange, g.shape[2]
        now, changes = arrange(g[:, 0], layout), arrange(g[:, 1] - g[:, 0], layout)
        if isinstance(self.y, str):
            probes = changes if self.y == "rre" else now
        else:
            probes = arrange(pack_probes(self.y, layout)[:, :k].to(s), layout)
            if probes.shape[1] < k:
                raise ValueError(f"y must stack {k} test states, not {probes.shape[1]}")
        matrix = tested(probes, changes, layout)
        step = tested(probes, arrange((s[1] - s[0])[:, None], layout), layout)
        noise = layout.eps * layout.shards.peak(now).flatten(1)
        correction = least_squares(matrix, step, noise).mT @ now.flatten(1, 2)
        return s[0] - self.algebra._restore(correction, layout)
