"""The limited-memory BFGS approximation of an inverse Hessian."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from .._toolkit import full_precision
from ._parameters import Parameters


@dataclass
class InverseHessian:
    """The latest steps sᵢ and the changes yᵢ of the gradient over them, scaled to sᵢ·yᵢ = 1."""

    steps: Tensor  # a ring of rows
    changes: Tensor
    products: Tensor  # sᵢ·yⱼ, which is current wherever pair i is no newer than pair j
    count: int = 0

    @classmethod
    def empty(cls, depth: int, like: Tensor) -> "InverseHessian":
        steps, changes = (like.new_zeros(depth, len(like)) for _ in range(2))
        return cls(steps, changes, torch.zeros(depth, depth, dtype=torch.float64, device="cpu"))

    def update(self, parameters: Parameters, step: Tensor, change: Tensor) -> bool:
        """Add a pair, if its curvature is positive. Returns whether it was."""
        curvature = parameters.dot(step, change)
        if not 0 < curvature < math.inf:
            return False
        slot, self.count = self.count % len(self.steps), self.count + 1
        self.steps[slot], self.changes[slot] = step / curvature**0.5, change / curvature**0.5
        filled = slice(self.count)
        self.products[filled, slot] = parameters.inner(self.steps[filled], self.changes[slot])
        return True

    def times(self, parameters: Parameters, vector: Tensor, diagonal: Tensor) -> Tensor:
        """The product with `vector`. A multiple of `diagonal` stands in where no pair reaches.

        Each loop of the usual two-loop recursion is one triangular solve.
        """
        steps, changes = self.steps[: self.count], self.changes[: self.count]
        by_age = torch.arange(self.count - len(steps), self.count, device="cpu") % len(self.steps)
        upper, newest = self.products[by_age[:, None], by_age], changes[by_age[-1]]

        def solve(matrix: Tensor, side: Tensor, upper: bool) -> Tensor:
            solution = solve_triangular(matrix, side[by_age, None], upper=upper)
            return solution[by_age.argsort(), 0]

        with full_precision(vector.device):
            alpha = solve(upper, parameters.inner(steps, vector), upper=True)
            rest = diagonal * (vector - alpha.to(vector) @ changes)
            rest /= parameters.dot(newest, diagonal * newest)
            beta = solve(upper.T, alpha - parameters.inner(changes, rest), upper=False)
            return rest + beta.to(vector) @ steps
