"""RRE, MPE, MMPE and TEA, in any algebra: t = s₀ − ΔS (Lᴴ Δ²S)⁻¹ Lᴴ Δs₀.

Each method only says what Lᴴ makes of the differences Δs₀ … Δs_k. Those conditions are a small
matrix, whose differences are Lᴴ Δ²S, so no Gram matrix squares the condition number.
"""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass, field

import torch
from torch import Tensor

from .._algebra import Algebra, Global
from .._kernels.qr import eliminate, least_squares, orthogonalize
from .._state import Layout
from .base import Transformation
from .probes import pack_probe, pack_probes


def check_algebra(algebra: object) -> None:
    if not isinstance(algebra, Algebra):
        raise TypeError(f"algebra must be Global(), Block() or TProduct(): {algebra!r}")


def tested(probes: Tensor, states: Tensor, layout: Layout) -> Tensor:
    """Yᴴ times each arranged state, side by side, with an orthonormal basis Y of the probes."""
    basis, _ = orthogonalize(probes.flatten(1, 2), 0.0, layout.shards)
    return layout.shards.sum(basis.conj() @ states.flatten(1, 2).mT)


@dataclass(frozen=True)
class Projection(Transformation, ABC):
    _: KW_ONLY
    algebra: Algebra = field(default_factory=Global)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_algebra(self.algebra)

    @abstractmethod
    def _conditions(self, steps: Tensor, noise: Tensor, layout: Layout) -> Tensor:
        """Lᴴ [Δs₀ … Δs_k] as (problems, rows, (k + 1) s), from the arranged steps Δs."""

    def _terms_needed(self, order: int, layout: Layout) -> int:
        return order + 2

    def _most_useful(self, layout: Layout) -> int:
        return max(layout.total_n, 1)  # no more steps than that are independent

    def _solve(self, terms: Tensor, order: int, layout: Layout) -> tuple[Tensor, Tensor]:
        """The arranged steps, and the C (problems, k s, s) of t = s₀ − ΔS C."""
        steps = self.algebra._arrange(terms.diff(dim=1), layout)
        s = steps.shape[2]
        noise = (layout.eps * self.algebra._magnitude(terms, layout)).repeat(1, order + 1)
        conditions = self._conditions(steps, noise, layout)
        second_differences = conditions[..., s:] - conditions[..., :-s]
        return steps, least_squares(second_differences, conditions[..., :s], noise[:, s:])

    def _transform(self, terms: Tensor, order: int, layout: Layout) -> Tensor:
        return self._corrected(terms, *self._solve(terms, order, layout), layout)

    def _corrected(self, terms: Tensor, steps: Tensor, c: Tensor, layout: Layout) -> Tensor:
        correction = c.mT @ steps.flatten(1, 2)[:, : c.shape[1]]
        return terms[:, 0] - self.algebra._restore(correction, layout)

    def _combination(self, terms: Tensor, order: int, layout: Layout) -> tuple[Tensor, ...]:
        """The estimate, its residual Σ Δsⱼ γⱼ, and the weights γ (problems, k + 1, s, s)."""
        steps, coefficients = self._solve(terms, order, layout)
        c = coefficients.unflatten(1, (order, -1))
        identity = torch.eye(c.shape[-1], dtype=c.dtype, device=c.device).expand_as(c[:, :1])
        weights = torch.cat([-identity, c, 0 * identity], 1).diff(dim=1)
        residual = weights.flatten(1, 2).mT @ steps[:, : order + 1].flatten(1, 2)
        estimate = self._corrected(terms, steps, coefficients, layout)
        return estimate, self.algebra._restore(residual, layout), weights

    def _workspace(self, layout: Layout) -> int:
        side = (self._cycle_order(layout) + 1) * self.algebra._columns(layout)
        return super()._workspace(layout) + 4 * layout.batch * side**2 * layout.dtype.itemsize


@dataclass(frozen=True)
class RRE(Projection):
    """Reduced rank extrapolation: the combination of the terms with the least residual.

    On a linear map it is GMRES. It is the most robust of the polynomial methods.

    Parameters
    ----------
    order : int, optional
        Order k takes k + 2 terms. By default it is chosen from stored terms, and is 5 in a cycle.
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
    >>> tx.extrapolate(terms, tx.RRE()).value.round(decimals=9).tolist()
    [1.0, 1.0]
    """

    def _conditions(self, steps: Tensor, noise: Tensor, layout: Layout) -> Tensor:
        # One row more than unknowns: least squares in an orthonormal basis of all the steps.
        return orthogonalize(steps.flatten(1, 2), noise, layout.shards)[1]


