"""The search for the ranks and the ridge of one format, by trials on held-out entries."""

import math
from collections.abc import Generator, Iterator

from torch import Tensor

from ._entries import squared_norm
from ._messages import pass_messages
from ._models import Blocks, Model
from ._models.base import Ranks
from ._starts import leading_terms
from ._sweeps import CoordinateSweep, best_sweep
from ._trials import TRIAL_SWEEPS, Fit, Trials

_GAIN = 0.98  # a trial must leave at most this share of the mean squared error to be pursued
_RIDGE_STEP = 3.0
_MESSAGE_STEPS = (60, 150, 300, 600)
_SMALL_RANK = 14
_GOOD_FIT = 1e-3  # a mean squared error
_NEARLY_EXACT = 1e-6
_RESTART_NOISE = 0.02  # a heavy ridge would undo the start


class Search:
    """A walk through ranks and ridges that takes each step which lowers the held-out error."""

    def __init__(self, model: Model, trials: Trials, ranks: Ranks | None = None) -> None:
        self.model, self.trials, self.target = model, trials, ranks
        self.best = Fit([], [], math.inf, 1.0, 0.0, 1.0)
        # The first trial is charged in advance, so that a dear format waits for its turn.
        self.cost = TRIAL_SWEEPS * self._sweep_cost((1,) * len(model.limits()))
        # With scarce entries, the error before belief propagation says little about a format.
        self.is_untried = self._affords(_MESSAGE_STEPS[1])

    @property
    def is_exact(self) -> bool:
        return self.best.noise <= self.trials.exact

    def explore(self, start: Blocks | None = None) -> Iterator[None]:
        """Find about the best that the format can do, with a pause after each trial."""
        if start is not None:
            yield from self._try(start)
        yield from self._grow() if self.target is None else self._reach(self.target)
        yield from self._restart()

    def refine(self) -> Iterator[None]:
        """Settle the ridge, and then drop the components that do not help."""
        while self.trials.ridge is None and (yield from self._tune()):
            if self.target is not None or not (yield from self._grow()):
                break
        if self.target is None:
            yield from self._prune()

    @property
    def _ranks(self) -> Ranks:
        blocks = self.best.blocks
        return self.model.ranks(blocks) if blocks else (0,) * len(self.model.limits())

    def _grow(self) -> Generator[None, None, bool]:
        """Raise the ranks for as long as that helps, and faster the more entries there are."""
        grew = False
        while not self.is_exact and self._ranks != self.model.limits():
            top = max(self._ranks)
            count = max(top, 2) if self._can_fit(max(2 * top, 2), 0.5) else max(top // 2, 1)
            if not self._can_fit(top + count, math.inf):
                break
            if not (yield from self._try(self._extended(count))):
                break
            grew = True
            if self.trials.exact < self.best.noise < _NEARLY_EXACT:
                yield from self._prune()  # the ridge is now too weak to remove spare components
            if count > 4 and max(self._ranks) < top + count / 2:
                break  # the ridge removed most of what was added
        return grew

    def _reach(self, target: Ranks) -> Iterator[None]:
        """Double the ranks up to `target`. Starting there would fit the pattern of the gaps."""
        goal = top = max(self._ranks)
        while not self.is_exact and goal < max(target):
            goal = min(max(2 * goal, 2), max(target))
            blocks = self.model.truncate(self._extended(goal - top), target, 0)[0]
            self.best = self._fit(blocks, self._noise(blocks), 1.0)
            top = max(self._ranks)
            yield
        if self.best.noise > _GOOD_FIT and goal <= _SMALL_RANK and self._can_fit(top + 2, 1):
            yield from self._try(self._extended(2))  # a spare component may replace a stuck one

    def _extended(self, count: int) -> Blocks:
        """The best fit, plus so many outer products that fit its residual."""
        model, blocks, residual = self.model, self.best.blocks, self.trials.train
        if blocks:
            residual = residual.with_values(residual.values - model.at(blocks, residual))
        new = model.from_terms(leading_terms(residual, count, self.trials.generator))
        return model.add(blocks, new) if blocks else new

    def _restart(self) -> Iterator[None]:
        """Start afresh by belief propagation, for longer each time, while the fit looks stuck."""
        model, train, ranks = self.model, self.trials.train, self._message_ranks()
        for steps in _MESSAGE_STEPS:
            before = self.best.error
            if self.best.noise < _GOOD_FIT or not self._affords(steps):
                return
            blocks = pass_messages(model, train, ranks, steps, self.trials.generator)
            self.cost += steps * CoordinateSweep(model, train).cost(ranks)
            fit = self._fit(blocks, _RESTART_NOISE, 1.0)
            self.best = min(self.best, fit, key=lambda fit: fit.error)
            yield
            if fit.error < _GAIN * before and self.target is None:
                yield from self._grow()
            self.is_untried &= steps < _MESSAGE_STEPS[1]
            if before < 0.5 and abs(fit.error - before) < 0.2 * before:
                return  # two starts agree

    def _message_ranks(self) -> Ranks:
        """A few more components than the entries are likely to determine, which helps a lot."""
        rank = min(len(self.trials.train) // (4 * sum(self.model.shape)) + 4, _SMALL_RANK)
        while rank > 1 and not self._can_fit(rank, 1.2):
            rank -= 1
        return self._capped(rank)

    def _affords(self, steps: int) -> bool:
        """Whether entries are so scarce that so many steps may help, and cheap enough."""
        train = self.trials.train
        scarce = steps * train.share <= 8 or steps * len(train) <= 60_000
        cost = steps * CoordinateSweep(self.model, train).cost(self._message_ranks())
        return scarce and cost <= (3e10 if self.best.error > 0.5 else 3e9)

    def _capped(self, rank: int) -> Ranks:
        return tuple(min(rank, limit) for limit in self.model.limits())

    def _can_fit(self, rank: int, load: float) -> bool:
        """Whether a sweep is possible, with at most `load` parameters for each entry."""
        enough = self.model.parameters(self._capped(rank)) <= load * len(self.trials.train)
        return enough and self._sweep_cost(self._capped(rank)) < math.inf

    def _tune(self) -> Generator[None, None, bool]:
        """Lower the ridge while that helps, or else raise it."""
        if self.model.parameters(self._ranks) < (1 - _GAIN) / 2 * len(self.trials.train):
            return False  # so few parameters fit too little of the noise for any ridge to gain
        for step in (1 / _RIDGE_STEP, _RIDGE_STEP):
            moved = False
            while not self.is_exact and (yield from self._try(self.best.blocks, step)):
                moved = True
            if moved:
                return True
        return False

    def _prune(self) -> Iterator[None]:
        """Cut the ranks at a gap in their spectra, and then one by one, while that is no worse."""
        size = self.trials.train.size
        yield from self._cut(_at_gap(self.best.spectra, math.sqrt(self.best.error * size)))
        while 1 < max(self.model.ranks(self.best.blocks)) <= _SMALL_RANK:
            if not (yield from self._cut(_without_weakest(self.best.spectra))):
                return

    def _cut(self, ranks: Ranks) -> Generator[None, None, bool]:
        before = self.best
        if ranks != self.model.ranks(before.blocks):
            blocks = self.model.truncate(before.blocks, ranks, 0)[0]
            fit = self._fit(blocks, before.noise, before.caution)
            if fit.error <= max(before.error, self.trials.exact):
                self.best = fit
            yield
        return self.best is not before

    def _try(self, blocks: Blocks, step: float = 1.0) -> Generator[None, None, bool]:
        """Fit from `blocks` and keep the better fit. Returns whether the gain is worth pursuing."""
        before = self.best
        fit = self._fit(blocks, self._noise(blocks), before.caution * step)
        if fit.error < before.error or not before.blocks:
            self.best = fit
        yield
        return fit.error < _GAIN * before.error

    def _fit(self, blocks: Blocks, noise: float, caution: float) -> Fit:
        model, trials, spent = self.model, self.trials, self.trials.cost
        fit = trials.anneal(model, blocks, noise, caution)
        if self.target and any(map(int.__gt__, model.ranks(fit.blocks), self.target)):
            blocks = model.truncate(fit.blocks, self.target, 0)[0]
            fit = trials.anneal(model, blocks, fit.noise, caution)
        self.cost += trials.cost - spent
        return fit

    def _sweep_cost(self, ranks: Ranks) -> float:
        return best_sweep(self.model, self.trials.train, ranks).cost(ranks)

    def _noise(self, start: Blocks) -> float:
        if self.best.blocks:
            return self.best.noise
        return squared_norm(self.trials.errors(self.model, start)) / len(self.trials.held_out)


def _at_gap(spectra: list[Tensor], error: float) -> Ranks:
    """Each rank cut at the first steep fall of its spectrum to components as weak as `error`."""
    ranks = []
    for norms in spectra:
        steep = ((norms[:-1] > 3 * norms[1:]) & (norms[1:] < error)).nonzero()
        ranks.append(int(steep[0]) + 1 if len(steep) else len(norms))
    return tuple(ranks)


def _without_weakest(spectra: list[Tensor]) -> Ranks:
    weakest = min(float(norms[-1]) for norms in spectra if len(norms) > 1)
    return tuple(max(len(norms) - (float(norms[-1]) <= 2 * weakest), 1) for norms in spectra)
