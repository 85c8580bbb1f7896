"""The observed entries of a tensor, in the forms that the sweeps read."""

import math
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

_ALWAYS_DENSE = 2**22  # entries of a dense copy that is cheap, however few are observed
_LEAST_DENSE_SHARE = 0.02
_MOST_HELD_OUT = 100_000


class Groups(NamedTuple):
    """The entries sorted by their slice along one mode, and cut into groups of equal length."""

    slices: Tensor  # (groups,): the slice that a group belongs to
    indices: Tensor  # (order, groups, length)
    sources: Tensor  # (groups, length): the number of each entry, or -1 for padding


class Entries:
    """`values[e]` stands at `indices[:, e]` in a tensor of the given shape."""

    def __init__(self, shape: tuple[int, ...], indices: Tensor, values: Tensor) -> None:
        self.shape, self.values = shape, values
        self.indices = indices.int() if max(shape) < 2**31 else indices
        self.size = math.prod(shape)
        self.share = len(values) / self.size
        self.fits_dense = self.size <= _ALWAYS_DENSE or self.share >= _LEAST_DENSE_SHARE
        self._groups: dict[int, Groups] = {}
        self._grouped_values: dict[int, Tensor] = {}

    @classmethod
    def where(cls, observed: Tensor, data: Tensor) -> Self:
        return cls(tuple(data.shape), observed.nonzero().T.contiguous(), data[observed])

    def __len__(self) -> int:
        return len(self.values)

    def subset(self, chosen: Tensor) -> "Entries":
        part = Entries(self.shape, self.indices[:, chosen], self.values[chosen])
        part.fits_dense = self.fits_dense
        return part

    def with_values(self, values: Tensor) -> "Entries":
        other = Entries(self.shape, self.indices, values)
        other._groups, other.fits_dense = self._groups, self.fits_dense
        return other

    def compact(self, modes: range) -> "Entries":
        """The same entries in a tensor without the empty slices along `modes`."""
        shape, indices = list(self.shape), self.indices
        for mode in modes:
            if not (seen := self.counts(mode) > 0).all():
                indices = indices.clone() if indices is self.indices else indices
                shape[mode], indices[mode] = int(seen.sum()), (seen.cumsum(0) - 1)[indices[mode]]
        return self if indices is self.indices else Entries(tuple(shape), indices, self.values)

    def counts(self, mode: int) -> Tensor:
        """How many entries each slice along `mode` has."""
        return torch.bincount(self.indices[mode], minlength=self.shape[mode])

    @cached_property
    def places(self) -> Tensor:
        return flat_indices(self.indices, self.shape)

    @cached_property
    def dense(self) -> tuple[Tensor, Tensor]:
        """The tensor with zeros in its gaps, and a tensor that is 1 at each entry."""
        places = self.places
        data, mask = self.values.new_zeros(self.shape), self.values.new_zeros(self.shape)
        return data.put_(places, self.values), mask.put_(places, torch.ones_like(self.values))

    def groups(self, mode: int) -> Groups:
        if mode not in self._groups:
            counts = self.counts(mode)
            length = min(max(len(self) // (2 * len(counts)), 4), 128)  # keeps the padding small
            needed = (counts + length - 1) // length
            padding = needed * length - counts
            slices, order = self.indices[mode].sort(stable=True)
            places = (padding.cumsum(0) - padding)[slices]
            places += torch.arange(len(self), device=places.device)
            sources = order.new_full((int(needed.sum()), length), -1).put_(places, order)
            owners = torch.repeat_interleave(needed)
            self._groups[mode] = Groups(owners, self.indices[:, sources], sources.int())
        return self._groups[mode]

    def grouped_values(self, mode: int) -> Tensor:
        if mode not in self._grouped_values:
            self._grouped_values[mode] = self.values[self.groups(mode).sources]
        return self._grouped_values[mode]

    def hold_out(self, generator: torch.Generator) -> Tensor:
        """A mask of about a tenth of the entries, which spares one entry of every slice."""
        places = torch.randperm(len(self), generator=generator).to(self.values.device)
        spare = torch.zeros_like(places, dtype=torch.bool)
        for index, size in zip(self.indices, self.shape, strict=True):
            last = places.new_zeros(size).scatter_reduce_(0, index.long(), places, "amax")
            spare |= places == last[index]
        wanted = max(min(len(self) // 10, _MOST_HELD_OUT), min(len(self) // 5, 50), 1)
        return (places < wanted) & ~spare


def flat_indices(indices: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Places in row-major order. Past 2⁶³ they wrap round, and then serve only as hashes."""
    flat = indices[0].long()
    for index, size in zip(indices[1:], shape[1:], strict=True):
        flat = flat * size + index
    return flat


def squared_norm(array: Tensor) -> float:
    flat = array.reshape(-1)
    return abs(flat.vdot(flat).item())
