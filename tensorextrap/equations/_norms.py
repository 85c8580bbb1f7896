"""Norms and ratios that hold at any scale."""

import torch
from torch import Tensor


def norm(values: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """A 2-norm that neither overflows nor underflows."""
    peak = values.abs().amax(dim, keepdim=True)
    scaled = values / peak.where(peak > 0, 1)
    return torch.linalg.vector_norm(scaled, dim=dim) * peak.squeeze(dim)


def ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """top / bottom, with 0 / 0 = 0."""
    return torch.where(top == 0, 0, top / bottom)
