"""The choice among formats, and the final fit of the winner to all entries."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .. import Method
from ._als import Descent, descend
from ._entries import Entries, squared_norm
from ._models import CP, Blocks, Model
from ._models.base import Ranks
from ._models.cp import balanced
from ._search import Search
from ._starts import leading_terms
from ._trials import Trials

_LARGE = 200_000
_SINGLE = {torch.float64: torch.float32, torch.complex128: torch.complex64}
_SINGLE_NOISE = 1e-7  # a mean squared error that may be due to single precision
_FREE = 1.5e8  # the cost, as sweeps estimate it, that any format may spend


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
    ridge: float | None,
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
    trials = Trials(train, test, method, generator, ridge)
    winner = _search(trials, models, ranks)
    fit, size = winner.best, squared_norm(test.values) / len(test) or 1.0
    spread = squared_norm(test.values - train.values.mean()) / len(test)
    error, baseline = (math.sqrt(e / size) if scored else math.nan for e in (fit.error, spread))
    ridge = fit.ridge if ridge is None else ridge
    return Selection(winner.model, fit.blocks, unit, ridge, error, baseline, trials.evals)


def _search(trials: Trials, models: Sequence[Model], ranks: Ranks | None) -> Search:
    """Large data is searched in single precision, unless its errors turn out to be too small."""
    dtype, quick = trials.train.values.dtype, trials
    if len(trials.train) > _LARGE and dtype in _SINGLE:
        train, held_out = (
            e.with_values(e.values.to(_SINGLE[dtype])) for e in (trials.train, trials.held_out)
        )
        quick = replace(trials, train=train, held_out=held_out)
    winner = _race([Search(model, quick, ranks) for model in models])
    _finish(winner.refine())
    if quick is not trials:
        trials.evals = quick.evals
        blocks = [block.to(torch.promote_types(block.dtype, dtype)) for block in winner.best.blocks]
        winner.best = winner.best._replace(blocks=blocks)
        if winner.best.noise < _SINGLE_NOISE:
            winner = Search(winner.model, trials, ranks)
            _finish(winner.explore(blocks))
    return winner


def _finish(steps: Iterator[None]) -> None:
    for _ in steps:
        pass


def _race(searches: list[Search]) -> Search:
    """Advance the searches in turn. The further one is behind, the less it may spend."""
    walks = {search: search.explore() for search in searches}

    def handicap(search: Search) -> float:
        if search.cost < _FREE or search.is_untried:
            return 0.0
        lag = search.best.error / (leader.best.error or 1e-300) if search.best.blocks else 2.0
        return search.cost * min(lag, 1e3) ** 2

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
) -> tuple[Selection, Descent]:
    """The chosen model fitted to all entries."""
    model, entries = choice.model, entries.with_values(entries.values / choice.unit)
    start = model.balance(choice.blocks)
    run = descend(model, entries, start, choice.ridge, method, rtol, max_evals)
    return choice._replace(blocks=run.blocks, evals=choice.evals + run.evals), run


def with_empty_slices(choice: Selection, entries: Entries) -> Selection:
    """A fit to the `compact` form of `entries`, with the mean slice in place of each empty one."""
    model, blocks = type(choice.model)(entries.shape, choice.model.real), list(choice.blocks)
    for mode, block in enumerate(blocks[: len(model.shape)]):
        rows = block.movedim(model.row_axis, 0)
        if len(rows) < entries.shape[mode]:
            every = rows.mean(0, keepdim=True).repeat_interleave(entries.shape[mode], 0)
            every[entries.counts(mode) > 0] = rows
            blocks[mode] = every.movedim(0, model.row_axis)
    return choice._replace(model=model, blocks=blocks)


def annealed_start(
    model: CP, entries: Entries, rank: int, method: str | Method, seed: int
) -> Blocks:
    """Factors of exactly this rank, near a good fit, from which least squares needs no ridge."""
    choice = select(entries, [model], (rank,), 0.0, method, seed)
    blocks = balanced([choice.blocks[0] * choice.unit, *choice.blocks[1:]])
    if missing := rank - model.ranks(blocks)[0]:
        residual = entries.with_values(entries.values - model.at(blocks, entries))
        generator = torch.Generator().manual_seed(seed)
        blocks = model.add(blocks, leading_terms(residual, missing, generator))
    return blocks


def typical_size(values: Tensor) -> float:
    """The root mean square, without squaring anything that might overflow. Never 0."""
    largest = float(values.abs().max())
    return largest * math.sqrt(squared_norm(values / largest) / len(values)) if largest else 1.0
