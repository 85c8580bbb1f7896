"""Arithmetic for tables that may break down.

A breakdown leaves NaN or infinity in the entries that depend on it, and those are passed over
when the table is read. That is enough for values. A derivative would meet 0 × NaN on its way
back, so while one is being recorded the operands are repaired first.
"""

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._shards import Shards


def is_differentiated(*tensors: Tensor) -> bool:
    if torch.compiler.is_compiling():
        return any(tensor.requires_grad for tensor in tensors)
    # Inside nested torch.func transforms a tensor does not show which outer ones track it.
    return torch._C._are_functorch_transforms_active() or any(
        tensor.requires_grad or forward_ad.unpack_dual(tensor).tangent is not None
        for tensor in tensors
    )


def quotient(a: Tensor, b: Tensor, plus: Tensor | None = None) -> Tensor:
    """plus + a / b."""
    if not is_differentiated(a, b):
        return a / b if plus is None else torch.addcdiv(plus, a, b)
    defined = (a / b / b).isfinite() & b.isfinite()  # the derivative has to be finite too
    ratio = torch.where(defined, a, 0) / torch.where(defined, b, 1)
    ratio = torch.where(defined, ratio, torch.nan)
    return ratio if plus is None else plus + ratio


def product(a: Tensor, b: Tensor) -> Tensor:
    if not is_differentiated(a, b):
        return a * b
    defined = (a * b).isfinite()
    return torch.where(defined, torch.where(defined, a, 0) * torch.where(defined, b, 0), torch.nan)


def reciprocal(b: Tensor, plus: Tensor | None = None) -> Tensor:
    """plus + 1 / b."""
    return quotient(b.new_ones(()), b, plus)


def solved(matrix: Tensor, right: Tensor) -> Tensor:
    """matrix⁻¹ right for a batch of small square matrices, and NaN for a singular one."""
    solution = torch.linalg.solve_ex(matrix, right).result
    if not is_differentiated(matrix, right):
        return solution
    defined = (solution.detach() ** 2).isfinite().flatten(-2).all(-1)[..., None, None]
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    matrix, right = torch.where(defined, matrix, identity), torch.where(defined, right, 0)
    return torch.where(defined, torch.linalg.solve_ex(matrix, right).result, torch.nan)


def delta(s: Tensor, lag: int = 1) -> Tensor:
    """The forward differences along axis 0."""
    return s[lag:] - s[:-lag]


def indices(start: int, count: int, like: Tensor) -> Tensor:
    """start, start + 1, … as real numbers that broadcast along axis 0 of `like`."""
    dtype = like.real.dtype
    return along_terms(torch.arange(start, start + count, dtype=dtype, device=like.device), like)


def along_terms(values: Tensor, like: Tensor) -> Tensor:
    return values.reshape(-1, *[1] * (like.ndim - 1))


def binary_unit(peak: Tensor) -> Tensor:
    """A power of two near `peak`. Dividing by it is exact and keeps squares in range."""
    usable = peak.isfinite() & (peak > torch.finfo(peak.dtype).tiny)
    return torch.exp2(torch.where(usable, peak, 1).log2().floor() - 1)


def widened(tensor: Tensor) -> Tensor:
    """The tensor in double precision, where its device has that."""
    widest = torch.float32 if tensor.device.type == "mps" else torch.float64
    return tensor.to(torch.promote_types(tensor.dtype, widest))


def inner(a: Tensor, b: Tensor, shards: Shards) -> Tensor:
    """aᴴb over the last axis, which stays as one of length 1."""
    return shards.sum(product(a.conj(), b).sum(-1, keepdim=True))
