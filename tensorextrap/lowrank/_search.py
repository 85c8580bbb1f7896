"""The search for the ranks and the ridge of one format, by trials on held-out entries."""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from .. import Method
from ._als import ALS
from ._entries import Entries, squared_norm
from ._models import Blocks, Model
from ._models.base import Ranks
from ._starts import leading_terms, pass_messages
from ._sweeps import OVERHEAD, best_sweep

_TRIAL_RTOL = 3e-3
_TRIAL_SWEEPS = 60
_GAIN = 0.98  # a trial must leave at most this share of the mean squared error to be pursued
_RIDGE_STEP = 3.0
_NEGLIGIBLE = 1e-4  # a component's energy, as a share of that of the error
_MESSAGE_STEPS = (60, 150, 300, 600)
_MOST_MESSAGE_RANK = 14
_RESTART_NOISE = 0.02  # a heavy ridge would undo the start


class Fit(NamedTuple):
    blocks: Blocks
    spectra: list[Tensor]  # the norms of the components, for each rank
    error: float  # the mean squared error on the held-out entries
    noise: float  # the same, but little moved by a few entries
    ridge: float
    caution: float  # the ridge as a multiple of the one that the noise calls for


@dataclass
class Trials:
    """What the searches of all formats share. The values have a mean square of about 1."""

    train: Entries
    held_out: Entries
    method: str | Method
    generator: torch.Generator
    least_ridge: float = 0.0
    evals: int = 0
    _messages: dict[int, Blocks] = field(default_factory=dict)

    @property
    def exact(self) -> float:
        """A mean squared error that is all rounding."""
        return torch.finfo(self.train.values.dtype).eps ** 1.5

    def messages(self, steps: int) -> Blocks:
        if steps not in self._messages:
            self._messages[steps] = pass_messages(
                self.train, self.message_rank, steps, self.generator
            )
        return self._messages[steps]

    @property
    def message_rank(self) -> int:
        """A few more components than the entries are likely to determine, which helps a lot."""
        return min(len(self.train) // (4 * sum(self.train.shape)) + 4, _MOST_MESSAGE_RANK)


class Search:
    """A walk through ranks and ridges that takes each step which lowers the held-out error.

    The ridge follows that error. On exactly low-rank data the two drive each other to zero.
    """

    def __init__(self, model: Model, trials: Trials, ranks: Ranks | None = None) -> None:
        self.model, self.trials, self.target = model, trials, ranks
        self.best = Fit([], [], math.inf, 1.0, 0.0, 1.0)
        self.cost = 0.0

    @property
    def is_exact(self) -> bool:
        return self.best.noise <= self.trials.exact

    def walk(self, start: Blocks | None = None) -> Iterator[None]:
        """Improve `best`, with a pause after each trial."""
        if start is not None:
            yield from self._try(start)
        yield from self._grow()
        yield from self._restart()
        while (yield from self._tune()) and (yield from self._grow()):
            pass
        if self.target is None:
            yield from self._prune()

    def _grow(self) -> Generator[None, None, bool]:
        """Add outer products that fit the residual, for as long as they help."""
        model, train, grew = self.model, self.trials.train, False
        while not self.is_exact and (count := self._growth()):
            blocks, residual = self.best.blocks, train
            if blocks:
                residual = train.with_values(train.values - self._predict(blocks, train))
            new = model.from_terms(leading_terms(residual, count, self.trials.generator))
            if not (yield from self._try(model.add(blocks, new) if blocks else new)):
                break
            grew = True
        return grew

    def _growth(self) -> int:
        """How far to raise each rank: to the target, or by more the more entries there are."""
        model, train, limits = self.model, self.trials.train, self.model.limits()
        ranks = model.ranks(self.best.blocks) if self.best.blocks else (0,) * len(limits)
        if self.target is not None:
            missing = max(goal - rank for goal, rank in zip(self.target, ranks, strict=True))
            # Beyond the target, a spare component can take the place of one that is stuck.
            return missing or int(self._looks_stuck())
        if all(rank >= limit for rank, limit in zip(ranks, limits, strict=True)):
            return 0
        for count, load in ((max(*ranks, 2), 0.5), (max(*ranks, 2) // 2, 1), (1, math.inf)):
            raised = tuple(min(r + count, limit) for r, limit in zip(ranks, limits, strict=True))
            if (
                model.parameters(raised) <= load * len(train)
                and self._sweep_cost(raised) < math.inf
            ):
                return count
        return 0

    def _restart(self) -> Iterator[None]:
        """Start afresh by belief propagation, for longer each time, while the fit looks stuck."""
        model, trials = self.model, self.trials
        for steps in _MESSAGE_STEPS:
            before = self.best.error
            work = steps * len(trials.train) * len(model.shape) * trials.message_rank**2
            if not self._looks_stuck() or work > (5e9 if before > 0.5 else 5e8):
                return
            rank = trials.message_rank
            while rank > 1 and not self._is_determined(rank):
                rank -= 1
            terms = trials.messages(steps)
            blocks = model.truncate(model.from_terms(terms), (rank,) * len(model.limits()), 0)[0]
            fit = self._fit(blocks, _RESTART_NOISE, 1.0)
            self.best = min(self.best, fit, key=lambda fit: fit.error)
            yield
            if fit.error < _GAIN * before:
                yield from self._grow()
            if before < 0.5 and abs(fit.error - before) < 0.2 * before:
                return  # two starts agree

    def _is_determined(self, rank: int) -> bool:
        ranks = tuple(min(rank, limit) for limit in self.model.limits())
        enough = self.model.parameters(ranks) <= 0.7 * len(self.trials.train)
        return enough and self._sweep_cost(ranks) < math.inf

    def _looks_stuck(self) -> bool:
        return self.best.noise > 1e-3

    def _tune(self) -> Generator[None, None, bool]:
        """Lower the ridge while that helps, or else raise it."""
        for step in (1 / _RIDGE_STEP, _RIDGE_STEP):
            moved = False
            while not self.is_exact and (yield from self._try(self.best.blocks, step)):
                moved = True
            if moved:
                return True
        return False

    def _prune(self) -> Iterator[None]:
        """Cut the ranks at the widest gap in their spectra, or else by one, while that is no worse."""
        while max(ranks := self.model.ranks(self.best.blocks)) > 1:
            cuts = [_at_gap(self.best.spectra)]
            if max(ranks) <= _MOST_MESSAGE_RANK:
                cuts.append(_without_weakest(self.best.spectra))
            for cut in dict.fromkeys(cut for cut in cuts if cut != ranks):
                blocks = self.model.truncate(self.best.blocks, cut, 0)[0]
                fit = self._fit(blocks, self.best.noise, self.best.caution)
                yield
                if fit.error <= max(self.best.error, self.trials.exact):
                    self.best = fit
                    break
            else:
                return

    def _try(self, blocks: Blocks, step: float = 1.0) -> Generator[None, None, bool]:
        """Fit from `blocks` and keep the better fit. Returns whether the gain is worth pursuing."""
        before = self.best
        fit = self._fit(blocks, before.noise, before.caution * step)
        if fit.error < before.error or not before.blocks:
            self.best = fit
        yield
        return fit.error < _GAIN * before.error

    def _fit(self, blocks: Blocks, noise: float, caution: float) -> Fit:
        fit = self._anneal(blocks, noise, caution)
        if self.target and any(map(int.__gt__, self.model.ranks(fit.blocks), self.target)):
            blocks = self.model.truncate(fit.blocks, self.target, 0)[0]
            return self._anneal(blocks, fit.noise, caution)
        return fit

    def _anneal(self, blocks: Blocks, noise: float, caution: float) -> Fit:
        """Fit again and again, with the ridge that the last fit's error calls for."""
        model, trials, train = self.model, self.trials, self.trials.train
        blocks = model.truncate(blocks, model.limits(), 0)[0]
        while True:
            # Under a Gaussian prior, the best ridge is the noise over the variance of a parameter.
            ranks = model.ranks(blocks)
            variance = model.penalty(blocks) / min(model.parameters(ranks), len(train))
            ridge = max(caution * min(noise, 1.0) / (variance or 1.0), trials.least_ridge)
            blocks = self._descend(blocks, ridge)
            before, (error, noise) = noise, self._score(blocks)
            least = math.sqrt(max(_NEGLIGIBLE * min(noise, 1.0), trials.exact) * train.size)
            blocks, spectra = model.truncate(blocks, ranks, least)
            if not trials.exact < noise < 0.5 * before:
                return Fit(blocks, spectra, error, noise, ridge, caution)

    def _descend(self, blocks: Blocks, ridge: float) -> Blocks:
        ranks, trials = self.model.ranks(blocks), self.trials
        als = ALS(best_sweep(self.model, trials.train, ranks), blocks, ridge)
        als.settle(trials.method, _TRIAL_SWEEPS, _TRIAL_RTOL)
        trials.evals += len(als.objectives)
        self.cost += len(als.objectives) * (self._sweep_cost(ranks) + OVERHEAD)
        return als.blocks

    def _sweep_cost(self, ranks: Ranks) -> float:
        return best_sweep(self.model, self.trials.train, ranks).cost(ranks)

    def _predict(self, blocks: Blocks, entries: Entries) -> Tensor:
        work = len(entries) * self.model.work_per_entry(self.model.ranks(blocks))
        if entries.size < work / 4 and self.trials.train.fits_dense:
            return self.model.expand(blocks).take(entries.places)
        return self.model.predict(blocks, entries.indices)

    def _score(self, blocks: Blocks) -> tuple[float, float]:
        held_out = self.trials.held_out
        errors = self._predict(blocks, held_out) - held_out.values
        error = squared_norm(errors) / len(errors)
        # One slice that is left with too few entries must not hold up the ridge of all the rest.
        return error, min(error, 100 * float(errors.abs().quantile(0.8)) ** 2)


def _at_gap(spectra: list[Tensor]) -> Ranks:
    """Each rank cut where its spectrum falls most steeply, of the falls after its first third."""
    ranks = []
    for norms in spectra:
        falls = (norms[:-1] / norms[1:]).nan_to_num(1.0)
        steep = (falls > 4).nonzero()
        ranks.append(int(steep[-1]) + 1 if len(steep) else len(norms))
    return tuple(ranks)


def _without_weakest(spectra: list[Tensor]) -> Ranks:
    weakest = min(float(norms[-1]) for norms in spectra if len(norms) > 1)
    return tuple(max(len(norms) - (float(norms[-1]) <= 2 * weakest), 1) for norms in spectra)
