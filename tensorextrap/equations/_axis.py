"""One axis of a grid: where its points lie, given the kinds of its two sides."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._toolkit import check_choice

DIRICHLET, NEUMANN, PERIODIC = KINDS = "dirichlet", "neumann", "periodic"


class Axis(NamedTuple):
    """Each placement is the one whose Laplacian a fast transform diagonalises."""

    n: int
    low: float
    high: float
    sides: tuple[str, str]

    @property
    def periodic(self) -> bool:
        return self.sides[0] == PERIODIC

    @property
    def centred(self) -> bool:
        """Whether the points are the centres of cells, half a step from each side."""
        return NEUMANN in self.sides

    @property
    def spacing(self) -> float:
        return (self.high - self.low) / (self.n + (not self.centred and not self.periodic))

    def points(self, like: Tensor) -> Tensor:
        if self.centred:
            return self._line(2 * self.n, like)[1::2]
        return (
            self._line(self.n, like)[:-1] if self.periodic else self._line(self.n + 1, like)[1:-1]
        )

    def faces(self, like: Tensor) -> Tensor:
        """The n + 1 places half a step from a point. On a periodic axis the first is the last."""
        if self.centred:
            return self._line(self.n, like)
        after = self.points(like) + self.spacing / 2
        return torch.cat([after[-1:] if self.periodic else after[:1] - self.spacing, after])

    def _line(self, steps: int, like: Tensor) -> Tensor:
        return torch.linspace(self.low, self.high, steps + 1, dtype=like.dtype, device=like.device)


def as_sides(sides: Any, axes: int) -> tuple[tuple[str, str], ...]:
    """A pair of kinds for each axis."""
    if isinstance(sides, str) or (axes == 1 and len(sides) == 2):
        sides = [sides] * axes
    pairs = [(each, each) if isinstance(each, str) else tuple(each) for each in sides]
    if len(pairs) != axes or any(len(pair) != 2 for pair in pairs):
        raise ValueError(
            f"sides must be one kind, or a kind or a (low, high) pair of kinds for each of the "
            f"{axes} axes, not {sides!r}"
        )
    for low, high in pairs:
        check_choice("a side", low, KINDS)
        check_choice("a side", high, KINDS)
        if PERIODIC in (low, high) and low != high:
            raise ValueError(f"an axis is periodic on both sides or on neither, not {(low, high)}")
    return tuple((low, high) for low, high in pairs)
