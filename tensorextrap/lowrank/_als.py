"""Alternating least squares as an accelerated fixed-point iteration."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .. import Method, fixed_point
from ._entries import Entries
from ._models import Blocks, Model
from ._sweeps import Sweep, best_sweep


class ALS:
    """One run at fixed ranks and ridge. It keeps the best fit, which need not move least.

    Attributes
    ----------
    blocks
        The fit with the lowest objective so far.
    objectives, misfits
        Those of the best fit, before the first sweep and after each.
    """

    def __init__(self, sweep: Sweep, blocks: Blocks, ridge: float) -> None:
        self.blocks = blocks
        self.objectives: list[float] = []
        self.misfits: list[float] = []
        self._sweep, self._ridge = sweep, ridge
        self._model, self._ranks = sweep.model, sweep.model.ranks(blocks)
        self._measured: Tensor | None = None
        self._misfit = self._objective = math.inf

    def run(self, method: str | Method, max_evals: int, stalled: Callable[[], bool]) -> bool:
        """Sweep until `stalled()` or a fixed point. Returns whether one of the two was reached."""
        start = self._model.pack(self.blocks)
        solution = fixed_point(
            self._step,
            start,
            method,
            rtol=torch.finfo(start.dtype).eps,
            max_evals=max_evals,
            objective=self._measure,
            callback=lambda _: stalled(),
            on_failure="ignore",
        )
        return bool(solution.converged) or stalled()

    def earlier(self, sweeps: int) -> float:
        """The objective so many sweeps ago."""
        return self.objectives[-1 - sweeps] if len(self.objectives) > sweeps else math.inf

    def _measure(self, state: Tensor) -> float:
        """The objective, worked out once for each point."""
        if self._measured is None or not state.equal(self._measured):
            blocks = self._model.unpack(state, self._ranks)
            penalty = self._ridge * self._model.penalty(blocks) if self._ridge else 0.0
            self._measured, self._misfit = state, self._sweep.misfit(blocks)
            self._objective = self._misfit + penalty
        return self._objective

    def _step(self, state: Tensor) -> Tensor:
        blocks, objective = self._model.unpack(state, self._ranks), self._measure(state)
        improved = not self.objectives or objective < self.objectives[-1]
        if improved:
            self.blocks = blocks
        self.objectives.append(objective if improved else self.objectives[-1])
        self.misfits.append(self._misfit if improved else self.misfits[-1])
        image = self._model.pack(self._sweep(blocks, self._ridge))
        # Components that fade away would otherwise become denormal, and those are slow.
        return image.masked_fill_(image.abs() < torch.finfo(image.dtype).eps ** 1.5, 0)


class Descent(NamedTuple):
    blocks: Blocks
    misfit: float
    evals: int
    progress: float  # the share by which the last few sweeps lowered the objective
    converged: bool


def descend(
    model: Model,
    entries: Entries,
    blocks: Blocks,
    ridge: float,
    method: str | Method,
    rtol: float,
    max_evals: int,
) -> Descent:
    """Sweep until the last few sweeps together lower the objective by a share below `rtol`."""
    sweep = best_sweep(model, entries, model.ranks(blocks))
    als, rounding = ALS(sweep, blocks, ridge), torch.finfo(entries.values.dtype).eps ** 1.75

    def progress() -> float:
        gain = als.earlier(sweep.patience) - als.objectives[-1]
        return gain / (als.objectives[-1] or 1.0) if gain > rounding * len(entries) else 0.0

    converged = als.run(method, max_evals, lambda: progress() <= rtol)
    last = min(progress(), rtol if converged else 1.0)
    return Descent(als.blocks, als.misfits[-1], len(als.objectives), last, converged)
