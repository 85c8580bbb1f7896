"""One budget, one history and one best point over all the stages of a ranking."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import Method, Solution, fixed_point

ROUNDING = 1e-15  # about the least residual that a probability vector can show

Step = Callable[[Tensor], Tensor]


class Tally:
    """`x` holds the best probability vectors so far, and `residual` their 1-norm residuals."""

    def __init__(self, start: Tensor, tol: float, max_evals: int) -> None:
        self.tol, self.max_evals, self.evals = float(tol), max_evals, 0
        self.x, self.residual = start, start.new_full((len(start),), math.inf)
        self.history: list[Tensor] = []  # each is (evaluations, samples)

    @property
    def left(self) -> int:
        return self.max_evals - self.evals

    @property
    def done(self) -> bool:
        return self.left <= 0 or bool((self.residual <= self.tol).all())

    def record(self, residuals: Tensor, passes: int = 1) -> None:
        """Count `passes` evaluations for each row of `residuals`."""
        self.history.append(residuals.repeat_interleave(passes, 0) if passes > 1 else residuals)
        self.evals += passes * len(residuals)

    def offer(self, x: Tensor, residual: Tensor) -> None:
        """Keep the rows of `x` that are better than what an unsolved sample has."""
        better = (residual < self.residual) & (self.residual > self.tol)
        self.x = x if better.all() else x.where(better[:, None], self.x)
        self.residual = residual.where(better, self.residual)

    def solve(self, step: Step, x: Tensor, method: str | Method, **options: Any) -> None:
        """Iterate the map of the equation itself, at one pass for each evaluation."""
        options = {"atol": self.tol, "max_evals": self.left, "history": True} | options
        solution = solve_in_1_norm(step, x, method, **options)
        self.record(solution.history)
        self.offer(solution.x, solution.residual)


@torch.no_grad()
def solve_in_1_norm(
    step: Step, x: Tensor, method: str | Method, **options: Any
) -> Solution[Tensor]:
    """`fixed_point` on a batch of rows. A failure is left for the whole ranking to report."""
    options = {"rtol": 0.0, "batch_dims": 1} | options
    return fixed_point(step, x, method, norm=1, on_failure="ignore", **options)
