"""Noisy values at known steps, fitted by least squares with a few powers of the step.

Interpolating them would amplify the noise without bound. The steps decrease here, and may repeat.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .limit import Limit, pick

# The first is the usual one, and another has to fit clearly better.
EXPONENTS = ((1, 2, 3, 4, 5), (2, 4, 6, 8, 10), (2, 3, 4, 5, 6), (4, 6, 8), (0.5, 1, 1.5, 2, 2.5))

_PRICE = 5  # in χ², of one more power, of leaving out a coarse value, or of unusual exponents
_FEWEST_SPARE = 3  # values beyond the unknowns, for their scatter to count as noise


class Fits(NamedTuple):
    """One row for each choice of powers and of values, in units of the noise."""

    values: Tensor
    spreads: Tensor
    """The standard error of the value."""
    misfits: Tensor
    """The sum of the squared residuals."""
    spare: Tensor
    powers: Tensor
    leading: Tensor
    price: Tensor


def fitted(
    interpolated: Limit,
    h: Sequence[float],
    s: Tensor,
    noise: Tensor | None,
    eps: float,
    exponents: Sequence[Sequence[float]] = EXPONENTS,
    order: int | None = None,
) -> Limit:
    """A fit for each entry that the given `noise`, or its own scatter, shows to be noisy, and
    `interpolated` for the others. The choice of a fit is its leading exponent."""
    peak = s.detach().abs().amax(0).clamp(min=torch.finfo(s.real.dtype).tiny)
    unit = peak[None] if noise is None else noise.maximum(eps * noise.amax(0)).clamp(min=1e-300)
    weights = torch.ones_like(s.real[:, :1]) if noise is None else unit[-1] / unit
    groups = [
        _fit(h[-count:], s[-count:] / unit[-1], weights[-count:], powers, len(h) - count + (i > 0))
        for i, powers in enumerate(exponents)
        for count in _counts(h)
    ]
    fits = Fits(*map(torch.cat, zip(*groups, strict=True)))
    if noise is None:
        sigma, shows = _scatter(fits)
        shows = shows & (sigma > 100 * eps) & (interpolated.error > 0.05 * sigma * peak)
    else:
        sigma, shows = torch.ones_like(peak), noise.amax(0) > 0
    costs = _costs(fits, sigma, order)
    cost, best = costs.min(0)
    value, spread, misfit, spare, leading = (
        pick(rows.expand_as(costs), best)
        for rows in (fits.values, fits.spreads, fits.misfits, fits.spare, fits.leading)
    )
    explains = (cost < torch.inf) & (misfit <= (spare + 5 * (2 * spare).sqrt() + 5) * sigma**2)
    # The standard error knows nothing of the bias, which shows in fits that are nearly as good.
    odds = torch.exp((cost - costs) / 2)
    distances = (fits.values - value).detach().abs().nan_to_num(0, 0)
    bias = ((odds * distances**2).sum(0) / odds.sum(0)).sqrt()
    error = (1.5 * spread * sigma.maximum((misfit / spare).sqrt())).maximum(bias / 2)
    fit = Limit(value * unit[-1], error * unit[-1], leading.to(interpolated.choice.dtype))
    return interpolated.unless(shows & explains, fit)


def _costs(fits: Fits, sigma: Tensor, order: int | None = None) -> Tensor:
    """Like −2 log of each fit's probability. A fit that says little about s(0) pays for it."""
    allowed = (fits.spare > 0) & (fits.powers == order if order else True)
    costs = fits.misfits / sigma**2 + _PRICE * fits.price + 2 * fits.spreads.log()
    return torch.where(allowed & ~costs.isnan(), costs, torch.inf)


def _counts(h: Sequence[float]) -> list[int]:
    """How many of the finest values to try."""
    total = len(h)
    counts = {total - 1, total - 2, *(math.ceil(total * 0.7**i) for i in range(5))}
    return [n for n in sorted(counts) if n >= min(total, 3) and len(set(h[-n:])) > 1]


def _fit(
    h: Sequence[float], s: Tensor, weights: Tensor, powers: Sequence[float], price: int
) -> Fits:
    """The fits by the first 1, 2, … of the powers, all from one QR factorisation."""
    p = weights.new_tensor([0, *powers[: len(set(h)) - 1]])
    design = (weights.new_tensor(h)[:, None] / abs(h[0])) ** p
    q, r = torch.linalg.qr(weights.T[..., None] * design)
    identity = torch.eye(len(p), dtype=r.dtype, device=r.device)
    at_zero = torch.linalg.solve_triangular(r, identity, upper=True)[:, 0].T
    q, weighted = q.movedim(0, -1), weights * s
    parts = (q * weighted[:, None]).sum(0)
    sizes = parts.detach().abs()
    rest = (weighted - (q * parts).sum(1)).detach().abs().square().sum(0, keepdim=True)
    count = torch.arange(1, len(p), dtype=p.dtype, device=p.device)[:, None]
    return Fits(
        values=(at_zero * parts).cumsum(0)[1:],
        spreads=at_zero.square().cumsum(0).sqrt()[1:],
        misfits=torch.cat([sizes[2:] ** 2, rest]).flip(0).cumsum(0).flip(0),
        spare=len(h) - 1 - count,
        powers=count,
        leading=p[1].expand_as(count),
        price=count + price,
    )


def _scatter(fits: Fits) -> tuple[Tensor, Tensor]:
    """The noise, and whether it is noise at all: on smooth values every further power helps.

    The least of the fits' residuals is partly luck. So it only gives an upper bound on the noise,
    and the residual that counts is that of the fit which is best under this bound.
    """
    spare = fits.spare.clamp(min=1).expand_as(fits.misfits)
    rms = (fits.misfits / spare).sqrt()
    bounds = rms * torch.exp(2.3 / spare**0.5 + 3 / spare**2)  # about the 99.9% limit of σ
    bounds = torch.where(fits.spare > 0, bounds, torch.inf).nan_to_num(torch.inf)
    # There are many fits with little to spare, so one of them has to be better still to count.
    bound, tightest = bounds.amin(0), (bounds * (1 + 6 / spare)).argmin(0)
    return pick(rms, _costs(fits, bound).argmin(0)), pick(spare, tightest) >= _FEWEST_SPARE
