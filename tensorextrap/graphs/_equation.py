"""The multilinear PageRank equation x = α P(x, …, x) + (1 − α) v."""

from dataclasses import dataclass, replace

from torch import Tensor

from ._tally import Tally
from ._tensors import Transitions
from ._vectors import distance


@dataclass(frozen=True)
class Equation:
    """The equations of a batch, or of one of its samples."""

    tensor: Transitions
    alpha: float
    teleport: Tensor
    escape: Tensor  # stands for every dangling fibre
    tally: Tally
    sample: int | None = None

    def select(self, sample: int) -> "Equation":
        rows = slice(sample, sample + 1)
        tensor, teleport, escape = (
            self.tensor.select(sample),
            self.teleport[rows],
            self.escape[rows],
        )
        return replace(self, tensor=tensor, teleport=teleport, escape=escape, sample=sample)

    def follow(self, x: Tensor) -> Tensor:
        """P(x, …, x). What the stored fibres do not carry went to dangling ones.

        Measuring that against 1 also holds the sum at 1, from which it would otherwise run away.
        """
        carried = self.tensor.contract([x] * (self.tensor.order - 1))
        return carried.addcmul_(1 - carried.sum(1, keepdim=True), self.escape)

    def step(self, x: Tensor) -> Tensor:
        return self.teleport.lerp(self.follow(x), self.alpha)

    def measure(self, x: Tensor) -> Tensor:
        """`step` for a stage that iterates another map. It counts itself, and offers its point."""
        image = self.step(x)
        residual = distance(image, x)
        self.record(residual)
        self.tally.offer(x, self._in_batch(residual, self.tally.residual))
        return image

    def derivative(self, x: Tensor, direction: Tensor) -> Tensor:
        """How `follow` changes along `direction`. It takes one product for each later axis."""
        axes = range(self.tensor.order - 1)
        first, *rest = (
            self.tensor.contract([direction if axis == moved else x for axis in axes])
            for moved in axes
        )
        change = sum(rest, first)
        return change.addcmul_(change.sum(1, keepdim=True), self.escape, value=-1)

    def record(self, residual: Tensor | None, evals: int = 1) -> None:
        """Count evaluations. With no `residual`, and in other samples, the last one stands."""
        last = self.tally.history[-1][-1] if self.tally.history else self.tally.residual
        self.tally.record(
            (last if residual is None else self._in_batch(residual, last))[None], evals
        )

    def _in_batch(self, own: Tensor, others: Tensor) -> Tensor:
        if self.sample is None:
            return own
        return others.select_scatter(own[0], 0, self.sample)