@dataclass(frozen=True)
class MPE(Projection):
    """Minimal polynomial extrapolation: the residual is orthogonal to the differences.

    On a linear map it is the full orthogonalisation method, FOM.

    Parameters
    ----------
    order : int, optional
        Order k takes k + 2 terms. By default it is chosen from stored terms, and is 5 in a cycle.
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
    >>> tx.extrapolate(terms, tx.MPE()).value.round(decimals=9).tolist()
    [1.0, 1.0]
    """

    def _conditions(self, steps: Tensor, noise: Tensor, layout: Layout) -> Tensor:
        return orthogonalize(steps.flatten(1, 2), noise, layout.shards)[1][:, : -steps.shape[2]]


@dataclass(frozen=True)
class MMPE(Projection):
    """Modified minimal polynomial extrapolation: the residual is orthogonal to fixed states.

    Parameters
    ----------
    order : int, optional
        Order k takes k + 2 terms. By default it is chosen from stored terms, and is 5 in a cycle.
    warmup : int
        The plain steps at the start of each cycle.
    algebra : Global, Block or TProduct
        Whether a coefficient is a number, a matrix or a tube.
    y : states, optional
        `order` test states, stacked on axis 0. By default they are the coordinates that a pivoted
        LU factorisation of the differences picks.

    Examples
    --------
    >>> import torch
    >>> import tensorextrap as tx
    >>> rates = torch.tensor([0.5, -0.8], dtype=torch.float64)
    >>> terms = [1 + rates**n for n in range(4)]
    >>> tx.extrapolate(terms, tx.MMPE()).value.round(decimals=9).tolist()
    [1.0, 1.0]
    """

    _: KW_ONLY
    y: object = None

    def _fixed_order(self, layout: Layout) -> int | None:
        if self.y is None:
            return self.order
        count = pack_probes(self.y, layout).shape[1]
        if self.order not in (None, count):
            raise ValueError(f"y must stack order={self.order} test states, not {count}")
        return count

    def _conditions(self, steps: Tensor, noise: Tensor, layout: Layout) -> Tensor:
        if self.y is None:
            pivots = (steps.shape[1] - 1) * steps.shape[2]
            return eliminate(steps.flatten(1, 2), pivots, noise, layout.shards)
        probes = pack_probes(self.y, layout)[:, : steps.shape[1] - 1]
        return tested(self.algebra._arrange(probes, layout), steps, layout)


@dataclass(frozen=True)
class TEA(Projection):
    """The topological ε-transformation: shifted residuals are orthogonal to one test state.

    On a linear map it is Lanczos' method.

    Parameters
    ----------
    order : int, optional
        Order k takes 2k + 1 terms. By default it is chosen from stored terms, and is 5 in a cycle.
    warmup : int
        The plain steps at the start of each cycle.
    algebra : Global, Block or TProduct
        Whether a coefficient is a number, a matrix or a tube.
    y : state, optional
        The test state, with the structure of a term. By default it is the first difference.

    Examples
    --------
    >>> import torch
    >>> import tensorextrap as tx
    >>> rates = torch.tensor([0.5, -0.8], dtype=torch.float64)
    >>> terms = [1 + rates**n for n in range(5)]
    >>> tx.extrapolate(terms, tx.TEA()).value.round(decimals=9).tolist()
    [1.0, 1.0]
    """

    _: KW_ONLY
    y: object = None

    def _terms_needed(self, order: int, layout: Layout) -> int:
        return 2 * order + 1

    def _most_useful(self, layout: Layout) -> int:
        return Transformation._most_useful(self, layout)

    def _fixed_order(self, layout: Layout) -> int | None:
        if self.y is not None:
            pack_probe(self.y, layout)  # a wrong y is reported before any work is done
        return self.order

    def _conditions(self, steps: Tensor, noise: Tensor, layout: Layout) -> Tensor:
        order, s = steps.shape[1] // 2, steps.shape[2]
        probe = steps[:, :1]
        if self.y is not None:
            probe = self.algebra._arrange(pack_probe(self.y, layout)[:, None], layout)
        moments = tested(probe, steps, layout)
        return torch.cat([moments[..., i * s : (i + order + 1) * s] for i in range(order)], 1)
