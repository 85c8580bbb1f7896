"""Several passes over the links as one evaluation, so that extrapolation costs less for each."""

from typing import Any

from torch import Tensor

from .. import Block, Method
from ._tally import Step, solve_in_1_norm


def is_block(method: Method) -> bool:
    return isinstance(getattr(method, "algebra", None), Block)


class Stride:
    """`length` steps of a linear iteration. It keeps the iterates of its latest call."""

    def __init__(self, step: Step, length: int = 1) -> None:
        self.step, self.length = step, length
        self.iterates: list[Tensor] = []

    def __call__(self, x: Tensor) -> Tensor:
        self.iterates = []
        for _ in range(self.length):
            x = self.step(x)
            self.iterates.append(x)
        return x

    def solve(
        self, x: Tensor, method: Method, passes: int, atol: float, rtol: float = 0.0, **options: Any
    ) -> tuple[Tensor, Tensor]:
        """A better `x` within that many passes, and the residual of a step after each stride.

        A stride barely moves a mode that alternates in sign, however large that mode is. The mean
        of its iterates is safe: its residual is at most that of the stride over its length.
        """
        length, block = self.length, is_block(method)
        solution = solve_in_1_norm(
            (lambda columns: self(columns.T).T) if block else self,
            x.T if block else x,
            method,
            atol=length * atol,
            rtol=length * rtol,
            max_evals=passes // length,
            batch_dims=int(not block),
            history=True,
            **options,
        )
        mean = sum(self.iterates[1:], self.iterates[0]) / length
        is_best = (solution.history[-1] <= solution.residual).view(-1, 1)
        found = (
            mean if is_best.all() else mean.where(is_best, solution.x.T if block else solution.x)
        )
        # A block has one residual, which bounds that of each of its columns.
        return found, solution.history.view(solution.evals, -1).expand(-1, len(x)) / length
