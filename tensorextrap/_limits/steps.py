"""Values at known steps h, for s(h) = s + c hᵖ + … with an order p that has to be observed.

The steps are distinct here, and decrease.
"""

import torch
from torch import Tensor

from .._methods.arithmetic import along_terms, delta, indices
from .._methods.elimination import eliminate, multipliers
from .limit import Limit, Terms, pick
from .rounding import with_jitter

FEWEST_TERMS = 3

_MOST_TERMS, _MOST_ORDERS = 48, 8
_SAFETY = 1.25  # Roache's factor for the grid convergence index of three grids
_TRUST, _HANDICAP = 10, 3  # as in auto.py


def at_steps(h: Tensor, terms: Terms) -> Limit:
    """The best estimate of s(0) from the first of the steps, with the observed order."""
    h, terms = h[: len(terms.s)][-_MOST_TERMS:], terms.rows(slice(-_MOST_TERMS, None))
    s = with_jitter(terms)
    h = along_terms(h / h[0], s)
    fits, orders = _power_law(h, s)
    order = _observed_order(orders[:, 0].detach(), terms)
    if len(s) == FEWEST_TERMS:
        return Limit(fits[0, 0], _convergence_index(h, s.detach(), fits.detach(), order), order)

    # Each pair holds a column of estimates, and the column that it refines.
    pairs, before, column = [(s[1:], s)], s, fits
    while len(pairs) <= 3 and len(column) > 1:
        pairs.append((column[1:], column))
        column = _power_law(h[-len(column) :], column)[0]
    known = order.nan_to_num(1).clamp(0.5, 8)
    whole, half = known.round().clamp(min=1), (2 * known).round() / 2
    for first, gap in ((torch.ones_like(known), 1), (whole, 1), (whole, 2), (half, 0.5)):
        count = min(len(s) - 1, _MOST_ORDERS)
        g = h[:, None] ** (first + gap * indices(0, count, s))
        before = s
        for column in eliminate(s, multipliers(g, count)):
            pairs.append((column, before))
            before = column
    value, error, _ = _least_error(h, pairs)
    if len(s) <= 5:  # so few can agree by chance, unless the order has settled too
        unsettled = (orders[-2, 0].detach() / order - 1).abs().nan_to_num(1).clamp(max=1)
        index = _convergence_index(h[-3:], s.detach()[-3:], fits.detach()[-1:], order)
        error = error.maximum(unsettled * index / 2)
    return Limit(value, error, order)


def _power_law(h: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
    """The s(0) and the p of s + c hᵖ through every three consecutive values.

    Where no positive p fits, they are the last of the three values and NaN.
    """
    gaps, steps = -delta(h.log()), delta(s)
    a, b = gaps[:-1], gaps[1:]
    ratio = steps.detach()[:-1] / steps.detach()[1:]
    fits = ratio.isfinite() & (ratio.real > 1.001 * a / b)
    target = (
        (torch.where(fits, steps[:-1], 2 * a / b) / torch.where(fits, steps[1:], 1)).abs().log()
    )
    # Newton's method on log((e^pa − 1) / (1 − e^−pb)) = target, which is nearly linear in p.
    p = (target - (a / b).log()) * 2 / (a + b)
    for _ in range(8):
        coarse, fine = -torch.expm1(-p * a), -torch.expm1(-p * b)
        misfit = p * a + (coarse / fine).log() - target
        p = (p - misfit / (a / coarse - b * (1 - fine) / fine)).maximum(p / 4)
    return s[2:] + torch.where(fits, steps[1:] / torch.expm1(p * b), 0), p.where(fits, torch.nan)


def _observed_order(orders: Tensor, terms: Terms) -> Tensor:
    """That of the finest three values. With more, those blurred by rounding are passed over."""
    clear = delta(terms.s.detach()).abs()[1:] > 1e3 * terms.rounding[2:]
    steady = torch.cat([torch.zeros_like(clear[:1]), delta(orders).abs() < 0.05 * orders[1:]])
    # An order that never settles, or whose values have few digits, is still the finest one's.
    rank = (clear & steady) * indices(1, len(orders), orders)
    blurred = (rank.amax(0) > 0) & (len(orders) > 3)
    return pick(orders, torch.where(blurred, rank.argmax(0), len(orders) - 1))


def _convergence_index(h: Tensor, s: Tensor, fit: Tensor, order: Tensor) -> Tensor:
    """The error for three values, which leave nothing to check the fit against."""
    steps, ratio = delta(s[:, 0]), h[1, 0] / h[2, 0]
    # A high order may be observed by chance, so the correction counts as third order's at least.
    correction = (fit[0, 0] - s[2, 0]).abs().maximum(steps[1].abs() / (ratio**3 - 1))
    diverges = (steps[0].sgn() * steps[1].sgn().conj()).real > 0
    spread = steps.abs().amax(0) * torch.where(diverges, _TRUST / (ratio - 1).clamp(max=1), 1)
    return _SAFETY * torch.where(order.isnan(), spread, correction) + _noise(fit)[0]


def _noise(column: Tensor) -> Tensor:
    return (column[:, 1:] - column[:, :1]).abs().amax(1)


def _least_error(h: Tensor, pairs: list[tuple[Tensor, Tensor]]) -> Limit:
    """Each estimate is compared with the two that it came from, as in Ridders' method."""
    # Steps that are close together show only a part of the way to zero.
    memory = (h[1:, 0] / -delta(h[:, 0])).clamp(min=1)
    values, errors = [], []
    for column, source in pairs:
        own, source = column.detach(), source.detach()[:, 0]
        change = (own[:, 0] - source[:-1]).abs().maximum((own[:, 0] - source[1:]).abs())
        change = torch.cat([change[:1], change[1:].maximum(change[:-1] / 10)])  # lest it be chance
        values.append(column[:, 0])
        errors.append((memory[-len(own) :] * change + _noise(own)).nan_to_num(torch.inf, torch.inf))
    finest, finest_errors = (torch.stack([u[-1] for u in rows]) for rows in (values, errors))
    error, index = finest_errors.min(0)
    verdict = pick(finest, index).detach()
    # Coarser windows amplify less rounding. They may sharpen the verdict, but not overturn it.
    coarser, coarser_errors = (torch.cat([u[:-1] for u in rows]) for rows in (values, errors))
    agrees = (coarser.detach() - verdict).abs() <= _TRUST * error
    coarser_errors = torch.where(agrees, _HANDICAP * coarser_errors, torch.inf)
    error, index = torch.cat([finest_errors, coarser_errors]).min(0)
    value = pick(torch.cat([finest, coarser]), index)
    # The least of many errors is partly luck, so it has to cover the close rivals too.
    distances = (finest - value).detach().abs()
    rivals = torch.where(finest_errors <= _TRUST * error, distances, 0).amax(0)
    return Limit.of(value, error.maximum(rivals / 2))
