"""Pseudo-arclength continuation in α, from the solution x = v at α = 0.

The solutions (x, α) form a curve that may turn back in α, which is what defeats local methods.
Newton's method corrects each step along it, and GMRES needs only products with the tensor.
"""

from contextlib import suppress

import numpy as np
import scipy.sparse.linalg
import torch
from torch import Tensor

from ._equation import Equation
from ._tally import ROUNDING
from ._vectors import distance, onto_simplex

_FIRST_STEP, _LONGEST_STEP, _SHORTEST_STEP = 0.1, 0.25, 1e-9
_ON_CURVE = 1e-6  # the residual that is good enough on the way
_LEAST_REACH = 1e-3  # a point is only near the curve, so even a tiny step may need correcting
_NEWTON_STEPS = 8
_LEAST_COSINE = 0.9  # a sharper turn may be a jump to another part of the curve
_KRYLOV_SIZE = 40


class _Spent(Exception):
    """Only the evaluation that checks the result is left."""


def continuation(equation: Equation) -> None:
    """Offer the solution of a single sample, or the last point reached on the way to it."""
    curve = _Curve(equation)
    with suppress(_Spent):
        curve.trace()
    equation.measure(onto_simplex(curve.on_device(curve.point)))


class _Curve:
    """The zeros of H(x, α) = α P(x, …, x) + (1 − α) v − x. A point is x with α appended."""

    def __init__(self, equation: Equation) -> None:
        self.equation = equation
        self.point = np.append(equation.teleport[0].cpu().numpy(), 0.0)
        self.along_alpha = np.append(np.zeros(equation.tensor.n), 1.0)

    def trace(self) -> None:
        goal, length = self.equation.alpha, _FIRST_STEP
        tangent = self.tangent(self.point, self.along_alpha)
        while length > _SHORTEST_STEP and self.point[-1] < goal:
            guess = self.point + length * tangent
            if guess[-1] >= goal:
                length = (goal - self.point[-1]) / tangent[-1]
                guess = self.point + length * tangent
                tol = max(self.equation.tally.tol / 2, ROUNDING)
                if (found := self.correct(guess, self.along_alpha, tol, length)) is not None:
                    self.point = found
                    return
            elif (found := self.correct(guess, tangent, _ON_CURVE, length)) is not None:
                turned = self.tangent(found, tangent)
                if turned @ tangent >= _LEAST_COSINE and found[-1] < goal:
                    self.point, tangent, length = found, turned, min(1.5 * length, _LONGEST_STEP)
                    continue
            length /= 2

    def tangent(self, point: np.ndarray, previous: np.ndarray) -> np.ndarray:
        """The unit tangent that points the way `previous` does."""
        _, slope = self.evaluate(point)
        tangent = self.solve(point, slope, previous, self.along_alpha)
        return tangent / np.linalg.norm(tangent)

    def correct(
        self, point: np.ndarray, normal: np.ndarray, tol: float, reach: float
    ) -> np.ndarray | None:
        """Where the curve meets the plane through `point`, if Newton's method closes in on it."""
        reach += _LEAST_REACH
        for _ in range(_NEWTON_STEPS):
            value, slope = self.evaluate(point)
            if np.abs(value).sum() <= tol:
                return point
            change = self.solve(point, slope, normal, np.append(-value, 0.0))
            size = float(np.linalg.norm(change))
            if not size <= reach:
                break
            point, reach = point + change, size
        return None

    def evaluate(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """H and ∂H/∂α."""
        self.afford(1)
        equation, x = self.equation, self.on_device(point)
        followed, v = equation.follow(x), equation.teleport
        equation.record(distance(v.lerp(followed, equation.alpha), x))
        slope, offset = ((followed - v)[0].cpu().numpy(), (v - x)[0].cpu().numpy())
        return offset + point[-1] * slope, slope

    def solve(
        self, point: np.ndarray, slope: np.ndarray, normal: np.ndarray, right: np.ndarray
    ) -> np.ndarray:
        """Solve with the Jacobian of H, bordered by the row `normal`."""
        equation, x = self.equation, self.on_device(point)

        def apply(direction: np.ndarray) -> np.ndarray:
            self.afford(equation.tensor.order - 1)
            equation.record(None, equation.tensor.order - 1)
            change = equation.derivative(x, self.on_device(direction))[0].cpu().numpy()
            top = point[-1] * change - direction[:-1] + direction[-1] * slope
            return np.append(top, normal @ direction)

        jacobian = scipy.sparse.linalg.LinearOperator((len(point),) * 2, apply, dtype=np.float64)
        return scipy.sparse.linalg.gmres(
            jacobian, right, rtol=1e-4, restart=_KRYLOV_SIZE, maxiter=5
        )[0]

    def afford(self, evals: int) -> None:
        if self.equation.tally.left <= evals:
            raise _Spent

    def on_device(self, point: np.ndarray) -> Tensor:
        return torch.as_tensor(point[None, :-1], device=self.equation.teleport.device)
