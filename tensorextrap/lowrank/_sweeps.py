"""One sweep of alternating least squares, in several ways that have the same fixed points."""

import math
from abc import ABC, abstractmethod

from torch import Tensor

from ._entries import Entries, squared_norm
from ._models import CP, Blocks, Model
from ._models.base import CHUNK, Ranks
from ._models.linalg import solve_ridge

_WIDEST = 1024  # unknowns in one least-squares problem
OVERHEAD = 1.5e6  # nanoseconds that a sweep takes however small it is


class Sweep(ABC):
    """Updates each block in turn. It is called on the blocks that `misfit` saw last."""

    model: Model
    patience = 3  # the sweeps over which progress is judged

    @abstractmethod
    def misfit(self, blocks: Blocks) -> float:
        """The sum of squared errors on the observed entries."""

    @abstractmethod
    def __call__(self, blocks: Blocks, ridge: float) -> Blocks: ...


class FullSweep(Sweep):
    """For a tensor with no gaps."""

    def __init__(self, model: Model, data: Tensor) -> None:
        self.model, self.data = model, data

    def misfit(self, blocks: Blocks) -> float:
        return squared_norm(self.model.expand(blocks).sub_(self.data))

    def __call__(self, blocks: Blocks, ridge: float) -> Blocks:
        return self.model.refit(blocks, self.data, ridge)


class PartialSweep(Sweep):
    """For some of the entries of a tensor."""

    def __init__(self, model: Model, entries: Entries) -> None:
        self.model, self.entries = model, entries

    @abstractmethod
    def cost(self, ranks: Ranks) -> float:
        """Roughly the nanoseconds of a sweep on one core, or infinity if it cannot be made."""


class CoordinateSweep(PartialSweep):
    """Solves the normal equations of each slice, at a cost that follows the number of entries."""

    def cost(self, ranks: Ranks) -> float:
        widths = self.model.widths(ranks)
        if not self.model.has_design or max(widths) > _WIDEST:
            return math.inf
        order = len(self.model.shape)
        reads = order * (100 * order + 3 * self.model.work_per_entry(ranks))
        return len(self.entries) * (reads + 0.1 * sum(width**2 for width in widths))

    def misfit(self, blocks: Blocks) -> float:
        return squared_norm(self.model.predict(blocks, self.entries.indices) - self.entries.values)

    def __call__(self, blocks: Blocks, ridge: float) -> Blocks:
        blocks = [block.contiguous() for block in blocks]
        for block, old in enumerate(blocks):
            build = self._by_slice if block < len(self.model.shape) else self._shared
            blocks[block] = solve_ridge(*build(blocks, block), ridge).reshape(old.shape)
        return blocks

    def _by_slice(self, blocks: Blocks, mode: int) -> tuple[Tensor, Tensor]:
        slices, indices, sources = self.entries.groups(mode)
        values, width = self.entries.grouped_values(mode), blocks[mode][0].numel()
        grams = values.new_zeros(len(blocks[mode]), width, width)
        targets = values.new_zeros(len(blocks[mode]), 1, width)
        step = max(self._chunk(blocks) // sources.shape[1], 1)
        for start in range(0, len(slices), step):
            part = slice(start, start + step)
            design = self.model.design(blocks, mode, indices[:, part].flatten(1))
            design.index_fill_(0, (sources[part].view(-1) < 0).nonzero()[:, 0], 0)
            design = design.view(-1, sources.shape[1], width)
            grams.index_add_(0, slices[part], design.mH.bmm(design))
            targets.index_add_(0, slices[part], values[part, None].bmm(design.conj()))
        return grams, targets.mT

    def _shared(self, blocks: Blocks, block: int) -> tuple[Tensor, Tensor]:
        entries, width, step = self.entries, blocks[block].numel(), self._chunk(blocks)
        gram, target = entries.values.new_zeros(width, width), entries.values.new_zeros(width)
        for indices, values in zip(
            entries.indices.split(step, 1), entries.values.split(step), strict=True
        ):
            design = self.model.design(blocks, block, indices)
            gram.addmm_(design.mH, design)
            target.addmv_(design.mH, values)
        return gram, target

    def _chunk(self, blocks: Blocks) -> int:
        return CHUNK // self.model.work_per_entry(self.model.ranks(blocks))


class DenseSweep(PartialSweep):
    """A sweep that forms the dense tensor."""

    def misfit(self, blocks: Blocks) -> float:
        entries, self._fit = self.entries, self.model.expand(blocks)
        fitted = self._fit.view(-1).index_select(0, entries.places)
        return squared_norm(fitted.sub_(entries.values))


class MaskedSweep(DenseSweep):
    """The same equations as `CoordinateSweep` for CP, built by dense matrix products."""

    model: CP

    def cost(self, ranks: Ranks) -> float:
        if not (isinstance(self.model, CP) and self.entries.fits_dense):
            return math.inf
        (rank,), shape = ranks, self.model.shape
        halves = sum(math.prod(part) for part in self.model.halves())
        products = (0.15 * self.entries.size + 4 * halves + 0.1 * rank * sum(shape)) * rank**2
        return 3 * len(self.entries) + 5 * self.entries.size + products

    def __call__(self, blocks: Blocks, ridge: float) -> Blocks:
        return self.model.refit_masked(blocks, *self.entries.dense, ridge)


class FilledSweep(DenseSweep):
    """Fills the gaps from the fit and refits. At high ranks that is cheaper, though slower."""

    patience = 6

    def cost(self, ranks: Ranks) -> float:
        if not self.entries.fits_dense:
            return math.inf
        transforms = 0 if self.model.has_design else 50
        return 6 * len(self.entries) + self.entries.size * (
            3 + transforms + 0.25 * sum(ranks) / len(ranks)
        )

    def __call__(self, blocks: Blocks, ridge: float) -> Blocks:
        filled = self._fit.put_(self.entries.places, self.entries.values)
        return self.model.refit(blocks, filled, ridge)


def exact_sweep(model: Model, entries: Entries, ranks: Ranks) -> PartialSweep:
    """The cheapest sweep whose updates are exact least-squares fits to the entries."""
    sweeps = CoordinateSweep(model, entries), MaskedSweep(model, entries)
    return min(sweeps, key=lambda sweep: sweep.cost(ranks))


def best_sweep(model: Model, entries: Entries, ranks: Ranks) -> PartialSweep:
    """The sweep that should reach a fit soonest."""
    exact, filled = exact_sweep(model, entries, ranks), FilledSweep(model, entries)
    slowdown = entries.share**-0.7
    return filled if slowdown * (filled.cost(ranks) + OVERHEAD) < exact.cost(ranks) else exact
