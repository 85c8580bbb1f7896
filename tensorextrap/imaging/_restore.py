"""`restore`: its arguments, the noise estimate, and the loop over samples and tiles."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .. import Method
from .._toolkit import (
    Array,
    OnFailure,
    Values,
    check_choice,
    check_number,
    check_on_failure,
    report,
)
from ._blur import Blurred, blur_kernel, crop
from ._denoise import ROUNDS, SMALLEST_SIDE, denoise
from ._grid import mix
from ._layout import Layout, cast, real_tensor, working_precision
from ._plug import Denoiser, UserDenoiser, deblur_with, deblur_with_patches
from ._result import Reconstruction
from ._smooth import MAX_COLOURS
from ._solver import Solver
from ._tally import Tally
from ._tiles import MARGIN, cut
from ._variation import Variation

_LEAST_NOISE = 1e-4  # of the data's range: less would leave deblurring without a regulariser


def restore(
    data: Array,
    blur: float | Values | None = None,
    layout: str | None = None,
    *,
    model: str = "auto",
    denoiser: Denoiser | None = None,
    noise: float | None = None,
    strength: float = 1.0,
    method: str | Method = "auto",
    rtol: float | None = None,
    max_evals: int = 1000,
    progress: bool = False,
    on_failure: OnFailure = "warn",
) -> Reconstruction[Array]:
    """Remove noise, and a known blur, from an image, a video or a cube.

    Parameters
    ----------
    data : Tensor or ndarray
        Integers or floats, in any range.
    blur : float or array, optional
        The standard deviation in pixels of a Gaussian blur, or the 2-D kernel with which each
        frame was convolved. It is scaled to sum to 1. Without it, only noise is removed.
    layout : str, optional
        A letter for each axis, as for `complete`.
    model : {"auto", "patches", "variation"}
        "patches" learns Gaussians of similar patches from the data. "variation" is total
        variation, which is many times quicker and restores less. "auto" means "patches", unless
        a frame has fewer than 16 rows or columns.
    denoiser : callable or torch.nn.Module, optional
        A prior of your own in place of `model`, called as `denoiser(x, sigma)` or `denoiser(x)`.
        `x` is a tensor of the shape (frames, channels, rows, columns), and `sigma` is the
        standard deviation of the noise to remove. Both are in the units of `data`, except that
        unsigned 8-bit and 16-bit data is scaled to [0, 1].
    noise : float, optional
        The standard deviation of the noise, in the units of `data`. By default it is measured.
    strength : float
        Scales the smoothing that the noise and the blur call for.
    method : str or Method
        The extrapolation, as for `fixed_point`. An algebra sees one sample, in `layout`.
    rtol : float, optional
        The final solve ends when its step is this share of its first step.
    max_evals : int
        The most evaluations in any one solve.
    progress : bool
        Show a progress bar.
    on_failure : {"warn", "raise", "ignore"}
        What to do if a final solve does not converge.

    Returns
    -------
    Reconstruction
        Its `x` has the kind, shape, dtype and device of `data`.

    Examples
    --------
    >>> import numpy as np
    >>> import tensorextrap as tx
    >>> stripes = np.tile(np.arange(32) // 8 % 2, (32, 1))
    >>> noisy = stripes + 0.1 * np.random.default_rng(0).standard_normal((32, 32))
    >>> result = tx.imaging.restore(noisy)
    >>> tx.imaging.psnr(result.x, stripes) > tx.imaging.psnr(noisy, stripes) + 10
    True
    """
    tensor = real_tensor(data, "data")
    axes = Layout.of(tensor, layout)
    check_on_failure(on_failure)
    check_number("strength", strength, positive=True)
    if noise is not None:
        check_number("noise", noise)
    samples = axes.standard(tensor)
    model = _model_name(model, denoiser, samples.shape[3:])
    user = None if denoiser is None else UserDenoiser(denoiser, tensor.dtype)
    psf: Tensor = blur_kernel(blur, samples.shape[3:]).to(tensor.device)
    margin = (MARGIN[0], *(MARGIN[1] + size for size in psf.shape))
    result = torch.empty_like(tensor)
    tally = Tally(tensor.numel() if progress else None)
    with tally, torch.no_grad(), torch.autocast(tensor.device.type, enabled=False):
        restorer = _Restorer(
            model, user, psf, strength, Solver(method, rtol, max_evals, axes, tally)
        )
        for sample, out in zip(samples, axes.standard(result), strict=True):
            level = noise_level(sample) if noise is None else noise
            for tile in cut(sample.shape, margin):
                restored = restorer(sample[tile.outer].to(working_precision(sample)), level)
                out[tile.inner] = cast(restored[tile.crop], out.dtype)
                tally.advance(out[tile.inner].numel())
            tally.end_sample()
    outcome = tally.result(
        result, [model], batch="N" in axes.names, numpy=not isinstance(data, Tensor)
    )
    report(outcome, on_failure)
    return outcome


def _model_name(model: str, denoiser: Denoiser | None, frame: torch.Size) -> str:
    check_choice("model", model, ("auto", "patches", "variation"))
    if denoiser is not None:
        if model != "auto":
            raise ValueError(f"a denoiser takes the place of the model {model!r}; give only one")
        return "denoiser"
    if min(frame) >= SMALLEST_SIDE:
        return "patches" if model == "auto" else model
    if model == "patches":
        raise ValueError(
            f"'patches' needs {SMALLEST_SIDE} rows and columns or more, not {tuple(frame)}; "
            "use the model 'variation'"
        )
    return "variation"


@dataclass(frozen=True)
class _Restorer:
    """Restores one (C, T, H, W) tile. The models see it in units of its noise."""

    model: str
    denoiser: UserDenoiser | None
    psf: Tensor
    strength: float
    solver: Solver

    def __call__(self, y: Tensor, noise: float) -> Tensor:
        if not y.isfinite().all():
            raise ValueError("data holds NaN or infinity; fill such entries with `complete` first")
        low, high = y.aminmax()
        if low == high:
            return y
        middle, unit = low / 2 + high / 2, max(noise, _LEAST_NOISE * (float(high) - float(low)))
        scaled = ((y - middle) / unit).float().contiguous()
        if (user := self.denoiser) is None:
            x = self._with_patches(scaled) if self.model == "patches" else self._vary(scaled)
        elif self.psf.numel() == 1:
            self.solver.tally.record(1)
            return user(y, self.strength * noise)
        else:

            def denoiser(x: Tensor, level: float) -> Tensor:
                return ((user(x.to(y) * unit + middle, level * unit) - middle) / unit).float()

            x = deblur_with(denoiser, Blurred(scaled, self.psf), self.strength, self.solver)
        return crop(x, y.shape).to(y.dtype) * unit + middle

    def _vary(self, y: Tensor, *, final: bool = True) -> Tensor:
        problem = Variation(y, self.psf, self.strength)
        rtol = 3e-3 if final else 1e-2
        return problem.scene(self.solver.solve(problem, problem.start, rtol, final=final))

    def _with_patches(self, y: Tensor) -> Tensor:
        mean = y.mean((1, 2, 3), keepdim=True)
        y = y - mean
        axes = _principal_axes(y)
        if self.psf.numel() == 1:
            self.solver.tally.record(1 + ROUNDS)
            x = denoise(mix(axes.T, y) / self.strength) * self.strength
        else:
            data, start = Blurred(mix(axes.T, y), self.psf), mix(axes.T, self._vary(y, final=False))
            x = deblur_with_patches(data, start, self.strength, self.solver)
        return mix(axes, x) + mean


def _principal_axes(y: Tensor) -> Tensor:
    """Uncorrelated mixtures of the channels, strongest first, less any that hold only noise."""
    flat = y.flatten(1).double() if y.is_cpu else y.flatten(1)
    variances, axes = torch.linalg.eigh(flat @ flat.T / flat.shape[1])
    largest_of_noise = (1 + (len(flat) / flat.shape[1]) ** 0.5) ** 2  # Marchenko and Pastur
    count = max(MAX_COLOURS, int((variances > largest_of_noise).sum()))
    return axes.flip(1)[:, :count].to(y)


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
