"""The choice among formats, and the final fit of the winner to all entries."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .. import Method
from ._als import ALS
from ._entries import Entries, squared_norm
from ._models import Blocks, Model
from ._models.base import Ranks
from ._search import Search, Trials
from ._sweeps import best_sweep

_FREE = 3e8  # the cost, as sweeps estimate it, that any format may spend


class Selection(NamedTuple):
    """A fit to the entries divided by `unit`. Errors are relative, and NaN if none was held out."""

    model: Model
    blocks: Blocks
    unit: float
    ridge: float
    error: float
    baseline: float  # the error of predicting the mean
    evals: int


def select(
    entries: Entries,
    models: Sequence[Model],
    ranks: Ranks | None,
    least_ridge: float,
    method: str | Method,
    seed: int,
    *,
    held_out: Tensor | None = None,
) -> Selection:
    """The best of `models` on the entries in `held_out`, after fits to the others."""
    generator, unit = torch.Generator().manual_seed(seed), typical_size(entries.values)
    entries = entries.with_values(entries.values / unit)
    held_out = entries.hold_out(generator) if held_out is None else held_out
    scored = bool(held_out.any())
    train, test = entries.subset(~held_out), entries.subset(held_out) if scored else entries
    trials = Trials(train, test, method, generator, least_ridge)
    winner = _race([Search(model, trials, ranks) for model in models])
    fit, size = winner.best, squared_norm(test.values) / len(test) or 1.0
    spread = squared_norm(test.values - train.values.mean()) / len(test)
    error, baseline = (math.sqrt(e / size) if scored else math.nan for e in (fit.error, spread))
    return Selection(winner.model, fit.blocks, unit, fit.ridge, error, baseline, trials.evals)


def _race(searches: list[Search]) -> Search:
    """Advance the searches in turn. The further one is behind, the less it may spend."""
    walks = {search: search.walk() for search in searches}

    def handicap(search: Search) -> float:
        if search.cost < _FREE:
            return 0.0
        return search.cost * min(search.best.error / (leader.best.error or 1e-300), 1e3) ** 2

    leader = searches[0]
    while walks:
        search = leader if leader.is_exact and leader in walks else min(walks, key=handicap)
        beaten = leader.is_exact or handicap(search) > leader.cost
        if leader not in walks and beaten:
            break
        if next(walks[search], StopIteration) is StopIteration:
            del walks[search]
        leader = min(searches, key=lambda search: search.best.error)
    return leader


def refit(
    entries: Entries, choice: Selection, method: str | Method, rtol: float, max_evals: int
) -> tuple[Selection, bool]:
    """The chosen model fitted to all entries, and whether that fit converged."""
    model, entries = choice.model, entries.with_values(entries.values / choice.unit)
    als = ALS(best_sweep(model, entries, model.ranks(choice.blocks)), choice.blocks, choice.ridge)
    converged = als.settle(method, max_evals, rtol)
    return choice._replace(blocks=als.blocks, evals=choice.evals + len(als.objectives)), converged


def typical_size(values: Tensor) -> float:
    """The root mean square, without squaring anything that might overflow. Never 0."""
    largest = float(values.abs().max())
    return largest * math.sqrt(squared_norm(values / largest) / len(values)) if largest else 1.0
