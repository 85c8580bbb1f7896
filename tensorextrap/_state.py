"""The boundary between the user's state and the (batch, n) matrices that everything else sees."""

import copy
import math
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ._checks import check_count
from ._leaves import Leaf, as_tensor, is_dtensor, outline_of, parts_of, rebuild
from ._shards import Shards, check_group

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

# Working out the layout of a plain tensor again would cost a short solve as much as three steps.
_recent: dict[tuple[Any, ...], dict[str, Any]] = {}
_REMEMBERED = 64


class Layout:
    """How states like `example` are packed into one matrix with a row for each sample.

    The packed `dtype` is at least single precision. With `real=True`, or when real and complex
    parts are mixed, each complex entry is packed as two real ones. Packing and unpacking are
    differentiable, and may return views of what they are given. With a `scale`, the packed entries
    are the state's divided by it.
    """

    def __init__(
        self,
        example: Any,
        batch_dims: int = 0,
        group: "ProcessGroup | None" = None,
        *,
        real: bool = False,
        name: str = "x0",
        scale: Any = None,
    ) -> None:
        check_count("batch_dims", batch_dims, 0)
        key = None
        alone = type(example) is Tensor and group is None and scale is None
        if alone and example.layout is torch.strided and not torch.compiler.is_compiling():
            key = (example.shape, example.dtype, example.device, batch_dims, real)
            if known := _recent.get(key):
                self.__dict__.update(known)
                return
        self.outline = outline_of(example)
        self.leaves = [Leaf(part, name) for part in parts_of(example, self.outline, name)]
        _check_leaves(self.leaves, batch_dims, name)
        first = self.leaves[0]
        dtypes = [leaf.dtype for leaf in self.leaves]
        widest = reduce(torch.promote_types, dtypes)
        self.dtype = _WIDENED.get(widest, widest)
        if widest.is_complex and (real or not all(dtype.is_complex for dtype in dtypes)):
            self.dtype = torch.float64 if widest is torch.complex128 else torch.float32
        self.real_dtype = torch.float32 if self.dtype in _SINGLES else torch.float64
        self.device = first.device
        self.eps = max([torch.finfo(dtype).eps for dtype in dtypes])
        self.batch_shape = first.shape[:batch_dims]
        self.batch = math.prod(self.batch_shape)
        self._widths = [
            math.prod(leaf.shape[batch_dims:]) * (2 if self._is_split(leaf) else 1)
            for leaf in self.leaves
        ]
        self.n = sum(self._widths)
        whole = len(self.leaves) == 1 and not self._is_split(first)
        self.shape = tuple(first.shape[batch_dims:]) if whole else (self.n,)
        self.shards = Shards(_group_of(self.leaves, batch_dims, group))
        self.total_n = self.n
        if self.shards:
            self._agree_across_ranks()
        self.rounds = self.eps > torch.finfo(self.dtype).eps
        self.scale = None if scale is None else self._pack_scale(scale)
        # A bare tensor needs no reshaping, which would cost as much as a small fused step.
        self.is_bare = (
            self.outline is None
            and scale is None
            and first.kind is Tensor
            and first.mesh is None
            and first.dtype is self.dtype
        )
        self.flat_shape = first.shape if self.is_bare else (self.batch, self.n)
        if key is not None:
            if len(_recent) >= _REMEMBERED:
                _recent.clear()
            _recent[key] = dict(self.__dict__)

    def flatten(self, state: Any, name: str = "the state") -> Tensor:
        """The packed entries, contiguous and of shape `flat_shape`."""
        if (
            self.is_bare
            and type(state) is Tensor
            and state.dtype is self.dtype
            and state.shape == self.flat_shape
            and state.device == self.device
            and state.layout is torch.strided
        ):
            return state.contiguous()
        parts = parts_of(state, self.outline, name)
        rows = [
            self._to_rows(leaf.read(part, name), leaf).reshape(self.batch, width)
            for part, leaf, width in zip(parts, self.leaves, self._widths, strict=True)
        ]
        packed = rows[0] if len(rows) == 1 else torch.cat(rows, 1)
        if self.scale is not None:
            packed = packed / self.scale
        return packed.contiguous().view(self.flat_shape)

    def pack(self, state: Any, name: str = "the state") -> Tensor:
        """The state as a contiguous (batch, n) matrix."""
        return self.flatten(state, name).view(self.batch, self.n)

    def unpack(self, packed: Tensor) -> Any:
        """The state that a packed or flattened tensor stands for."""
        if self.is_bare:
            return packed if packed.shape == self.flat_shape else packed.reshape(self.flat_shape)
        if self.scale is not None:
            packed = packed * self.scale
        pieces = packed.split(self._widths, 1) if len(self.leaves) > 1 else (packed,)
        parts = [self._from_rows(p, leaf) for p, leaf in zip(pieces, self.leaves, strict=True)]
        return rebuild(self.outline, iter(parts))

    def unsplit(self) -> "Layout":
        """For a state of one complex part, the layout that keeps its entries whole."""
        first = self.leaves[0]
        if len(self.leaves) > 1 or not self._is_split(first):
            return self
        whole = copy.copy(self)
        whole.dtype = torch.promote_types(self.dtype, torch.complex64)
        whole.shape = tuple(first.shape[len(self.batch_shape) :])
        whole.n, whole.total_n = self.n // 2, self.total_n // 2
        return whole

    def per_sample(self, values: Tensor) -> Any:
        """Values of shape (..., batch) in the batch's shape, and of the state's kind."""
        if len(self.batch_shape) != 1:
            values = values.reshape(values.shape[:-1] + self.batch_shape)
        kind = self.leaves[0].kind
        if kind is Tensor:
            return values
        return values.item() if kind is object and values.ndim == 0 else values.numpy()[()]

    def precision_of(self, state: Any) -> float:
        """The coarser epsilon of this layout and of `state`, as a map under autocast returns."""
        if type(state) is Tensor and state.dtype is self.dtype:
            return self.eps
        dtypes = [as_tensor(p, "the state").dtype for p in parts_of(state, self.outline, "state")]
        return max([self.eps] + [torch.finfo(d).eps for d in dtypes if _is_inexact(d)])

    def overlap(self, state: Any, other: Any) -> bool:
        """Whether some part of one state is the same memory as that part of the other."""
        pairs = zip(*(parts_of(s, self.outline, "state") for s in (state, other)), strict=True)
        return any(_same_memory(a, b) for a, b in pairs)

    def _pack_scale(self, scale: Any) -> Tensor:
        whole = outline_of(scale) is None
        parts = [scale] * len(self.leaves) if whole else parts_of(scale, self.outline, "scale")
        rows = []
        for part, leaf, width in zip(parts, self.leaves, self._widths, strict=True):
            sizes = _sizes_for(leaf, part, self.real_dtype)
            if self._is_split(leaf):
                sizes = sizes[..., None].expand(*sizes.shape, 2)
            rows.append(sizes.reshape(self.batch, width))
        return rows[0] if len(rows) == 1 else torch.cat(rows, 1)

    def _is_split(self, leaf: Leaf) -> bool:
        return leaf.dtype.is_complex and not self.dtype.is_complex

    def _to_rows(self, tensor: Tensor, leaf: Leaf) -> Tensor:
        if self._is_split(leaf):
            tensor = torch.view_as_real(tensor.to(leaf.dtype).resolve_conj())
        return tensor.to(self.dtype)

    def _from_rows(self, rows: Tensor, leaf: Leaf) -> Any:
        if self._is_split(leaf):
            rows = torch.complex(rows[:, 0::2], rows[:, 1::2])
        if len(self.leaves) > 1:
            # Views of one buffer share a version counter, which upsets autograd inside a map.
            rows = rows.clone(memory_format=torch.contiguous_format)
        return leaf.write(rows.reshape(leaf.shape).to(leaf.dtype))

    def _agree_across_ranks(self) -> None:
        local = torch.tensor([self.n, self.batch], device=self.device)
        sizes, batches = self.shards.gather(local).T.tolist()
        if len(set(batches)) > 1:
            raise ValueError(f"every rank must hold a shard of each sample, not batches {batches}")
        self.total_n = sum(sizes)


