"""The random walk on a graph: its power step, and its solution by sweeps."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .. import Method
from ._links import Links
from ._stride import Stride
from ._sweeps import ReducedSystem
from ._tally import Tally
from ._vectors import multiply


@dataclass(frozen=True)
class Walk:
    """Follows a link with probability α and otherwise jumps to `teleport`.

    From a dangling node, following a link means jumping to `escape`; None stands for `teleport`.
    """

    links: Links
    alpha: float
    teleport: Tensor
    escape: Tensor | None

    def step(self, x: Tensor) -> Tensor:
        image = multiply(self.links.matrix, x, self.alpha)
        # Returning whatever the links did not carry keeps the sum at 1 despite rounding.
        missing = 1 - image.sum(1, keepdim=True)
        if self.escape is None:
            return image.addcmul_(missing, self.teleport)
        image.add_(self.teleport, alpha=1 - self.alpha)
        return image.addcmul_((missing - (1 - self.alpha)).clamp_(min=0), self.escape)

    def solve_by_sweeps(self, x: Tensor, method: Method, stride: int, tally: Tally) -> Tensor:
        """A better `x`, not yet normalised. One evaluation is left over."""
        samples, linked = len(x), self.links.linked
        if tally.left < stride + 2 or not linked.any():
            return x
        # The solution is linear in the two kinds of jump, so each gets a system of its own.
        seeds = self.teleport if self.escape is None else torch.cat([self.teleport, self.escape])
        system = ReducedSystem(self.links, self.alpha, seeds)
        y = x / (1 - self.alpha * (x @ linked.to(x.dtype)))[:, None]
        z = system.restrict(y.repeat(len(seeds) // samples, 1))
        # The residual counts against the sum of y, which is about 1 + ‖z‖ or less.
        z, changes = Stride(system.sweep, stride).solve(
            z, method, tally.left - 2, tally.tol, tally.tol
        )
        changes = (changes / (1 + z.abs().sum(1))).view(len(changes), -1, samples).amax(1)
        tally.record(changes, stride)
        y = multiply(self.links.matrix, system.expand(z).clamp_(min=0), self.alpha).add_(seeds)
        tally.record(changes[-1:])
        if self.escape is None:
            return y
        teleported, escaped = (1 - self.alpha) * y[:samples], y[samples:]
        share = (1 - teleported.sum(1, keepdim=True)) / escaped.sum(1, keepdim=True)
        return teleported + share * escaped
