"""Plug-and-play restoration: a denoiser takes the place of the prior in a proximal iteration."""

import inspect
from collections.abc import Callable

import torch
from torch import Tensor

from ._blur import Blurred
from ._denoise import PatchFilter
from ._solver import Map, Solver

Denoiser = Callable[[Tensor, float], Tensor] | Callable[[Tensor], Tensor]

# By round, the noise level of the patch filter. A high one at first wipes out the start's ringing.
_LEVELS = (2.0, 1.4, 1.0, 0.75, 0.55)
_ROUND_EVALS = 6
_TRUST = 0.35  # how far the denoised scene is believed, against the data
_RTOL = 0.03


def deblur_with_patches(data: Blurred, start: Tensor, strength: float, solver: Solver) -> Tensor:
    """Each round learns a patch filter from the scene so far, and iterates with it held fixed.

    The map is then linear, which is where extrapolation does best.
    """
    x = clean = start
    for number, share in enumerate(_LEVELS, 1):
        level, final = share * _usual_level(data), number == len(_LEVELS)
        denoise = PatchFilter(clean, level, seed=number)
        step = _step(data, denoise, _TRUST * strength / level**2)
        x = solver.solve(step, x, _RTOL, final=final, limit=None if final else _ROUND_EVALS)
        clean = denoise(x)
    return clean


def deblur_with(
    denoiser: Callable[[Tensor, float], Tensor], data: Blurred, strength: float, solver: Solver
) -> Tensor:
    """The fixed point for any `denoiser`, which takes a scene and a noise level."""
    level = _usual_level(data)
    step = _step(data, lambda x: denoiser(x, level), _TRUST * strength / level**2)
    return denoiser(solver.solve(step, data.start, _RTOL / 10), level)


def _step(data: Blurred, denoise: Map, weight: float) -> Map:
    return lambda x: data.fit(denoise(x), weight)


def _usual_level(data: Blurred) -> float:
    """The noise that the denoiser is asked to remove, for data whose own noise is 1.

    It stands for all that is wrong with an estimate, so it grows with the contrast and the blur.
    """
    contrast = max(1.0, float(data.y.var((1, 2, 3), correction=0).mean())) ** 0.5
    return 0.3 * contrast**0.5 * float(data.psf.norm()) ** -0.25


class UserDenoiser:
    """A caller's denoiser, as a function of (C, T, H, W) data in its own units and a noise level.

    The denoiser sees a batch of frames, with 8-bit and 16-bit data scaled to [0, 1].
    """

    def __init__(self, denoiser: Denoiser, dtype: torch.dtype) -> None:
        if not callable(denoiser):
            raise TypeError(f"denoiser must be callable, not {type(denoiser).__name__}")
        self._denoiser: Callable[..., Tensor] = denoiser
        self._peak = torch.iinfo(dtype).max if dtype in (torch.uint8, torch.uint16) else 1
        self._dtype: torch.dtype | None = None
        if isinstance(denoiser, torch.nn.Module):
            floats = (p.dtype for p in denoiser.parameters() if p.is_floating_point())
            self._dtype, denoiser = next(floats, None), denoiser.forward
        self._takes_level = _takes_level(denoiser)

    def __call__(self, x: Tensor, level: float) -> Tensor:
        frames = (x / self._peak).transpose(0, 1).to(self._dtype or x.dtype).contiguous()
        clean = self._denoiser(frames, *[level / self._peak] * self._takes_level)
        if not isinstance(clean, Tensor):
            raise TypeError(f"denoiser must return a tensor, not {type(clean).__name__}")
        if clean.shape != frames.shape:
            raise ValueError(
                f"denoiser must keep the shape {tuple(frames.shape)} of its input (frames, "
                f"channels, rows, columns), but returned {tuple(clean.shape)}"
            )
        if not clean.isfinite().all():
            raise ValueError("denoiser returned NaN or infinity")
        return clean.transpose(0, 1).to(x) * self._peak


def _takes_level(function: Callable[..., Tensor]) -> bool:
    """Whether its second argument is required, or has a name that is usual for a noise level."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:  # a built-in
        return False
    if len(parameters) < 2 or parameters[1].kind > inspect.Parameter.POSITIONAL_OR_KEYWORD:
        return False
    second = parameters[1]
    return second.default is second.empty or second.name in ("sigma", "noise", "noise_level")