_SINGLES = (torch.float32, torch.complex64)
_WIDENED = {
    torch.float16: torch.float32,
    torch.bfloat16: torch.float32,
    torch.complex32: torch.complex64,
}


def _sizes_for(leaf: Leaf, part: Any, dtype: torch.dtype) -> Tensor:
    """One part of a `scale`, spread over the entries of its leaf."""
    sizes = (leaf.read(part, "scale") if is_dtensor(part) else as_tensor(part, "scale")).detach()
    if sizes.is_complex() or sizes.dtype is torch.bool:
        raise TypeError(f"scale must hold positive real numbers, not {sizes.dtype}")
    sizes = sizes.to(dtype)
    readable = sizes.is_cpu and not torch.compiler.is_compiling()
    if readable and not ((sizes > 0) & sizes.isfinite()).all():
        raise ValueError(f"scale must be positive and finite in {dtype}, not {part}")
    pairs = zip(reversed(sizes.shape), reversed(leaf.shape), strict=False)
    if sizes.ndim > len(leaf.shape) or any(size not in (1, wanted) for size, wanted in pairs):
        raise ValueError(
            f"scale has shape {tuple(sizes.shape)}, which does not broadcast to {tuple(leaf.shape)}"
        )
    return sizes.to(leaf.device).expand(leaf.shape)


