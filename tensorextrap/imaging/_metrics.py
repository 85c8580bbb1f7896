"""How close a picture is to a reference."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .._toolkit import Values, check_number
from ._grid import box_sum
from ._layout import Layout, real_tensor
from ._tiles import cut

_WINDOW = 7


def psnr(x: Values, reference: Values, *, peak: float | None = None) -> float:
    """The peak signal-to-noise ratio in decibels, over all entries.

    Parameters
    ----------
    x, reference : Tensor or ndarray
        Two arrays of one shape.
    peak : float, optional
        By default 255 for an 8-bit reference and 65535 for a 16-bit unsigned one, 1 for other
        values within [0, 1], and otherwise the largest magnitude in the reference.

    Returns
    -------
    float
        Infinity if the arrays are equal.

    Examples
    --------
    >>> import numpy as np
    >>> import tensorextrap as tx
    >>> round(tx.imaging.psnr(np.full((4, 4), 0.6), np.full((4, 4), 0.5)), 6)
    20.0
    """
    x, reference, peak = _checked(x, reference, peak)
    parts = zip(x.flatten().split(1 << 20), reference.flatten().split(1 << 20), strict=True)
    error = sum(float(((a.double() - b.double()) / peak).square().sum()) for a, b in parts)
    return -10 * math.log10(error / x.numel()) if error else math.inf


def ssim(
    x: Values, reference: Values, layout: str | None = None, *, peak: float | None = None
) -> float:
    """The structural similarity in 7 × 7 windows, averaged over every channel and frame.

    Parameters
    ----------
    x, reference : Tensor or ndarray
        Two arrays of one shape.
    layout : str, optional
        A letter for each axis, as for `complete`.
    peak : float, optional
        As for `psnr`.

    Returns
    -------
    float
        At most 1, which means that the arrays are equal.

    Examples
    --------
    >>> import numpy as np
    >>> import tensorextrap as tx
    >>> round(tx.imaging.ssim(np.eye(8), np.eye(8)), 6)
    1.0
    """
    x, reference, peak = _checked(x, reference, peak)
    axes = Layout.of(x, layout)
    total, count = 0.0, 0
    for a, b in zip(axes.standard(x), axes.standard(reference), strict=True):
        for scores in _similarities(a, b, peak):
            total, count = total + float(scores.sum()), count + scores.numel()
    return total / count


def _similarities(x: Tensor, reference: Tensor, peak: float) -> Iterator[Tensor]:
    window = [1, *(min(_WINDOW, size) for size in x.shape[2:])]
    area = math.prod(window)
    corners = [size - n + 1 for size, n in zip(x.shape[1:], window, strict=True)]
    for tile in cut([len(x), *corners], margin=(0, 0, 0)):
        spans = zip(tile.inner[1:], window, strict=True)
        box = (slice(None), *(slice(span.start, span.stop + n - 1) for span, n in spans))
        a, b = x[box].double() / peak, reference[box].double() / peak
        mean_a, mean_b, squares, products = (
            box_sum(v, window, [(0, 0)] * 3) / area for v in (a, b, a * a + b * b, a * b)
        )
        cross, power, unbiased = mean_a * mean_b, mean_a**2 + mean_b**2, area / max(area - 1, 1)
        brightness = (2 * cross + 0.01**2) / (power + 0.01**2)
        covariance, variances = unbiased * (products - cross), unbiased * (squares - power)
        yield brightness * (2 * covariance + 0.03**2) / (variances + 0.03**2)


def _checked(estimate: Values, truth: Values, peak: float | None) -> tuple[Tensor, Tensor, float]:
    x, reference = real_tensor(estimate, "x"), real_tensor(truth, "reference")
    if x.shape != reference.shape or not x.numel():
        raise ValueError(
            f"cannot compare the shape {tuple(x.shape)} with a reference of the shape "
            f"{tuple(reference.shape)}"
        )
    if peak is None and reference.dtype in (torch.uint8, torch.uint16):
        peak = torch.iinfo(reference.dtype).max
    if peak is None:
        floats = reference if reference.is_floating_point() else reference.double()
        low, high = map(float, floats.aminmax())
        peak = 1.0 if 0 <= low <= high <= 1 else max(high, -low)
    check_number("peak", peak, positive=True)
    return x, reference.to(x.device), peak
