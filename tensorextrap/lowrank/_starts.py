"""Outer products from which a fit of any format can start or grow."""

from functools import reduce

import torch
from torch import Generator, Tensor

from ._entries import Entries, flat_indices, squared_norm
from ._models import CP, Blocks
from ._models.cp import balanced
from ._models.linalg import solve_ridge
from ._sweeps import FilledSweep, best_sweep

_DENSE_SHARE = 0.05  # with more observed, alternating least squares finds its own way from noise
_POWER_STEPS = 6
_SWEEPS = 3
_MOST_PAIRED = 2_000_000
_MESSAGE_RIDGE = 10.0


def leading_terms(entries: Entries, count: int, generator: Generator) -> Blocks:
    """A rough CP fit of rank `count`."""
    model = CP(entries.shape, not entries.values.is_complex())
    terms = [_normal((size, count), entries.values, generator) for size in entries.shape]
    sweep = best_sweep(model, entries, (count,))
    if entries.share < _DENSE_SHARE and len(terms) > 2:
        terms[1:] = [_leading_span(entries, mode, terms[mode]) for mode in range(1, len(terms))]
    typical = (squared_norm(entries.values) / len(entries) / count) ** (0.5 / len(terms))
    terms = [typical * term / term.abs().square().mean(0).sqrt().clamp(min=1e-30) for term in terms]
    ridge = typical ** (2 * len(terms) - 2)  # as if each slice had one more entry, a zero
    for _ in range(_SWEEPS):
        if isinstance(sweep, FilledSweep):  # zeros in the gaps, which only shrink the fit
            terms = balanced(model.refit(terms, entries.dense[0], ridge))
        else:
            terms = balanced(sweep(terms, ridge))
    fitted = model.at(terms, entries)
    best_multiple = fitted.vdot(entries.values) / (squared_norm(fitted) or 1.0)
    return balanced([terms[0] * best_multiple, *terms[1:]])


def _leading_span(entries: Entries, mode: int, probes: Tensor) -> Tensor:
    """`probes` projected on the leading left singular vectors of an unfolding.

    The diagonal of its Gram matrix is left out. With few entries, it would drown the rest.
    """
    others = [k for k in range(len(entries.shape)) if k != mode]
    fibres = flat_indices(entries.indices[others], tuple(entries.shape[k] for k in others))
    fibres, order = fibres.sort()
    follows = fibres.diff() == 0
    paired = torch.cat([follows, follows.new_zeros(1)]) | torch.cat([follows.new_zeros(1), follows])
    fibres, order = fibres[paired][:_MOST_PAIRED], order[paired][:_MOST_PAIRED]
    if not len(order):
        return probes
    columns = fibres.unique_consecutive(return_inverse=True)[1]
    slices, values = entries.indices[mode, order].long(), entries.values[order, None]
    values = values.sgn() * values.abs().clamp(max=2 * values.abs().mean())  # tames heavy tails
    basis = torch.linalg.qr(probes).Q
    for _ in range(_POWER_STEPS):
        own = values.conj() * basis.index_select(0, slices)
        rest = _sum_by(columns, own, int(columns[-1]) + 1).index_select(0, columns) - own
        basis = torch.linalg.qr(_sum_by(slices, values * rest, len(basis))).Q
    return basis @ (basis.mH @ probes)


def pass_messages(entries: Entries, rank: int, steps: int, generator: Generator) -> Blocks:
    """A CP fit by belief propagation, for entries so few that least squares gets stuck on them.

    It is alternating least squares in which each entry sees rows that were fitted without it, so
    that no entry can confirm itself. Components are kept from fading, since zero attracts them.
    """
    indices, order = entries.indices.long(), len(entries.shape)
    values, scales = _equilibrate(entries)
    weights = 1 / (1 + values.abs().square())
    weights = (weights / (weights * values.abs().square()).mean().clamp(min=1e-30)).unsqueeze(1)
    typical, values = rank ** (-0.5 / order), values.unsqueeze(1)
    terms = [typical * _normal((size, rank), values, generator) for size in entries.shape]
    messages = [term[index] for term, index in zip(terms, indices, strict=True)]
    identity = torch.eye(rank).to(values)
    for _ in range(steps):
        for mode, (index, size) in enumerate(zip(indices, entries.shape, strict=True)):
            design = reduce(torch.mul, messages[:mode] + messages[mode + 1 :])
            weighted = weights * design.conj()
            grams = _sum_by(index, weighted.unsqueeze(2) * design.unsqueeze(1), size)
            inverses = solve_ridge(grams, identity.expand_as(grams), _MESSAGE_RIDGE)
            gains = (inverses.index_select(0, index) * weighted.unsqueeze(1)).sum(2)
            terms[mode] = _sum_by(index, gains * values, size)
            fitted = terms[mode].index_select(0, index)
            # The Sherman–Morrison formula takes each entry out of the fit of its row.
            error = values - (design * fitted).sum(1, keepdim=True)
            fitted -= gains * (error / (1 - (design * gains).sum(1, keepdim=True)))
            lengths = torch.linalg.vector_norm(terms[mode], dim=0).clamp(min=1e-30)
            boost = (typical * size**0.5 / lengths).clamp(min=1)
            messages[mode] = messages[mode].lerp(fitted * boost, 0.5)
    return balanced([term * scale.unsqueeze(1) for term, scale in zip(terms, scales, strict=True)])


def _equilibrate(entries: Entries) -> tuple[Tensor, list[Tensor]]:
    """The values with each slice divided by its typical size, which leaves the rank as it is."""
    values = entries.values
    scales = [values.real.new_ones(size) for size in entries.shape]
    for mode in [*range(len(scales))] * 4:
        index, sizes = entries.indices[mode].long(), values.abs()
        totals = _sum_by(index, sizes / sizes.mean().clamp(min=1e-30), len(scales[mode]))
        scale = (totals + 0.3) / (entries.counts(mode) + 0.3)  # a slice with few entries stays
        values, scales[mode] = values / scale[index], scales[mode] * scale
    spread = (squared_norm(values) / len(values)) ** 0.5 or 1.0
    return values / spread, [scales[0] * spread, *scales[1:]]


def _sum_by(index: Tensor, parts: Tensor, size: int) -> Tensor:
    return parts.new_zeros(size, *parts.shape[1:]).index_add_(0, index, parts)


def _normal(shape: tuple[int, ...], like: Tensor, generator: Generator) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=like.dtype).to(like.device)
