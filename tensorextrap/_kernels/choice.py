"""Which kind of kernel the user has asked for."""

import os

from .._checks import check_choice

# "fused" is the fastest that each device has. "cuda-host" emulates the CUDA kernels on the CPU.
KERNELS = os.environ.get("TENSOREXTRAP_KERNELS") or "fused"
check_choice("TENSOREXTRAP_KERNELS", KERNELS, ("fused", "portable", "cuda-host"))
