"""Uniform grids on boxes."""

import math
import operator
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ._axis import DIRICHLET, Axis, as_sides


class Grid:
    """Evenly spaced points in a box of one to three dimensions, and the kind of each side.

    The points are those at which the solution is unknown, so their places depend on the sides.
    Between two Dirichlet sides, n points divide an axis into n + 1 steps. On an axis with a Neumann
    side they are the centres of n cells. On a periodic axis they start at the low side and stop one
    step short of the high one.

    Parameters
    ----------
    shape : int or sequence of int
        The number of points along each axis.
    bounds : (float, float) or a sequence of such pairs
        The (low, high) of all axes, or of each.
    sides : str or sequence
        "dirichlet", "neumann" or "periodic": one kind for all sides, or an entry for each axis,
        which is a kind or a (low, high) pair of kinds.
    dtype : torch.dtype
        float32 or float64. The solution has the same.
    device : torch.device or str, optional
        Where the points and the solution are.

    Attributes
    ----------
    points : tuple of Tensor
        The coordinates along each axis, each of shape `shape`.
    spacing : tuple of float
        The step along each axis.
    shape, bounds, sides : tuple
        As given, with an entry for each axis.

    Examples
    --------
    >>> from tensorextrap.equations import Grid
    >>> x, y = Grid((3, 2), sides=["dirichlet", "neumann"]).points
    >>> x[:, 0].tolist(), y[0].tolist()
    ([0.25, 0.5, 0.75], [0.25, 0.75])
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        *,
        bounds: Sequence[float] | Sequence[Sequence[float]] = (0.0, 1.0),
        sides: str | Sequence[str | Sequence[str]] = DIRICHLET,
        dtype: torch.dtype = torch.float64,
        device: torch.device | str | None = None,
    ) -> None:
        self.shape = tuple(map(operator.index, np.atleast_1d(shape)))
        if not 1 <= len(self.shape) <= 3 or min(self.shape) < 1:
            raise ValueError(f"a grid has one to three axes of at least one point, not {shape}")
        if dtype not in (torch.float32, torch.float64):
            raise TypeError(f"a grid's dtype is float32 or float64, not {dtype}")
        if np.shape(bounds) not in ((2,), (len(self.shape), 2)):
            raise ValueError(f"bounds must be (low, high), or one such pair an axis, not {bounds}")
        self.bounds = tuple(map(tuple, np.broadcast_to(bounds, (len(self.shape), 2)).tolist()))
        if not all(-math.inf < low < high < math.inf for low, high in self.bounds):
            raise ValueError(f"bounds must be finite, with low < high, not {bounds}")
        self.sides = as_sides(sides, len(self.shape))

        described = zip(self.shape, self.bounds, self.sides, strict=True)
        # By their places in a tensor whose leading axes are a batch.
        self._axes = {
            dim: Axis(n, low, high, kinds)
            for dim, (n, (low, high), kinds) in enumerate(described, -len(self.shape))
        }
        self._zero = torch.zeros((), dtype=dtype, device=device)
        self._lines = {dim: axis.points(self._zero) for dim, axis in self._axes.items()}
        self.spacing = tuple(axis.spacing for axis in self._axes.values())
        self.points = _mesh(self._lines)
        self.dtype, self.device = dtype, self._zero.device

    def _side(self, dim: int, end: int) -> tuple[Tensor, ...]:
        """The boundary points beside the outermost ones, at the `end` (0 or −1) of an axis."""
        place = self._zero.new_full((1,), self.bounds[dim][end])
        return _mesh(self._lines | {dim: place})

    def _faces(self, dim: int) -> tuple[Tensor, ...]:
        """The places half a step from a point along an axis."""
        return _mesh(self._lines | {dim: self._axes[dim].faces(self._zero)})

    def __repr__(self) -> str:
        return (
            f"Grid({self.shape}, bounds={self.bounds}, sides={self.sides}, dtype={self.dtype}, "
            f"device={self.device})"
        )


def _mesh(lines: dict[int, Tensor]) -> tuple[Tensor, ...]:
    return tuple(torch.meshgrid(*lines.values(), indexing="ij"))
