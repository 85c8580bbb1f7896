"""Outer products from which a fit of any format can start or grow."""

import torch
from torch import Generator, Tensor

from ._entries import Entries, flat_indices, squared_norm
from ._models import CP, Blocks
from ._models.cp import balanced
from ._sweeps import FilledSweep, best_sweep

_DENSE_SHARE = 0.05  # with more observed, alternating least squares finds its own way from noise
_POWER_STEPS = 6
_SWEEPS = 3
_MOST_PAIRED = 2_000_000


def leading_terms(entries: Entries, count: int, generator: Generator) -> Blocks:
    """A rough CP fit of rank `count`."""
    model = CP(entries.shape, not entries.values.is_complex())
    terms = [normal((size, count), entries.values, generator) for size in entries.shape]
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
        rest = sum_by(columns, own, int(columns[-1]) + 1).index_select(0, columns) - own
        basis = torch.linalg.qr(sum_by(slices, values * rest, len(basis))).Q
    return basis @ (basis.mH @ probes)


def sum_by(index: Tensor, parts: Tensor, size: int) -> Tensor:
    return parts.new_zeros(size, *parts.shape[1:]).index_add_(0, index, parts)


def normal(shape: tuple[int, ...], like: Tensor, generator: Generator) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=like.dtype).to(like.device)