def _is_inexact(dtype: torch.dtype) -> bool:
    return dtype.is_floating_point or dtype.is_complex


def _same_memory(a: Any, b: Any) -> bool:
    if isinstance(a, np.ndarray):
        return isinstance(b, np.ndarray) and np.may_share_memory(a, b)
    if not (isinstance(a, Tensor) and isinstance(b, Tensor)):
        return False
    if a is b or torch.compiler.is_compiling() or type(a) is not Tensor or type(b) is not Tensor:
        return a is b
    return a.data_ptr() == b.data_ptr() != 0


def _check_leaves(leaves: list[Leaf], batch_dims: int, name: str) -> None:
    if not leaves:
        raise ValueError(f"{name} holds no tensor, array or number")
    first = leaves[0]
    for leaf in leaves:
        if not _is_inexact(leaf.dtype):
            raise TypeError(f"{name} must be floating point or complex, not {leaf.dtype}")
        if len(leaf.shape) < batch_dims:
            raise ValueError(f"batch_dims={batch_dims}, but {name} has shape {tuple(leaf.shape)}")
        if leaf.shape[:batch_dims] != first.shape[:batch_dims]:
            raise ValueError(
                f"the parts of {name} must share their {batch_dims} batch axes, "
                f"but have shapes {tuple(first.shape)} and {tuple(leaf.shape)}"
            )
        if leaf.device != first.device:
            raise ValueError(f"{name} must be on one device, not {first.device} and {leaf.device}")


def _group_of(
    leaves: list[Leaf], batch_dims: int, group: "ProcessGroup | None"
) -> "ProcessGroup | None":
    """The user's group, or the one over which the state's DTensors are sharded."""
    check_group(group)
    if all(leaf.mesh is None for leaf in leaves):
        return group
    splits: set[Any] = set()
    for leaf in leaves:
        axes = [axis for axis, p in enumerate(leaf.placements or ()) if not p.is_replicate()]
        for axis in axes:
            if getattr(leaf.placements[axis], "dim", -1) < batch_dims:
                raise ValueError(
                    "a DTensor state must be replicated, or sharded past its batch axes"
                )
        splits.add((leaf.mesh, *axes) if axes else ())
    split = splits.pop()
    if splits or len(split) > 2:
        raise ValueError(
            "all parts of a DTensor state must be sharded over one and the same mesh axis"
        )
    return split[0].get_group(split[1]) if split else None
