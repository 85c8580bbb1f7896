"""The kernels that this process has loaded."""

from functools import cache

import torch

from .launches import Module


@cache
def load(device: torch.device, dtype: torch.dtype) -> Module:
    """The kernels for a CUDA device, or their emulation for the CPU. They stay loaded."""
    # Imported here, since `import tensorextrap` should pay for neither.
    if device.type == "cuda":
        from .driver import DeviceModule

        return DeviceModule(device.index, dtype)
    from .host import HostModule

    return HostModule(dtype)
