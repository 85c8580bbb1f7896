"""Jumps for any optimizer: its step is a map, and `Accelerator` seeks that map's fixed point."""

import math
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Tensor

from .. import Accelerator
from ._parameters import Closure, Parameters
from ._progress import Progress

_FLOOR = 0.1  # the share of a positive buffer, such as a second moment, that a jump must leave
_ROUNDING = 8.0  # of the loss, in units of the last place
_PATIENCE = 8  # by so many may undone jumps outnumber kept ones


@dataclass
class Iteration:
    """The state is the parameters together with the optimizer's buffers.

    With a closure a jump comes before the optimizer's step, so the parameters are left within
    whatever constraint that step imposes. Without one it has to come after.

    Jumps are judged by the first of `objectives`. One that a plain step raises is not what the
    optimizer minimises, as when a proximal step adds a penalty, and is dropped.
    """

    accelerator: Accelerator
    with_closure: bool
    objectives: list[str]
    start: Tensor | None = None  # the state from which the latest step began
    jumped: bool = False  # whether `start` is an extrapolation
    loss: float = 0.0  # at `start`
    level: float | None = None  # the objective at the latest point that was kept
    point: Tensor | None = None  # that point, and the slope there
    slope: Tensor | None = None
    deficit: int = 0
    signed: list[str] = field(default_factory=list)  # buffers that have had negative entries

    @classmethod
    def begin(cls, accelerator: Accelerator, parameters: Parameters, with_closure: bool) -> Self:
        objectives = ["loss"] if with_closure else []
        if not _buffers(parameters):
            # The step is then nearly the gradient of an envelope of the loss and any penalty.
            objectives.append("integral of the step")
        elif not with_closure:
            objectives.append("integral of the gradient")
        return cls(accelerator, with_closure, objectives)

    def step(self, parameters: Parameters, closure: Closure | None, progress: Progress) -> Any:
        if self.with_closure != (closure is not None):
            progress.interrupted = True
            return parameters.optimizer.step(closure)
        if closure is None:
            result = parameters.optimizer.step()
            self._extrapolate(parameters, progress)
            return result
        self._extrapolate(parameters, progress)
        result = self._take(parameters, closure, progress)
        rose = "loss" in self.objectives and self._exceeds_level(self.loss, parameters.eps)
        if self.jumped and (rose or not math.isfinite(self.loss)):
            self._extrapolate(parameters, progress)  # undoes the jump
            result = self._take(parameters, closure, progress)
        return result

    def _take(self, parameters: Parameters, closure: Closure, progress: Progress) -> Any:
        def evaluate() -> Any:
            result, self.loss = parameters.evaluate(closure)
            return result

        try:
            return parameters.optimizer.step(evaluate)
        except BaseException:
            if self.jumped:
                self.loss = math.nan
                self._extrapolate(parameters, progress)
            progress.interrupted = True
            raise

    def _extrapolate(self, parameters: Parameters, progress: Progress) -> None:
        accelerator, buffers = self.accelerator, _buffers(parameters)
        tensors = [*parameters.tensors, *(buffer for _, buffer in buffers)]
        plain = parameters.pack(tensors)
        if self.start is None or self.start.shape != plain.shape:
            accelerator.reset()
            self.start, self.jumped, self.level = plain, False, None
            return
        image = plain if math.isfinite(self.loss) else torch.full_like(plain, math.nan)
        sizes = [sum(parameters.sizes), *(len(parameters.pack([b])) for _, b in buffers)]
        point = self.start[: sizes[0]]
        objective, slope = self._objective(parameters, point, plain[: sizes[0]])
        proposal = accelerator.step(self.start, image, objective=objective)
        kept = not accelerator.undone
        if self.jumped:
            progress.count(kept)
            progress.doubtful = not kept and self.deficit > 0
            self.deficit = max(self.deficit + (-1 if kept else 1), 0)
            progress.interrupted = self.deficit > _PATIENCE
        elif objective is not None and self._exceeds_level(objective, parameters.eps):
            self.objectives, objective, progress.doubtful = self.objectives[1:], None, True
            accelerator.reset()  # it must not compare values of two objectives
            proposal = plain.clone()
        if kept:
            self.level, self.point, self.slope = objective, point, slope
        self.jumped = bool(accelerator.extrapolated)
        parts = zip(buffers, proposal.split(sizes)[1:], plain.split(sizes)[1:], strict=True)
        for (name, _), new, old in parts:
            self._keep_positive(parameters, name, new, old)
        parameters.write(proposal, tensors)
        self.start = parameters.pack(tensors)

    def _keep_positive(self, parameters: Parameters, name: str, new: Tensor, old: Tensor) -> None:
        if name in self.signed:
            return
        if parameters.differs(old < 0, torch.zeros_like(old, dtype=torch.bool)):
            self.signed = [*self.signed, name]
        else:
            new.copy_(new.fmax(_FLOOR * old))

    def _objective(
        self, parameters: Parameters, point: Tensor, image: Tensor
    ) -> tuple[float | None, Tensor | None]:
        """Its value at `point`, and the slope there if it is an integral."""
        if not self.objectives:
            return None, None
        if self.objectives[0] == "loss":
            return self.loss, None
        of_step = self.objectives[0] == "integral of the step"
        slope = point - image if of_step else parameters.gradient()
        if self.level is None or self.point is None or self.slope is None:
            return 0.0, slope
        return self.level + parameters.dot(self.slope + slope, point - self.point) / 2, slope

    def _exceeds_level(self, value: float, eps: float) -> bool:
        return self.level is not None and value > self.level + _ROUNDING * eps * abs(self.level)


def _buffers(parameters: Parameters) -> list[tuple[str, Tensor]]:
    state = parameters.optimizer.state
    return [
        (name, buffer)
        for p in parameters.tensors
        for name, buffer in state.get(p, {}).items()
        if isinstance(buffer, Tensor)
        and (buffer.shape, buffer.dtype, buffer.layout) == (p.shape, p.dtype, p.layout)
        and name != "step"
    ]
