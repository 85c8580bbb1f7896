"""`restore`: its arguments, the noise estimate, and the loop over samples and tiles."""

from typing import Any

import torch
from torch import Tensor

from .. import Method
from .._toolkit import OnFailure, check_number, check_on_failure, report
from ._layout import Layout, as_tensor, cast, working_precision
from ._result import Reconstruction
from ._solver import Solver
from ._tally import Tally
from ._tiles import MARGIN, cut
from ._variation import Variation

_LEAST_NOISE = 1e-4  # of the data's range: less would leave deblurring without a regulariser


def restore(
    data: Any,
    blur: Any = None,
    layout: str | None = None,
    *,
    noise: float | None = None,
    strength: float = 1.0,
    method: str | Method = "auto",
    rtol: float | None = None,
    max_evals: int = 1000,
    progress: bool = False,
    on_failure: OnFailure = "warn",
) -> Reconstruction:
    """Remove noise, and a known blur, from an image, a video or a cube.

    Args:
        data: A tensor or a NumPy array, of integers or floats.
        blur: The standard deviation in pixels of a Gaussian blur, or the 2-D kernel with which each
            frame was convolved. It is scaled to sum to 1. Without it, only noise is removed.
        layout: As for `complete`.
        noise: The standard deviation of the noise, in the units of `data`. By default measured.
        strength: Scales the smoothing that the noise and the blur call for.
        method: The extrapolation, as for `fixed_point`. An algebra sees one sample, in `layout`.
        rtol: A solve ends when its step is this share of its first step.
        max_evals: The most evaluations in any one solve.
        progress: Show a progress bar.
        on_failure: What to do if a solve does not converge.
    """
    tensor = as_tensor(data, "data")
    axes = Layout.of(tensor, layout)
    check_on_failure(on_failure)
    check_number("strength", strength, positive=True)
    if noise is not None:
        check_number("noise", noise)
    samples = axes.standard(tensor)
    psf = blur_kernel(blur, samples.shape[3:]).to(tensor.device)
    margin = (MARGIN[0], *(MARGIN[1] + size for size in psf.shape))
    result = torch.empty_like(tensor)
    tally = Tally(tensor.numel() if progress else None)
    with tally, torch.no_grad(), torch.autocast(tensor.device.type, enabled=False):
        solver = Solver(method, rtol, max_evals, axes, tally)
        for sample, out in zip(samples, axes.standard(result), strict=True):
            level = noise_level(sample) if noise is None else noise
            for tile in cut(sample.shape, margin):
                y = sample[tile.outer].to(working_precision(sample))
                restored = _restore_tile(y, psf, level, strength, solver)
                out[tile.inner] = cast(restored[tile.crop], out.dtype)
                tally.advance(out[tile.inner].numel())
            tally.end_sample()
    outcome = tally.result(
        result, ["variation"], batch="N" in axes.names, numpy=not isinstance(data, Tensor)
    )
    report(outcome, on_failure)
    return outcome


def _restore_tile(y: Tensor, psf: Tensor, noise: float, strength: float, solver: Solver) -> Tensor:
    if not y.isfinite().all():
        raise ValueError("data holds NaN or infinity; fill such entries with `complete` first")
    low, high = y.aminmax()
    if low == high:
        return y
    middle, unit = low / 2 + high / 2, max(noise, _LEAST_NOISE * (float(high) - float(low)))
    problem = Variation(((y - middle) / unit).float(), psf, strength)
    return problem.picture(solver.solve(problem, problem.start, 3e-3)).to(y.dtype) * unit + middle


def blur_kernel(blur: Any, frame: torch.Size) -> Tensor:
    """The checked kernel that `blur` stands for, in single precision and with a sum of 1."""
    kernel = as_tensor(0.0 if blur is None else blur, "blur")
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


def noise_level(sample: Tensor) -> float:
    """The deviation of white noise in (C, T, H, W), from third differences along both axes."""
    sizes = []
    tiles = cut(sample.shape)
    for tile in tiles[:: len(tiles) // 8 + 1]:
        detail = sample[tile.inner].to(working_precision(sample))
        for dim in (2, 3):
            if detail.shape[dim] > 3:
                detail = (detail / 8).diff(3, dim) * (8 / 20**0.5)
        sizes.append(detail.abs().flatten()[:: detail.numel() // 200_000 + 1])
    if max(sample.shape[2:]) <= 3:
        return 0.0
    # Flat borders and clipped highlights hold no noise, and would drag the median down.
    measured = torch.cat(sizes)
    measured = measured[measured > 0]
    return float(measured.median()) / 0.6745 if len(measured) else 0.0
