"""A known blur: its kernel, and the misfit between a blurred estimate and the data."""

from typing import Any

import torch
import torch.nn.functional as F
from scipy.fft import next_fast_len
from torch import Tensor

from .._toolkit import check_number
from ._layout import real_tensor, working_precision


def blur_kernel(blur: Any, frame: torch.Size) -> Tensor:
    """The checked kernel that `blur` stands for, in single precision and with a sum of 1."""
    kernel = real_tensor(0.0 if blur is None else blur, "blur")
    if kernel.ndim == 0:
        width = float(kernel)
        check_number("blur", width)
        if width > max(frame):
            raise ValueError(f"a blur of {width:g} pixels is wider than the frame, {tuple(frame)}")
        radius = int(4 * width + 0.5)
        bell = torch.exp(-0.5 * (torch.arange(-radius, radius + 1) / max(width, 0.1)) ** 2)
        kernel = bell[:, None] * bell
    elif kernel.ndim != 2 or any(k > n for k, n in zip(kernel.shape, frame, strict=True)):
        raise ValueError(
            f"blur must be a number or a 2-D kernel no larger than the frame, {tuple(frame)}, "
            f"but has the shape {tuple(kernel.shape)}"
        )
    kernel = kernel.to(working_precision(kernel))
    if not (kernel.isfinite().all() and kernel.sum() > 0):
        raise ValueError("the blur kernel must be finite and have a positive sum")
    return (kernel / kernel.sum()).float()


def crop(scene: Tensor, shape: torch.Size) -> Tensor:
    """A view of the middle of a scene: the part that data of `shape` shows."""
    for dim in (2, 3):
        scene = scene.narrow(dim, (scene.shape[dim] - shape[dim]) // 2, shape[dim])
    return scene


class Blurred:
    """Data `y` of the shape (C, T, H, W), which shows a larger scene convolved with `psf`.

    The scene extends past the edges of `y`, so nothing is assumed about what lies beyond them, and
    the convolution can be circular.
    """

    def __init__(self, y: Tensor, psf: Tensor) -> None:
        self.y, self.psf = y, psf
        height, width = y.shape[2:]
        rows, columns = (
            next_fast_len(n + k - 1, real=True) for n, k in zip(y.shape[2:], psf.shape, strict=True)
        )
        top, left = (rows - height) // 2, (columns - width) // 2
        padding = (left, columns - width - left, top, rows - height - top)
        self.start = F.pad(y, padding, mode="replicate")
        """A first guess at the scene."""
        centred = F.pad(psf, (0, columns - psf.shape[1], 0, rows - psf.shape[0]))
        self.transfer = torch.fft.rfft2(centred.roll([-(k // 2) for k in psf.shape], (0, 1)))

    def misfit(self, x: Tensor) -> Tensor:
        """The blurred scene less the data, and zero where there is no data."""
        if self.psf.numel() > 1:
            x = torch.fft.irfft2(torch.fft.rfft2(x).mul_(self.transfer), x.shape[2:])
        misfit = torch.zeros_like(x)
        crop(misfit, self.y.shape).copy_(crop(x, self.y.shape) - self.y)
        return misfit

    def fit(self, x: Tensor, weight: float) -> Tensor:
        """A step from `x` towards the z that minimises ‖misfit(z)‖² + weight · ‖z − x‖².

        It would be exact if the data covered the whole scene.
        """
        gain = self.transfer.conj() / (self.transfer.abs().square() + weight)
        return x - torch.fft.irfft2(torch.fft.rfft2(self.misfit(x)).mul_(gain), x.shape[2:])
