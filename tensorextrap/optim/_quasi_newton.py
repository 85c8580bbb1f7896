"""Jumps for an optimizer that follows the gradient: BFGS steps within a trust region."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ._bfgs import InverseHessian
from ._noise import is_repeated
from ._parameters import Closure, Parameters
from ._progress import Progress
from ._torch_optimizers import preconditioner, weight_decay

_GROWTH = 10.0  # the longest jump, in lengths of the last one that was kept
_FIRST_GROWTH = 200.0  # the same after the optimizer's own step, whose rate may be far too low
_OVERSHOOT = 0.5  # the slope at the end of a jump, relative to that at its start
_ROUNDING = 4.0  # of the loss, in units of the last place
# The loss itself may have changed after so many rejections in a row, or so much more gradient.
_DOUBT, _SURGE = 3, 10.0
_PATIENCE = 20  # steps without headway
_CONVERGED = 1e-3  # the gradient relative to the first, below which no headway is expected


@dataclass
class QuasiNewton:
    """Each step evaluates one trial point. A rejected one still teaches the curvature."""

    hessian: InverseHessian
    point: Tensor  # the latest that was kept
    gradient: Tensor
    loss: float | None = None
    trial: Tensor | None = None
    left_at_trial: bool = False  # or else at `point`
    radius: float = 0.0
    first_norm: float = 0.0  # of the gradient
    rejections: int = 0
    idle: int = 0

    def step(self, parameters: Parameters, closure: Closure | None, progress: Progress) -> Any:
        if self.trial is not None:
            left = self.trial if self.left_at_trial else self.point
            if parameters.differs(parameters.read(), left):
                progress.constrained = progress.interrupted = True
                return parameters.optimizer.step(closure)
            parameters.write(self.trial)
        if closure is None:
            self._advance(parameters, None, progress)
            return None
        try:
            result, loss = parameters.evaluate(closure)
        except BaseException:
            if self.trial is not None:
                self._advance(parameters, math.nan, progress)
            raise
        if self._advance(parameters, loss, progress) or self.loss is None:
            return result
        kept = parameters.sign * self.loss
        return result.detach().new_full(result.shape, kept) if isinstance(result, Tensor) else kept

    def _advance(self, parameters: Parameters, loss: float | None, progress: Progress) -> bool:
        """Judge the point that the parameters hold, and choose the next trial."""
        x, gradient, decay = parameters.read(), parameters.gradient(), weight_decay(parameters)
        step, total = x - self.point, self.gradient + decay * self.point
        change, length = gradient - self.gradient + decay * step, parameters.norm(step)
        norm, finite = parameters.norm(total), math.isfinite(loss or 0)
        surge = length > 0 and parameters.norm(change) > _SURGE * norm
        if self.trial is None:
            kept, self.first_norm, self.radius = True, norm, _FIRST_GROWTH * length
        elif length == 0:
            kept = finite
            progress.interrupted = not is_repeated(parameters, gradient, self.gradient)
        else:
            start, end = parameters.dot(total, step), parameters.dot(total + change, step)
            fell = self._has_fallen(parameters, loss, decay * step, x)
            kept = end <= -_OVERSHOOT * start and not surge if fell is None else fell
            kept = kept and finite and math.isfinite(end)
            progress.count(kept)
        convex = finite and self.hessian.update(parameters, step, change)
        if kept:
            self.point, self.gradient, self.loss, self.rejections = x, gradient, loss, 0
            self.radius = max(_GROWTH * length, self.radius / 2) if length else self.radius
            parameters.optimizer.step()  # keeps its buffers current
        else:
            self.radius = length / (2 if convex else _GROWTH)
            self.rejections += _DOUBT if surge else 1
        moved = kept and length > parameters.eps ** (2 / 3) * parameters.norm(x)
        self.idle = 0 if moved else self.idle + 1
        if self.idle > _PATIENCE and not norm <= _CONVERGED * self.first_norm:
            progress.interrupted = True

        parameters.write(
            self._next_trial(parameters, decay, extend=kept and length > 0 and not convex)
        )
        self.trial = parameters.read()  # as the parameters' dtypes round it
        self.left_at_trial = loss is None and not progress.interrupted
        if not self.left_at_trial:
            parameters.write(self.point)
        return kept

    def _has_fallen(
        self, parameters: Parameters, loss: float | None, decay_step: Tensor, x: Tensor
    ) -> bool | None:
        """Whether the loss with its weight decay has. None leaves it to the slopes to tell."""
        if loss is None or self.loss is None:
            return None
        rise = loss - self.loss + parameters.dot(decay_step, x + self.point) / 2
        return rise < 0 if abs(rise) > _ROUNDING * parameters.eps * abs(loss) else None

    def _next_trial(self, parameters: Parameters, decay: Tensor, extend: bool) -> Tensor:
        """With `extend` the curvature sets no length, and the jump takes the whole radius."""
        if self.rejections >= _DOUBT:
            return self.point
        if self.radius == 0:
            return parameters.read()  # the optimizer's own step gives the first length
        gradient, diagonal = self.gradient + decay * self.point, preconditioner(parameters)
        if self.hessian.count:
            step = self.hessian.times(parameters, gradient, diagonal)
        else:
            step, extend = diagonal * gradient, True
        length = parameters.norm(step)
        if not 0 < length < math.inf:
            return self.point
        return self.point - (
            step / length * self.radius if extend or length > self.radius else step
        )
