"""The check that the CUDA kernels must pass on a device before they are used there."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import torch
from torch import Tensor

from ..._shards import Shards
from .. import choice
from ..pointers import is_addressable
from ..portable import PortableWindow
from ..rules import Mixing, Move, Stopping
from .window import CudaWindow

# Between them: teams within a warp, a team of several warps, and several tiles.
_SHAPES = ((5, 12), (2, 200), (1, 2100))
_STEPS = 6

_passed: dict[tuple[torch.device, torch.dtype], bool] = {}


def is_cuda_fused(tensor: Tensor) -> bool:
    """Whether the CUDA kernels can work on tensors like this one."""
    if not (is_served(tensor.device) and is_addressable(tensor)):
        return False
    key = (tensor.device, tensor.dtype)
    if key not in _passed:
        if tensor.is_cuda and torch.cuda.is_current_stream_capturing():
            return False  # the check waits for the device, which would break the capture
        try:
            compare_with_portable(*key)
            _passed[key] = True
        except Exception as error:  # whatever the cause, the portable kernels still work
            is_first = all(passed for (other, _), passed in _passed.items() if other == key[0])
            _passed[key] = False
            if is_first:
                warnings.warn(_complaint(tensor.device, error), RuntimeWarning, stacklevel=2)
    return _passed[key]


def is_served(device: torch.device) -> bool:
    """Whether the CUDA kernels are meant for this device. ROCm also calls its devices "cuda"."""
    if device.type == "cuda":
        return choice.KERNELS == "fused" and torch.version.hip is None
    return choice.KERNELS == "cuda-host" and device.type == "cpu"


def _complaint(device: torch.device, error: Exception) -> str:
    return (
        f"tensorextrap uses its slower portable kernels on {device}, because the CUDA kernels "
        f"failed their check: {type(error).__name__}: {error}\nTo report this, send the output "
        "of `tensorextrap info --check`. To skip the check, set TENSOREXTRAP_KERNELS=portable."
    )


def compare_with_portable(device: torch.device, dtype: torch.dtype) -> float:
    """The largest relative difference from the portable kernels. Raises unless it is small."""
    stream = torch.cuda.current_stream(device) if device.type == "cuda" else None

    def compare() -> float:
        with nullcontext() if stream is None else torch.cuda.stream(stream):
            return max(_compare(device, dtype, *shape) for shape in _SHAPES)

    # A new thread is free of the caller's modes: autocast, inference, dispatch and torch.func.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(compare).result()


def _compare(device: torch.device, dtype: torch.dtype, batch: int, n: int) -> float:
    """The reference runs on the CPU, where no setting of TF32 can blur it."""
    rates = 0.9 * torch.arange(batch * n, dtype=dtype, device="cpu").view(batch, n).cos()
    x, eps = torch.zeros_like(rates), torch.finfo(dtype).eps
    settings = (batch, n, Mixing(3, adaptive=True), Stopping(), eps, Shards())
    fused, reference = CudaWindow(x.to(device), *settings), PortableWindow(x, *settings)
    differences, jumped = [], False
    for _ in range(_STEPS):
        fx = rates * x + 1
        ours, x = fused.step(fx.to(device)).cpu(), reference.step(fx)
        fused.point.copy_(x)
        pairs = [(ours, x), (fused.field("latest").cpu(), reference.field("latest"))]
        differences += [(a - b).abs().max() / b.abs().max() for a, b in pairs]
        jumped |= bool((fused.field("move") == Move.JUMP).any())
    difference = float(torch.stack(differences).max())
    if not (jumped and difference <= eps**0.5):
        raise ArithmeticError(
            f"on {batch} × {n} entries of {dtype}, the steps differ from the portable ones by "
            f"{difference:.1e}"
        )
    return difference
