"""An optimizer's parameters as one vector, which may be spread across devices and processes."""

import math
from collections.abc import Callable, Iterable
from functools import reduce
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from .._toolkit import Shards, full_precision, is_dtensor

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

Closure = Callable[[], Any]


class Parameters:
    """The parameters that `optimizer` can move now.

    A vector is real, of at least single precision, and holds the entries of this process.
    Inner products and losses are those of the whole model, and the same on every rank.
    """

    def __init__(self, optimizer: Optimizer, group: "ProcessGroup | None") -> None:
        every = [(p, options) for options in optimizer.param_groups for p in options["params"]]
        self.positions = [
            i
            for i, (p, options) in enumerate(every)
            if (p.requires_grad or p.grad is not None) and options.get("lr") != 0
        ]
        self.tensors = [every[i][0] for i in self.positions]
        self.options = [every[i][1] for i in self.positions]
        self.optimizer, self.group = optimizer, group
        entries = [_entries(p) for p in self.tensors]
        self.sizes = [part.numel() for part in entries]
        dtypes = {part.dtype for part in entries}
        self.dtype = reduce(torch.promote_types, dtypes, torch.float32)
        self.eps = max((torch.finfo(dtype).eps for dtype in dtypes), default=0.0)
        self.device = every[0][0].device
        spread = [_shard_groups(p, group) for p in self.tensors]
        self.shard_groups = list(dict.fromkeys(g for groups in spread for g in groups))
        # An entry that several of those ranks hold counts for a share on each.
        copies = [math.prod(g.size() for g in self.shard_groups if g not in own) for own in spread]
        self.shares = self.fill(1 / n for n in copies) if max(copies, default=1) > 1 else None

    @property
    def signature(self) -> list[Any]:
        """Plain values that change whenever old vectors no longer fit."""
        return [self.positions, self.sizes, str(self.dtype)]

    @property
    def sign(self) -> int:
        return -1 if self.options[0].get("maximize") else 1

    def pack(self, tensors: Iterable[Tensor]) -> Tensor:
        return torch.cat([_entries(t).flatten().to(self.device, self.dtype) for t in tensors])

    def fill(self, values: Iterable[float]) -> Tensor:
        """The vector that repeats one value over each parameter."""
        return torch.cat(
            [
                torch.full((size,), float(value), dtype=self.dtype, device=self.device)
                for size, value in zip(self.sizes, values, strict=True)
            ]
        )

    def read(self) -> Tensor:
        return self.pack(self.tensors)

    def write(self, vector: Tensor, tensors: list[Tensor] | None = None) -> None:
        """Set the parameters, or the `tensors` that were packed."""
        targets = [_entries(t) for t in tensors or self.tensors]
        for target, part in zip(targets, vector.split([t.numel() for t in targets]), strict=True):
            target.copy_(part.view(target.shape))

    def gradient(self) -> Tensor:
        """The gradient of what the optimizer minimises, without its weight decay."""
        pairs = zip(self.tensors, self.options, strict=True)
        return self.pack(_gradient(p, options.get("maximize", False)) for p, options in pairs)

    def inner(self, rows: Tensor, vector: Tensor) -> Tensor:
        """The inner product of each row with `vector`, in double precision on the host."""
        with full_precision(self.device):
            products = rows @ (vector if self.shares is None else self.shares * vector)
        for group in self.shard_groups:
            products = Shards(group).sum(products)
        return products.cpu().double()

    def dot(self, a: Tensor, b: Tensor) -> float:
        return float(self.inner(a, b))

    def norm(self, vector: Tensor) -> float:
        """The 1-norm, which neither overflows nor underflows as a sum of squares would."""
        return self.dot(vector.sign(), vector)

    def count(self) -> int:
        """The number of entries in the whole model."""
        return round(self.norm(self.fill(1 for _ in self.sizes)))

    def differs(self, a: Tensor, b: Tensor) -> bool:
        """Whether any entry does, on any rank."""
        different = not torch.equal(a, b)
        for group in self.shard_groups:
            different = Shards(group).any(different, self.device)
        return different

    def evaluate(self, closure: Closure) -> tuple[Any, float]:
        """What the closure returns, and the value that the optimizer minimises."""
        with torch.enable_grad():
            loss, replicas = _call_and_find_replicas(closure)
        if loss is None:
            raise TypeError("the closure must return the loss, by which jumps are judged")
        whole = loss.full_tensor() if is_dtensor(loss) else loss
        value = float(whole.detach() if isinstance(whole, Tensor) else whole)
        meshes = [p.device_mesh for p in self.tensors if is_dtensor(p)]
        axes = [group for mesh in dict.fromkeys(meshes) for group in mesh.get_all_groups()]
        for group in dict.fromkeys([*([self.group] if self.group else []), *replicas, *axes]):
            values = Shards(group).gather(torch.tensor(value, dtype=self.dtype, device=self.device))
            # Data-parallel ranks average their gradients; the ranks of `group` share one loss.
            are_shares = group is self.group and bool((values != values[0]).any())
            value = float(values.sum() if are_shares else values.mean())
        return loss, self.sign * value


def _entries(tensor: Any) -> Tensor:
    """A real view of the entries that this process holds."""
    local = tensor.detach().to_local() if is_dtensor(tensor) else tensor.detach()
    return torch.view_as_real(local.resolve_conj()) if local.is_complex() else local


def _gradient(parameter: Any, maximize: bool) -> Tensor:
    grad = parameter.grad
    if grad is None:
        return torch.zeros_like(parameter)
    grad = grad.redistribute(placements=parameter.placements) if is_dtensor(grad) else grad
    grad = grad.to_dense() if grad.layout is not torch.strided else grad
    return -grad if maximize else grad


def _shard_groups(parameter: Any, group: "ProcessGroup | None") -> list["ProcessGroup"]:
    if not is_dtensor(parameter):
        return [] if group is None else [group]
    axes = zip(parameter.device_mesh.get_all_groups(), parameter.placements, strict=True)
    return [axis for axis, placement in axes if not placement.is_replicate()]


def _call_and_find_replicas(closure: Closure) -> tuple[Any, list["ProcessGroup"]]:
    """The closure's result, and the groups of the DistributedDataParallel models that it ran.

    Their ranks see different losses but must take the same decision. Ranks that merely share a
    process group may be training unrelated models, and must not wait for each other.
    """
    groups: list[ProcessGroup] = []

    def note(module: torch.nn.Module, _: object) -> None:
        if isinstance(module, DistributedDataParallel):
            groups.append(module.process_group)

    if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
        return closure(), groups
    with register_module_forward_pre_hook(note):
        return closure(), groups
