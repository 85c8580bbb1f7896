"""Methods that fill a triangular table: column k holds the estimates t_k⁽ⁿ⁾ of order k."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._state import Layout
from .arithmetic import binary_unit, delta
from .base import Transformation


class Span(NamedTuple):
    """The part of a sequence that a table is made from, and how far the table goes."""

    order: int
    first: int
    """The index of the first term in the whole sequence."""
    layout: Layout


class Diagonal(NamedTuple):
    """One estimate of each order, stacked on axis 0."""

    values: Tensor
    change: Tensor
    """How far each is from its neighbour in the table."""
    noise: Tensor
    """How far the rounding of the terms could have moved each."""

    @classmethod
    def descending(cls, values: Tensor, noise: Tensor) -> "Diagonal":
        """From estimates that each take one more term than the one before."""
        steps = delta(values.detach()).abs()
        return cls(values, torch.cat([steps, steps[-1:]]), noise)


@dataclass(frozen=True)
class Tabular(Transformation, ABC):
    """A subclass gives its recursion in `_recursion`, for terms `s` that lie along axis 0."""

    _stride: ClassVar[int] = 2  # the further terms that each order takes
    _spare_terms: ClassVar[int] = 1  # how far back `_diagonal` looks for neighbours

    @abstractmethod
    def _recursion(self, s: Tensor, span: Span) -> Iterator[Tensor]:
        """The columns of orders 1 to `span.order`."""

    def _terms_needed(self, order: int, layout: Layout) -> int:
        return self._stride * order + 1

    @property
    def _starts_from_zero(self) -> bool:
        """Whether every table has to begin at the first term of the sequence."""
        return False

    def _check_length(self, count: int) -> None:
        """Refuse a stored sequence whose length does not suit the options."""

    def _peak(self, s: Tensor, layout: Layout) -> Tensor:
        return layout.shards.peak(s).amax(0)[..., None]

    def _columns(self, s: Tensor, span: Span) -> Iterator[Tensor]:
        """The whole table, with no regard for breakdowns."""
        unit = binary_unit(self._peak(s, span.layout))
        yield s
        for column in self._recursion(s / unit, span):
            yield column * unit

    def _transform(self, terms: Tensor, order: int, layout: Layout) -> Tensor:
        columns = self._columns(terms.transpose(0, 1), Span(order, 0, layout))
        return mended(column[-1:].clone() for column in columns)[-1][0]

    def _diagonal(self, s: Tensor, span: Span) -> Diagonal:
        """The estimates to choose from: those that end at the last term."""
        values, changes = [], []
        recent = s.detach()[-1 - self._spare_terms :]  # the answers after each of the last terms
        for column in self._columns(s, span):
            tail = column.detach()[-len(recent) :]
            recent = tail if len(tail) == len(recent) else torch.cat([recent[: -len(tail)], tail])
            values.append(column[-1])
            changes.append(reduce(torch.fmax, (recent[:-1] - recent[-1]).abs()))
        stacked = torch.stack(values)
        noise = 2 * span.layout.eps * stacked.detach().abs()
        return Diagonal(stacked, torch.stack(changes), noise)


@dataclass(frozen=True)
class Entrywise(Tabular):
    """A scalar method: every entry of the terms is a sequence of its own."""

    default_order: ClassVar[int] = 3
    # Whether `_diagonal` can tell by itself where rounding ends the gain of a short table.
    _knows_its_noise: ClassVar[bool] = False

    @property
    def _skips_repeats(self) -> bool:
        """Whether a term that repeats the one before it says nothing, and is better left out."""
        return True

    def _peak(self, s: Tensor, layout: Layout) -> Tensor:
        return s.detach().abs().amax(0)

    def _columns(self, s: Tensor, span: Span) -> Iterator[Tensor]:
        if s.real.dtype is not torch.float64:
            yield from super()._columns(s, span)
        else:  # nothing is squared here, so double precision has range enough
            yield s
            yield from self._recursion(s, span)


def mended(columns: Iterable[Tensor]) -> list[Tensor]:
    """Where the table broke down, the estimate of next lower order that ends at the same term."""
    table: list[Tensor] = []
    for column in columns:
        lower = table[-1][-len(column) :] if table else column
        table.append(torch.where(column.isfinite(), column, lower))
    return table


def real_numbers(name: str, values: Any) -> tuple[float, ...]:
    """An option that lists finite real numbers, in a form that compares, hashes and prints."""
    if isinstance(values, Tensor):
        if values.requires_grad or torch.autograd.forward_ad.unpack_dual(values)[1] is not None:
            raise ValueError(f"{name} cannot be differentiated; detach it, or use EAlgorithm")
        values = values.tolist()
    array = np.atleast_1d(values)
    if array.dtype.kind not in "iuf" or array.ndim != 1:
        raise TypeError(f"{name} must be a list of real numbers, not {values!r}")
    if not (array.size and np.isfinite(array).all()):
        raise ValueError(f"{name} must hold finite numbers, not {values!r}")
    return tuple(array.astype(float).tolist())


@dataclass(frozen=True, kw_only=True)
class Interpolating(Entrywise):
    """A scalar method that can be told the point xₙ at which each term was taken."""

    nodes: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nodes is not None:
            object.__setattr__(self, "nodes", real_numbers("nodes", self.nodes))
            if len(set(self.nodes)) < len(self.nodes):
                raise ValueError(f"nodes must be distinct, not {self.nodes}")

    def _check_length(self, count: int) -> None:
        if self.nodes is not None and len(self.nodes) != count:
            raise ValueError(f"expected a node for each of {count} terms, not {len(self.nodes)}")

    def _cycle_order(self, layout: Layout) -> int:
        if self.nodes is not None:
            raise ValueError("nodes belong to a stored sequence; use extrapolate, or omit them")
        return super()._cycle_order(layout)

    def _transform(self, terms: Tensor, order: int, layout: Layout) -> Tensor:
        """These methods suit few iterations, so an entry jumps only if its last orders agree."""
        last, estimate = terms[:, -1], super()._transform(terms, order, layout)
        if order == 1:
            return estimate
        doubt = (estimate - super()._transform(terms, order - 1, layout)).abs()
        return torch.where(doubt < 0.1 * (estimate - last).abs(), estimate, last)

    def _given_nodes(self, s: Tensor, span: Span) -> Tensor:
        nodes = self.nodes[span.first : span.first + len(s)]
        return s.real.new_tensor(nodes).reshape(-1, *[1] * (s.ndim - 1))
