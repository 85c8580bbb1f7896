"""The only code that touches long vectors: portable torch kernels, and fused C and CUDA ones."""

from torch import Tensor

from .._shards import Shards
from .cuda import CudaWindow, is_cuda_fused
from .fused import FusedWindow, describe_kernels, is_fused
from .portable import PortableWindow
from .rules import Mixing, Move, Phase, Stopping, Verdict
from .traced import register
from .window import Window

__all__ = [
    "CudaWindow",
    "FusedWindow",
    "Mixing",
    "Move",
    "Phase",
    "PortableWindow",
    "Stopping",
    "Verdict",
    "Window",
    "describe_kernels",
    "is_fused",
    "make_window",
]


def make_window(
    x0: Tensor, batch: int, n: int, mixing: Mixing, stopping: Stopping, eps: float, shards: Shards
) -> Window:
    """A window on the fastest kernels that can work on `x0`."""
    kind = FusedWindow if is_fused(x0) else CudaWindow if is_cuda_fused(x0) else PortableWindow
    return kind(x0, batch, n, mixing, stopping, eps, shards)


register(make_window)
