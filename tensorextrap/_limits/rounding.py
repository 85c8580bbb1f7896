"""How coarsely the terms were rounded, which may be more than their dtype says."""

import torch
from torch import Tensor

from .._methods.arithmetic import indices
from .limit import Terms, indices_of

_DIGITS = 13
_FEWEST_DIGITS = 3  # shorter decimals, such as 0.25, are more often exact than rounded
_SLACK = 0.02  # of a decimal place: the most by which a binary number may miss it


def with_rounding(
    s: Tensor, noise: Tensor | None, eps: float, entries: Tensor | slice = slice(None)
) -> Terms:
    """Some columns of `s`, each term with its rounding error or the `noise` that the user gave."""
    terms = s[:, entries].contiguous()
    rounding = _rounding_errors(terms.detach(), eps)
    if noise is not None:
        rounding = rounding.maximum(noise.expand(s.shape)[:, entries])
    return Terms(terms, rounding)


def _rounding_errors(s: Tensor, eps: float) -> Tensor:
    if s.is_complex():
        return torch.maximum(_rounding_errors(s.real, eps), _rounding_errors(s.imag, eps))
    spacing = eps * s.abs()
    if len(entries := indices_of(_may_be_coarse(s[-2:], eps))):
        spacing = spacing.index_copy(1, entries, _spacing(s[:, entries], eps))
    return spacing / 2


def _may_be_coarse(last: Tensor, eps: float) -> Tensor:
    """A quick look at the last terms, which few sequences at full precision pass."""
    size = torch.where(last == 0, 1, last.abs())
    shifted = size * 10 ** (_SLACK / (2 * eps) / size).log10().floor()
    decimal = (shifted - shifted.round()).abs() <= 4 * eps * shifted
    return decimal.all(0) | (torch.frexp(last).mantissa * 2**24 % 1 == 0).all(0)


def _spacing(s: Tensor, eps: float) -> Tensor:
    size, fresh = s.abs(), s[1:] != s[:-1]
    decade = 10 ** torch.where(size > 0, size, 1).log10().floor()
    spacings = [
        eps * size,
        _decimal_spacing(size, fresh, eps).expand_as(s),
        _decimal_spacing(size / decade, fresh, eps) * decade,  # so many significant digits
        _single_spacing(s, fresh) * size,
    ]
    return torch.stack(spacings).amax(0)


def _mostly(holds: Tensor, fresh: Tensor) -> Tensor:
    """Exact terms need more digits as they go on; rounded ones mostly need the same number."""
    count = (holds[1:] & fresh).sum(0)
    return (count >= 3) & (2 * count > fresh.sum(0))


def _decimal_spacing(size: Tensor, fresh: Tensor, eps: float) -> Tensor:
    digits = torch.full_like(size, torch.inf)
    for places in range(_DIGITS, -1, -1):
        shifted = size * 10.0**places
        slack = 2 * eps * shifted
        on_grid = ((shifted - shifted.round()).abs() <= slack) & (slack < _SLACK)
        digits = torch.where(on_grid, places, digits)
    most = digits.amax(0)
    return torch.where(_mostly(digits == most, fresh) & (most >= _FEWEST_DIGITS), 10**-most, 0)


def _single_spacing(s: Tensor, fresh: Tensor) -> Tensor:
    """Single precision's epsilon, for terms that were computed in it and widened."""
    mantissa = torch.frexp(s).mantissa
    single = (mantissa * 2**24 % 1 == 0).all(0) & _mostly(mantissa * 2**20 % 1 != 0, fresh)
    return single * torch.finfo(torch.float32).eps


def jitter_pattern(s: Tensor) -> Tensor:
    """(count, 4) numbers in [−1, 1]. Chirps repeat exactly, and hold every frequency."""
    n = indices(1, len(s), s)
    return torch.sin((indices(2, 4, s).mT.sqrt() + 0.1) * n * n % (2 * torch.pi))


def with_jitter(terms: Terms) -> Tensor:
    """The terms beside two copies with other rounding errors, as (count, 3, entries).

    Each copy has errors of its own terms, and errors that add up as in a running sum.
    """
    s, rounding = terms
    own, summed = (jitter_pattern(s)[..., None] * rounding[:, None]).chunk(2, 1)
    copies = s.detach()[:, None] + 2 * own + 1.5 * summed.cumsum(0)
    return torch.cat([s[:, None], copies], 1)
