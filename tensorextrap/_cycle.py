"""A sequence transformation in an iteration: plain steps, then a jump to their estimated limit."""

import torch
from torch import Tensor

from ._kernels import Move, Window
from ._kernels.portable import full_precision
from ._kernels.rows import assign
from ._methods import Transformation
from ._state import Layout


class Cycle:
    """Restarted cycles. All samples are at the same place in the cycle."""

    def __init__(self, method: Transformation, layout: Layout, warmup: int) -> None:
        self.method, self.layout, self.warmup = method, layout, warmup
        self.order = method._cycle_order(layout)
        self.count = method._terms_needed(self.order, layout)
        shape = (layout.batch, self.count, layout.n)
        self.terms = torch.zeros(shape, dtype=layout.dtype, device=layout.device)

    def buffers(self) -> dict[str, Tensor]:
        return {"terms": self.terms}

    def step(self, window: Window, fx: Tensor | None, trend: Tensor | None) -> Tensor:
        period = self.method.warmup + self.count - 1
        index = (window.steps - self.warmup) % period - self.method.warmup
        if index < 0 or window.steps < self.warmup:
            return window.step(fx, None, trend)
        self.terms[:, index] = window.point
        proposal = window.step(fx, None, trend)
        move, length = window.field("move"), window.field("length")
        if index == 0:
            # After an undone jump the sequence goes on from the last point of the cycle before.
            assign(self.terms[:, 0], move == Move.UNDO, self.terms[:, -2])
        if index == self.count - 2:
            self.terms[:, -1] = window.point
            with full_precision(self.layout.device):
                estimate = self.method._transform(self.terms, self.order, self.layout)
            unbroken = (move == Move.STEP) & (length >= self.count - 1)
            length.masked_fill_(window.jump(estimate.detach(), unbroken), 0)
            proposal.copy_(window.point.view(proposal.shape))
        return proposal
