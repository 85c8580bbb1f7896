"""A start by belief propagation, for entries so few that least squares gets stuck on them.

It is alternating least squares in which each entry sees rows that were fitted without it, so that
no entry can confirm itself. Those rows are the messages.
"""

import torch
from torch import Generator, Tensor

from ._entries import Entries, squared_norm
from ._models import Blocks, Model
from ._models.base import Ranks
from ._models.linalg import solve_ridge
from ._starts import normal, sum_by

_RIDGE = 10.0


def pass_messages(
    model: Model, entries: Entries, ranks: Ranks, steps: int, generator: Generator
) -> Blocks:
    """A rough fit from a random start. A block that all entries share keeps its random values."""
    indices, order = entries.indices.long(), len(entries.shape)
    values, scales = _equilibrate(entries)
    weights = 1 / (1 + values.abs().square())  # large entries would decide too early
    weights = (weights / (weights * values.abs().square()).mean().clamp(min=1e-30)).unsqueeze(1)
    blocks = [normal(shape, values, generator) for shape in model.block_shapes(ranks)]
    typical = (squared_norm(model.at(blocks, entries)) / len(entries)) ** (-0.5 / order)
    messages = [typical * blocks[mode][index] for mode, index in enumerate(indices)]
    values = values.unsqueeze(1)
    for _ in range(steps):
        for mode, (index, size) in enumerate(zip(indices, entries.shape, strict=True)):
            design = model.design([*messages, *blocks[order:]], mode, [None] * order)
            weighted = weights * design.conj()
            grams = sum_by(index, weighted.unsqueeze(2) * design.unsqueeze(1), size)
            identity = torch.eye(design.shape[1], dtype=grams.dtype, device=grams.device)
            inverses = solve_ridge(grams, identity.expand_as(grams), _RIDGE).contiguous()
            gains = (inverses.index_select(0, index) * weighted.unsqueeze(1)).sum(2)
            rows = sum_by(index, gains * values, size)
            fitted = rows.index_select(0, index)
            # The Sherman–Morrison formula takes each entry out of the fit of its row.
            error = values - (design * fitted).sum(1, keepdim=True)
            fitted -= gains * (error / (1 - (design * gains).sum(1, keepdim=True)))
            # Zero attracts the iteration, so no column is allowed to fade.
            lengths = torch.linalg.vector_norm(rows, dim=0).clamp(min=1e-30)
            fitted *= (typical * size**0.5 / lengths).clamp(min=1)
            messages[mode] = messages[mode].lerp(fitted.view_as(messages[mode]), 0.5)
            blocks[mode] = (rows * scales[mode].unsqueeze(1)).view_as(blocks[mode])
    return blocks


def _equilibrate(entries: Entries) -> tuple[Tensor, list[Tensor]]:
    """The values with each slice divided by its typical size, which leaves the rank as it is."""
    values = entries.values
    scales = [values.real.new_ones(size) for size in entries.shape]
    for mode in [*range(len(scales))] * 4:
        index, sizes = entries.indices[mode].long(), values.abs()
        totals = sum_by(index, sizes / sizes.mean().clamp(min=1e-30), len(scales[mode]))
        counts = entries.counts(mode).to(totals.dtype)
        scale = (totals + 0.3) / (counts + 0.3)  # a slice with few entries stays
        values, scales[mode] = values / scale[index], scales[mode] * scale
    spread = (squared_norm(values) / len(values)) ** 0.5 or 1.0
    return values / spread, [scales[0] * spread, *scales[1:]]
