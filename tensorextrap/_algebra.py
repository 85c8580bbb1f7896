"""What a coefficient of an extrapolation is: a scalar, a matrix or a tube.

An algebra only rearranges states into independent problems of s columns each, and back. The
projection then treats every problem alike, with s×s coefficients.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Integral

import torch
from torch import Tensor

from ._state import Layout


class Algebra(ABC):
    @abstractmethod
    def _arrange(self, states: Tensor, layout: Layout) -> Tensor:
        """(batch, count, n) as (problems, count, s, length)."""

    @abstractmethod
    def _restore(self, blocks: Tensor, layout: Layout) -> Tensor:
        """(problems, s, length) as (batch, n)."""

    @abstractmethod
    def _columns(self, layout: Layout) -> int:
        """The number s, once the state is known to suit this algebra."""

    def _magnitude(self, terms: Tensor, layout: Layout) -> Tensor:
        """The size (problems, s) of the entries whose rounding errors each column carries."""
        return layout.shards.peak(self._arrange(terms, layout)).amax(1)


@dataclass(frozen=True)
class Global(Algebra):
    """Scalar coefficients, from the inner product of whole states. This is the default.

    Examples
    --------
    >>> import tensorextrap as tx
    >>> tx.Auto().algebra
    Global()
    """

    def _arrange(self, states: Tensor, layout: Layout) -> Tensor:
        return states[:, :, None]

    def _restore(self, blocks: Tensor, layout: Layout) -> Tensor:
        return blocks[:, 0]

    def _columns(self, layout: Layout) -> int:
        return 1


@dataclass(frozen=True)
class Block(Algebra):
    """Matrix coefficients that mix the slices along `dims`, counted within one sample.

    One axis gives the block methods, by the n-mode product; several give the Einstein product.

    Parameters
    ----------
    dims : int or tuple of int
        The axes whose slices are the columns of the block.

    Examples
    --------
    >>> import torch
    >>> import tensorextrap as tx
    >>> rates, b = torch.linspace(0, 0.9, 12)[:, None], torch.randn(12, 4)
    >>> method = tx.Anderson(algebra=tx.Block(dims=-1))
    >>> tx.fixed_point(lambda x: rates * x + b, 0 * b, method).evals < 10
    True
    """

    dims: int | tuple[int, ...] = -1

    def __post_init__(self) -> None:
        if isinstance(self.dims, list):
            object.__setattr__(self, "dims", tuple(self.dims))
        if not self._dims or not all(isinstance(dim, Integral) for dim in self._dims):
            raise TypeError(f"dims must be an integer or a tuple of integers, not {self.dims!r}")

    @property
    def _dims(self) -> tuple[int, ...]:
        return self.dims if isinstance(self.dims, tuple) else (self.dims,)

    def _arrange(self, states: Tensor, layout: Layout) -> Tensor:
        order, s = _axes_first(self, self._dims, layout), self._columns(layout)
        length = _size(layout, order[len(self._dims) :])
        return _permuted(states, layout, order).reshape(*states.shape[:2], s, length)

    def _restore(self, blocks: Tensor, layout: Layout) -> Tensor:
        return _unpermuted(blocks, layout, _axes_first(self, self._dims, layout))

    def _columns(self, layout: Layout) -> int:
        order = _axes_first(self, self._dims, layout)
        return _size(layout, order[: len(self._dims)])


@dataclass(frozen=True)
class TProduct(Algebra):
    """Tubes along `dim` as coefficients, applied by circular convolution.

    Parameters
    ----------
    dim : int
        The axis of the tubes, counted within one sample.
    block : bool
        Make a coefficient an s×s matrix of tubes, which also mixes the slices along the last of
        the other axes.

    Examples
    --------
    >>> import torch
    >>> import tensorextrap as tx
    >>> b, method = torch.randn(3, 32), tx.Anderson(algebra=tx.TProduct(dim=-1))
    >>> tx.fixed_point(lambda x: 0.9 * x.roll(1, -1) + b, 0 * b, method).evals < 6
    True
    """

    dim: int = -1
    block: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.dim, Integral):
            raise TypeError(f"dim must be an integer, not {self.dim!r}")

    def _order(self, layout: Layout) -> list[int]:
        tube, *others = _axes_first(self, (self.dim,), layout)
        if self.block and not others:
            raise ValueError(f"{self} needs two axes, but a sample has shape {layout.shape}")
        return [tube, *others[-1:], *others[:-1]] if self.block else [tube, *others]

    def _columns(self, layout: Layout) -> int:
        order = self._order(layout)
        return layout.shape[order[1]] if self.block else 1

    def _arrange(self, states: Tensor, layout: Layout) -> Tensor:
        order, (batch, count, _) = self._order(layout), states.shape
        length = _size(layout, order[1 + self.block :])
        slices = (batch, count, layout.shape[order[0]], self._columns(layout), length)
        tubes = _permuted(states, layout, order).reshape(slices)
        # Real tubes have a symmetric spectrum, so half of it is enough and the result is real.
        transform = torch.fft.fft if layout.dtype.is_complex else torch.fft.rfft
        return transform(tubes, dim=2, norm="ortho").transpose(1, 2).flatten(0, 1)

    def _restore(self, blocks: Tensor, layout: Layout) -> Tensor:
        order = self._order(layout)
        inverse = torch.fft.ifft if layout.dtype.is_complex else torch.fft.irfft
        spectrum = blocks.unflatten(0, (layout.batch, -1))
        tubes = inverse(spectrum, n=layout.shape[order[0]], dim=1, norm="ortho")
        return _unpermuted(tubes, layout, order)

    def _magnitude(self, terms: Tensor, layout: Layout) -> Tensor:
        # The transform spreads the rounding errors of a tube evenly over its frequencies.
        each = super()._magnitude(terms, layout).unflatten(0, (layout.batch, -1))
        return (each.amax(1, keepdim=True) / math.sqrt(each.shape[1])).expand_as(each).flatten(0, 1)


def check_algebra(algebra: object) -> None:
    if not isinstance(algebra, Algebra):
        raise TypeError(f"algebra must be Global(), Block(...) or TProduct(...), not {algebra!r}")


def _axes_first(algebra: Algebra, dims: tuple[int, ...], layout: Layout) -> list[int]:
    """The axes of a sample, with `dims` in front."""
    if len(layout.leaves) > 1:
        raise ValueError(f"{algebra} needs a state that is one tensor, not {len(layout.leaves)}")
    ndim = len(layout.shape)
    if not all(-ndim <= dim < ndim for dim in dims):
        raise ValueError(f"{algebra} names an axis that a sample of shape {layout.shape} lacks")
    first = [dim % ndim for dim in dims]
    if len(set(first)) < len(first):
        raise ValueError(f"{algebra} names an axis twice in a sample of shape {layout.shape}")
    return first + [axis for axis in range(ndim) if axis not in first]


def _size(layout: Layout, axes: list[int]) -> int:
    return math.prod([layout.shape[axis] for axis in axes])


def _permuted(states: Tensor, layout: Layout, order: list[int]) -> Tensor:
    return states.unflatten(2, layout.shape).permute(0, 1, *(axis + 2 for axis in order))


def _unpermuted(blocks: Tensor, layout: Layout, order: list[int]) -> Tensor:
    states = blocks.reshape(layout.batch, *(layout.shape[axis] for axis in order))
    inverse = [order.index(axis) + 1 for axis in range(len(order))]
    return states.permute(0, *inverse).reshape(layout.batch, layout.n)
