"""The estimate for each of many scalar sequences, and ways to work on some at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Terms(NamedTuple):
    """Scalar sequences as the columns of `s`, with the likely size of each term's error."""

    s: Tensor
    rounding: Tensor

    def at(self, entries: Tensor | slice) -> "Terms":
        return Terms(self.s[:, entries], self.rounding[:, entries])

    def rows(self, rows: slice) -> "Terms":
        return Terms(self.s[rows], self.rounding[rows])


class Limit(NamedTuple):
    value: Tensor
    error: Tensor
    choice: Tensor
    """The index of the method that gave the value or, with known steps, the observed order."""

    @classmethod
    def of(cls, value: Tensor, error: Tensor) -> "Limit":
        return cls(value, error, torch.zeros_like(error, dtype=torch.long))

    def unless(self, condition: Tensor, other: "Limit") -> "Limit":
        return Limit(*(torch.where(condition, b, a) for a, b in zip(self, other, strict=True)))

    def redone(self, needed: Tensor, estimate: Callable[[Tensor], "Limit"]) -> "Limit":
        """This limit, but with `estimate(entries)` at the few entries where that is `needed`."""
        if not len(entries := indices_of(needed)):
            return self
        pairs = zip(self, estimate(entries), strict=True)
        return self.unless(needed, Limit(*(a.index_copy(0, entries, b) for a, b in pairs)))


Estimator = Callable[[Terms], Limit]


def indices_of(mask: Tensor) -> Tensor:
    """Where a mask holds. Under vmap that is in any slice, so select with the mask afterwards."""
    if mask.is_meta:  # there are no values to look at
        return mask.new_zeros(0, dtype=torch.long)
    if torch._C._are_functorch_transforms_active():
        mask = _AnyOverVmap.apply(mask)
    return mask.nonzero()[:, 0]


class _AnyOverVmap(torch.autograd.Function):
    """One mask for all the slices of a vmap, which cannot each choose their own entries."""

    @staticmethod
    def forward(mask: Tensor) -> Tensor:
        return mask.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> None:
        return None

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int], mask: Tensor) -> tuple[Tensor, None]:
        return _AnyOverVmap.apply(mask.any(in_dims[0])), None


def in_chunks(estimate: Callable[[slice], Limit], s: Tensor, numbers: int) -> Limit:
    """Treat about so many `numbers` of `s` at a time, so that the tables stay in the cache."""
    width = max(numbers // len(s), 1) * (1 if s.is_cpu else 64)
    parts = [estimate(slice(i, i + width)) for i in range(0, max(s.shape[1], 1), width)]
    return Limit(*map(torch.cat, zip(*parts, strict=True)))


def pick(rows: Tensor, index: Tensor) -> Tensor:
    """rows[index[i], i] for every entry i."""
    return rows.gather(0, index[None])[0]
