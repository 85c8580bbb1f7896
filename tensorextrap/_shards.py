"""Reductions over the ranks that each hold a part of every sample."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup


def is_differentiated(tensor: Tensor) -> bool:
    recorded = tensor.requires_grad and torch.is_grad_enabled()
    return recorded or unpack_dual(tensor).tangent is not None


def check_group(group: object) -> None:
    if group is not None and not isinstance(group, torch.distributed.ProcessGroup):
        raise TypeError(f"group must be a torch.distributed process group, not {group!r}")


@dataclass(frozen=True)
class Shards:
    """With no group, this process holds everything and each reduction is the identity."""

    group: "ProcessGroup | None" = None

    def __bool__(self) -> bool:
        return self.group is not None

    def sum(self, local: Tensor) -> Tensor:
        if self.group is None:
            return local
        if is_differentiated(local):
            raise NotImplementedError("cannot differentiate a reduction over ranks; use no_grad")
        total = local.clone(memory_format=torch.contiguous_format).resolve_conj()
        torch.distributed.all_reduce(total, group=self.group)
        return total

    def gather(self, local: Tensor) -> Tensor:
        """Every rank's value, stacked on a new first axis."""
        if self.group is None:
            return local[None]
        stacked = local.new_zeros(self.group.size(), *local.shape)
        stacked[self.group.rank()] = local
        return self.sum(stacked)

    def peak(self, vectors: Tensor) -> Tensor:
        """The largest magnitude along the last axis, which is the sharded one and may be empty."""
        magnitudes = vectors.detach().abs()
        local = magnitudes.amax(-1) if vectors.shape[-1] else magnitudes.sum(-1)
        return self.gather(local).amax(0) if self else local

    def any(self, flag: bool, device: torch.device) -> bool:
        return bool(self.sum(torch.tensor(int(flag), device=device))) if self else flag
