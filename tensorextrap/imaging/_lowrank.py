"""The models of `tx.lowrank`, for one (C, T, H, W) sample."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from .. import Global, Method
from .._toolkit import resolve
from ..lowrank import _models as formats
from ..lowrank._entries import Entries
from ..lowrank._inputs import read_ranks
from ..lowrank._select import Selection, refit, select
from ._holdout import Holdout
from ._solver import Solver

_RTOL = 0.01
_EARLY_THRESHOLDS = [0.05 / 8**k for k in range(6)]


@dataclass(frozen=True)
class LowRank:
    """A format whose ridge, and rank unless it is given, are chosen on held-out entries."""

    format: ClassVar[type[formats.Model]]

    def __call__(self, values: Tensor, known: Tensor, solver: Solver) -> Tensor:
        entries, choice = _select([self], values, known, solver.method)
        # The objective falls with the square of the step.
        rtol = (_RTOL if solver.rtol is None else solver.rtol) ** 2
        choice, run = refit(entries, choice, _for_factors(solver.method), rtol, solver.max_evals)
        solver.tally.record(choice.evals, run.converged, math.sqrt(run.progress))
        return _estimate(choice, values.shape)

    def _model(self, shape: tuple[int, ...]) -> formats.Model:
        return self.format(shape, real=True)

    def _rank(self, shape: torch.Size) -> int | Sequence[int] | None:
        return None


@dataclass(frozen=True)
class CP(LowRank):
    format = formats.CP
    rank: int | None = None

    def _rank(self, shape: torch.Size) -> int | None:
        return self.rank


@dataclass(frozen=True)
class TT(LowRank):
    format = formats.TensorTrain


@dataclass(frozen=True)
class TSVD(LowRank):
    """Tubes run along channels and frames. With `strength`, the map is soft thresholding by that
    share of the norm of a slice whose entries are all 1."""

    format = formats.TSVD
    strength: float | None = None

    def __call__(self, values: Tensor, known: Tensor, solver: Solver) -> Tensor:
        if self.strength is None:
            return super().__call__(values, known, solver)
        model, unit = formats.TSVD(_arranged(values).shape, True), values[0, 0].numel() ** 0.5
        return _threshold(
            lambda x, level: model.shrink(x, level * unit), self.strength, values, known, solver
        )

    def _model(self, shape: tuple[int, ...]) -> formats.Model:
        # For a matrix the two formats are one, and CP has the exact sweeps.
        return formats.CP(shape, real=True) if len(shape) == 2 else super()._model(shape)


@dataclass(frozen=True)
class Tucker(LowRank):
    """`rank` is for C, T, H and W. With `strength`, the map drops the directions whose singular
    values are below that share of the largest."""

    format = formats.Tucker
    strength: float | None = None
    rank: tuple[int, ...] | None = None

    def __call__(self, values: Tensor, known: Tensor, solver: Solver) -> Tensor:
        if self.strength is None:
            return super().__call__(values, known, solver)
        model = formats.Tucker(_arranged(values).shape, True)
        shrink = partial(model.shrink, ranks=self._rank(values.shape) or model.shape)
        return _threshold(shrink, self.strength, values, known, solver)

    def _rank(self, shape: torch.Size) -> tuple[int, ...] | None:
        return self.rank and tuple(self.rank[axis] for axis in _axes(shape))


def best_low_rank(values: Tensor, known: Tensor) -> tuple[LowRank, Tensor]:
    """The format that predicts held-out entries best, and its estimate."""
    models = [TSVD()] if len(_axes(values.shape)) == 2 else [CP(), Tucker(), TT(), TSVD()]
    choice = _select(models, values, known, "auto")[1]
    winner = next((model for model in models if model.format is type(choice.model)), models[0])
    return winner, _estimate(choice, values.shape)


def _select(
    models: Sequence[LowRank], values: Tensor, known: Tensor, method: str | Method
) -> tuple[Entries, Selection]:
    seen, train = (_arranged(m.expand_as(values)) for m in (known, Holdout(values, known).train))
    entries = Entries.where(seen, _arranged(values))
    entries.fits_dense = True
    candidates, rank = [m._model(entries.shape) for m in models], models[0]._rank(values.shape)
    ranks = None if rank is None else read_ranks(rank, candidates[0])
    held_out = ~train[seen]  # in gaps shaped like the real ones
    method = _for_factors(method)
    return entries, select(entries, candidates, ranks, None, method, 0, held_out=held_out)


def _threshold(
    shrink: Callable[[Tensor, float], Tensor],
    strength: float,
    values: Tensor,
    known: Tensor,
    solver: Solver,
) -> Tensor:
    """Fill the gaps from the fit and shrink again, at thresholds that fall to `strength`."""

    def step(x: Tensor, level: float) -> Tensor:
        return _restored(shrink(_arranged(torch.where(known, values, x)), level), values.shape)

    mean = (values * known).sum((1, 2, 3), keepdim=True) / known.sum((1, 2, 3), keepdim=True)
    x = torch.where(known, values, mean)
    for level in _EARLY_THRESHOLDS:
        if level > 8 * strength:
            x = solver.solve(partial(step, level=level), x, 0.03, final=False, limit=200)
    return solver.solve(partial(step, level=strength), x, _RTOL)


def _for_factors(method: str | Method) -> Method:
    """An algebra names axes of the sample, which its factors do not have."""
    method = resolve(method)
    scalars: dict[str, Any] = {"algebra": Global()} if hasattr(method, "algebra") else {}
    return replace(method, **scalars)


def _axes(shape: torch.Size) -> list[int]:
    """H and W, and then C and T unless they have length 1."""
    return [2, 3, *(axis for axis in (0, 1) if shape[axis] > 1)]


def _arranged(sample: Tensor) -> Tensor:
    return sample.permute(2, 3, 0, 1).reshape([sample.shape[axis] for axis in _axes(sample.shape)])


def _restored(array: Tensor, shape: torch.Size) -> Tensor:
    return array.view(*shape[2:], *shape[:2]).permute(2, 3, 0, 1).contiguous()


def _estimate(choice: Selection, shape: torch.Size) -> Tensor:
    return _restored(choice.model.expand(choice.blocks) * choice.unit, shape)
