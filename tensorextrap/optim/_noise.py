"""Whether each step sees the same loss function, which it does not with mini-batches."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ._parameters import Closure, Parameters

_TOLERANCE = 1e-3  # between two gradients at one point, for kernels that are not deterministic
_ROUGHNESS = 0.1  # the relative change or asymmetry that still looks like one function
_SMOOTH_STEPS = 4
_LOOKS = 32


def is_repeated(parameters: Parameters, gradient: Tensor, earlier: Tensor) -> bool:
    return parameters.norm(gradient - earlier) <= _TOLERANCE * parameters.norm(earlier)


@dataclass
class NoiseTest:
    """Compares the gradients of two successive steps at one and the same point.

    That costs a call of the closure or, without one, a step. A `cautious` test therefore waits
    until the gradients look like those of one function. Either they hardly change, or their
    changes y over the steps s fit a symmetric Hessian, which gives s₁·y₂ = s₂·y₁.
    """

    wait: int = 0  # steps before the test begins
    cautious: bool = True
    passed: bool | None = None
    looks: int = 0
    smooth_steps: int = 0
    point: Tensor | None = None
    gradient: Tensor | None = None
    step: Tensor | None = None
    change: Tensor | None = None
    left: Tensor | None = None  # the parameters before the caller's loop could change them
    repeating: bool = False

    def before_closure(self, parameters: Parameters, closure: Closure) -> Closure:
        """Run the test if it is due. Returns the closure for this step."""
        if self.wait:
            return closure
        if self._is_due():
            self._compare(parameters, _gradient_at(parameters, self.point, closure))
            return closure

        def observed() -> object:
            loss = closure()
            self._look(parameters)
            return loss

        return observed

    def before_gradient_step(self, parameters: Parameters) -> bool:
        """Returns whether to take the step, rather than have its gradient computed again."""
        if self.repeating:
            self._compare(parameters, parameters.gradient())
        elif not self.wait:
            self._look(parameters)
            if self._is_due() and self.left is not None:
                parameters.write(self.left)
                self.repeating = True
                return False
        return True

    def after_step(self, parameters: Parameters) -> None:
        self.wait = max(self.wait - 1, 0)
        self.left = None if self.wait else parameters.read()

    def _is_due(self) -> bool:
        return self.point is not None and (not self.cautious or self.smooth_steps >= _SMOOTH_STEPS)

    def _compare(self, parameters: Parameters, gradient: Tensor) -> None:
        assert self.gradient is not None
        self.passed = is_repeated(parameters, gradient, self.gradient)

    def _look(self, parameters: Parameters) -> None:
        point, gradient = parameters.read(), parameters.gradient()
        if self.point is not None and self.gradient is not None:
            step, change = point - self.point, gradient - self.gradient
            if self.step is not None and self.change is not None:
                steps = torch.stack([self.step, step])
                s1y1, s2y1 = parameters.inner(steps, self.change).tolist()
                s1y2, s2y2 = parameters.inner(steps, change).tolist()
                symmetric = abs(s1y2 - s2y1) < _ROUGHNESS * abs(s1y1 * s2y2) ** 0.5
                steady = parameters.norm(change) < _ROUGHNESS * parameters.norm(gradient)
                self.smooth_steps = self.smooth_steps + 1 if symmetric or steady else 0
            self.step, self.change = step, change
        self.point, self.gradient, self.looks = point, gradient, self.looks + 1
        if self.looks >= _LOOKS and not self._is_due():
            self.passed = False


def _gradient_at(parameters: Parameters, point: Tensor | None, closure: Closure) -> Tensor:
    """Leaves the parameters and torch's random numbers as they were."""
    assert point is not None
    current, device = parameters.read(), parameters.device
    gpus = [device] if device.type == "cuda" else []
    try:
        parameters.write(point)
        with torch.random.fork_rng(gpus), torch.enable_grad():
            closure()
    finally:
        parameters.write(current)
    return parameters.gradient()
