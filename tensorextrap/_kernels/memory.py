"""Allocation of history, and refusal of history that cannot fit."""

import math
import os
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

_CPU = torch.device("cpu")
_CACHE_LINE = 64
HUGE = 2**22  # bytes
_WORTH_CHECKING = 2**28


def allocate(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """On the CPU it is left uninitialised: history that a solve never reaches costs no time."""
    if device != _CPU or torch.compiler.is_compiling():
        return torch.zeros(shape, dtype=dtype, device=device)
    size = math.prod(shape) * dtype.itemsize
    if size < HUGE:
        return torch.empty(shape, dtype=dtype, device=device)
    # NumPy asks for huge pages, which saves most of the page faults.
    block = np.empty(size + _CACHE_LINE, np.uint8)
    start = -block.ctypes.data % _CACHE_LINE
    entries = block[start : start + size].view(str(dtype).removeprefix("torch."))
    return torch.from_numpy(entries.reshape(shape))


def check_fits(size: int, device: torch.device, what: object) -> None:
    if size > _WORTH_CHECKING and not torch.compiler.is_compiling():
        capacity = _capacity(device)
        if size > capacity:
            raise ValueError(
                f"{what} needs {size / 2**30:,.1f} GiB of memory for its history, but {device} has "
                f"{capacity / 2**30:,.1f} GiB; lower the depth or order, or solve fewer samples"
            )


def _capacity(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limits = [math.inf]
    if device.type == "cpu":
        with suppress(AttributeError, ValueError, OSError):
            limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        for container_limit in ("memory.max", "memory/memory.limit_in_bytes"):
            with suppress(ValueError, OSError):
                limits.append(int(Path("/sys/fs/cgroup", container_limit).read_text()))
    return min(limits)
