"""Henrici's transformation, exact for any affine iteration on N unknowns after N + 2 terms."""

from dataclasses import dataclass

from .._state import Layout
from .polynomial import RRE

_MOST_IN_CYCLES = 100


# For a square Δ²S every test space gives the same result; RRE's survives a singular one.
@dataclass(frozen=True)
class Henrici(RRE):
    """Henrici's transformation t = s₀ − ΔS (Δ²S)⁻¹ Δs₀, with square matrices.

    It is exact for any affine iteration on N unknowns after N + 2 terms.

    Parameters
    ----------
    order : int, optional
        It can only be N, the size of a sample.
    warmup : int
        The plain steps at the start of each cycle.
    algebra : Global, Block or TProduct
        Whether a coefficient is a number, a matrix or a tube.

    Examples
    --------
    >>> import torch
    >>> import tensorextrap as tx
    >>> rates = torch.tensor([0.5, -0.8], dtype=torch.float64)
    >>> terms = [1 + rates**n for n in range(4)]
    >>> tx.extrapolate(terms, tx.Henrici()).value.round(decimals=9).tolist()
    [1.0, 1.0]
    """

    def _fixed_order(self, layout: Layout) -> int:
        if self.order not in (None, layout.total_n):
            raise ValueError(f"Henrici's order is the size of a sample, {layout.total_n}")
        return max(layout.total_n, 1)

    def _cycle_order(self, layout: Layout) -> int:
        if layout.total_n > _MOST_IN_CYCLES:
            raise ValueError(
                f"a cycle of Henrici's method takes a step for each of the {layout.total_n} "
                f"unknowns; above {_MOST_IN_CYCLES}, use 'rre'"
            )
        return super()._cycle_order(layout)
