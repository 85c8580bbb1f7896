"""When to jump, and how."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from .. import Accelerator, Anderson
from ._bfgs import InverseHessian
from ._iteration import Iteration
from ._noise import NoiseTest
from ._parameters import Closure, Parameters
from ._progress import Progress
from ._quasi_newton import QuasiNewton
from ._torch_optimizers import follows_gradient

_RETEST = 50  # steps between noise tests while the jumps go on
_PAUSES = (4, 512)  # steps that are left to the wrapped optimizer; more after each failure
_HISTORY_BYTES = 128 * 2**20
_DEPTHS = (5, 100)


@dataclass
class Jumps:
    """A run of jumps begins when the noise test passes, and ends when it fails or they do."""

    signature: list[Any] = field(default_factory=list)
    test: NoiseTest | None = None
    run: QuasiNewton | Iteration | None = None
    progress: Progress = field(default_factory=Progress)
    pause: int = 0
    origin: Tensor | None = None  # of an unjudged jump in a checkpoint of version 1

    def step(self, parameters: Parameters, closure: Closure | None, order: int | None) -> Any:
        if self.origin is not None:
            parameters.write(self.origin)
            self.origin = None
            if closure is None:
                return None  # the gradients belong to the point that was given up
        if self.test is None or parameters.signature != self.signature:
            self.signature, self.run, self.pause = parameters.signature, None, 0
            self.test = NoiseTest(cautious=closure is None)
        if closure is not None:
            closure = self.test.before_closure(parameters, closure)
        elif not self.test.before_gradient_step(parameters):
            return None
        if self.test.passed:
            self.pause = self.pause // 2 if self.run else self.pause
            self.run = self.run or self._begin(parameters, self.test, closure is not None, order)
            self.test = NoiseTest(wait=_RETEST, cautious=False)
        elif self.test.passed is not None:
            self._stop()
        try:
            if self.run is None:
                return parameters.optimizer.step(*([closure] if closure else []))
            return self.run.step(parameters, closure, self.progress)
        finally:
            if self.progress.interrupted:
                self._stop()
            elif self.progress.doubtful:
                self.test.wait = 0
            self.progress.interrupted = self.progress.doubtful = False
            self.test.after_step(parameters)

    def _begin(
        self, parameters: Parameters, test: NoiseTest, with_closure: bool, order: int | None
    ) -> QuasiNewton | Iteration | None:
        assert test.point is not None
        assert test.gradient is not None
        if follows_gradient(parameters.optimizer) and not self.progress.constrained:
            hessian = InverseHessian.empty(order or _depth(parameters), test.point)
            return QuasiNewton(hessian, test.point, test.gradient)
        if len(parameters.shard_groups) > 1:
            return None  # an accelerator sums over one group
        return Iteration.begin(new_accelerator(parameters, order), parameters, with_closure)

    def _stop(self) -> None:
        self.pause = min(max(4 * self.pause, _PAUSES[0]), _PAUSES[1])
        self.test, self.run = NoiseTest(wait=self.pause), None


def new_accelerator(parameters: Parameters, order: int | None) -> Accelerator:
    group = parameters.shard_groups[0] if parameters.shard_groups else None
    return Accelerator(Anderson(order) if order else "auto", group=group)


def _depth(parameters: Parameters) -> int:
    entries = max(parameters.count(), 1)
    affordable = _HISTORY_BYTES // (2 * entries * parameters.dtype.itemsize)
    return min(max(affordable, _DEPTHS[0]), _DEPTHS[1])
