"""The step as CUDA kernels, which share the policy's headers with the C ones."""

from .check import compare_with_portable, is_cuda_fused, is_served
from .window import CudaWindow

__all__ = ["CudaWindow", "compare_with_portable", "is_cuda_fused", "is_served"]
