"""The small least-squares problem of a step. `c/plan.h` and `c/weights.h` are its twin."""

import torch
from torch import Tensor

from .judge import Amounts
from .window import Window


class Fit:
    """Minimises ‖r − ΔR weights‖ over the live columns, which are taken newest first."""

    def __init__(self, window: Window) -> None:
        depth, device = window.mixing.depth, window.device
        self.ring = torch.arange(2 * depth - 1, -1, -1, device=device) % depth
        self.places = torch.arange(1, depth + 1, dtype=window.table.dtype, device=device)
        self.identity = torch.eye(depth, dtype=window.gram.dtype, device=device)
        self.zero = self.identity.new_zeros(())

    def __call__(self, window: Window, dots: Tensor, amounts: Amounts) -> tuple[Tensor, Tensor]:
        """The weights by slot, and who jumps, from ⟨ΔR, r⟩ and ⟨ΔG, r⟩. The others get zeros."""
        c, count = window.constants, window.filled
        slots = self.ring[window.mixing.depth - 1 - window.head :][:count]
        changes, gram = window.changes[:, slots], window.gram[:, slots[:, None], slots]
        dead = (self.places[:count] >= amounts.length[:, None]) | (changes == 0)

        # Each unit column gets the square of its likely relative error as a ridge.
        blur, age = amounts.noise[:, None] / changes, changes / amounts.change[:, None]
        if count > c.long_history:
            age *= dead.sum(1, keepdim=True) >= count - c.long_history
        diagonal = gram.diagonal(dim1=1, dim2=2)
        diagonal.addcmul_(blur, blur).addcmul_(age, age, value=c.staleness)
        diagonal.add_(1 + c.ridge * torch.finfo(window.dtype).eps)
        torch.where(dead[:, :, None] | dead[:, None], self.identity[:count, :count], gram, out=gram)
        dots = dots[:, :, slots].masked_fill_(dead[:, None], 0)

        if window.mixing.adaptive:
            dots[:, 1].div_(amounts.residual[:, None])
            weights, jumps = self._solve_forward(gram, dots, amounts, window.field("length"))
        else:
            weights = torch.linalg.solve_ex(gram, dots[:, 0, :, None]).result[:, :, 0]
            jumps = weights.sum(1).abs() < amounts.bound
            weights = weights.where(jumps[:, None], self.zero)
        # The ring fills from slot 0, so the order is its own inverse.
        weights = weights.mul_(window.field("trust")[:, None])[:, slots]
        if window.weights is not None:
            window.weights[:, :count] = weights
        return weights, jumps

    def _solve_forward(
        self, gram: Tensor, dots: Tensor, amounts: Amounts, length: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Solve with as much of the history as leads forward, and cut `length` to forget the rest.

        A step against the plain one heads for a fixed point that repels, such as a saddle, or for
        a mere dip of the residual. With the newest column first, one Cholesky factor holds the
        solution for every shorter history. If even the newest column leads backward, the step
        escapes the other way. In the damped phase every direction counts as forward.
        """
        count = gram.shape[1]
        places, identity = self.places[:count], self.identity[:count, :count]
        factor, breakdown = torch.linalg.cholesky_ex(gram)
        factor.diagonal(dim1=1, dim2=2).masked_fill_(places == breakdown[:, None], torch.nan)
        fits, setbacks = torch.linalg.solve_triangular(factor, dots.mT, upper=False).unbind(2)

        # Each column takes something from the headway. From a breakdown on, that is NaN.
        taken, headway = fits * setbacks, amounts.headway
        limit = headway.masked_fill(taken.nansum(1) <= headway, torch.inf)
        worst = taken.cumsum(1).cummax(1).values
        kept, escapes = worst <= limit[:, None], worst[:, 0] > limit

        factor, fits = factor.where(kept[:, :, None], identity), fits.where(kept, self.zero)
        weights = torch.linalg.solve_triangular(factor.mT, fits[:, :, None], upper=True)[:, :, 0]
        torch.where(escapes, amounts.escape, weights[:, 0], out=weights[:, 0])
        torch.amin(length[:, None].where(kept, places), 1, out=length)
        return weights, worst[:, 0] < amounts.bound
