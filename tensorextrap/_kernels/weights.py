"""The small least-squares problem of a step. `c/plan.h` and `c/weights.h` are its twin."""

import torch
from torch import Tensor

from .judge import Amounts, Orders
from .rules import Sum
from .window import Window


def find_weights(
    window: Window, sums: Tensor, orders: Orders, amounts: Amounts
) -> tuple[Tensor, Tensor]:
    """Minimise ‖r − ΔR weights‖ over the live columns. Returns the weights by slot, and who jumps.

    Samples that do not jump get zeros. Within this file the newest column comes first.
    """
    c, slots, length = window.constants, window.slots_by_age(), window.field("length")
    changes, gram = window.changes[:, slots], window.gram[:, slots[:, None], slots]
    dots = sums[:, Sum.NORMS :].unflatten(1, (3, -1))[:, ::2, slots]  # ⟨ΔR, r⟩ and ⟨ΔG, r⟩
    places = torch.arange(1, len(slots) + 1, device=slots.device)
    dead = (places >= (length * orders.may_jump)[:, None]) | (changes == 0)

    # Each unit column gets the square of its likely relative error as a ridge.
    blur, age = amounts.noise[:, None] / changes, changes / amounts.change[:, None]
    if len(slots) > c.long_history:
        age *= dead.sum(1, keepdim=True) >= len(slots) - c.long_history
    diagonal = gram.diagonal(dim1=1, dim2=2)
    ridged = torch.addcmul(diagonal.real, blur, blur).addcmul_(age, age, value=c.staleness)
    gram.masked_fill_(dead[:, :, None] | dead[:, None], 0)
    torch.add(
        ridged.masked_fill_(dead, 0), 1 + c.ridge * torch.finfo(window.dtype).eps, out=diagonal
    )
    dots.masked_fill_(dead[:, None], 0)

    if window.mixing.adaptive:
        r = sums[:, Sum.RESIDUAL, None]
        weights, jumps = _solve_forward(gram, dots, r, places, length, orders, amounts.escape)
    else:
        weights = torch.linalg.solve_ex(gram, dots[:, 0, :, None]).result[:, :, 0]
        jumps = orders.may_jump & (weights.sum(1).abs() < torch.inf)
    weights = (weights * window.field("trust")[:, None]).masked_fill_(~jumps[:, None], 0)
    weights = weights[:, slots]  # the ring fills from slot 0, so the order is its own inverse
    if window.weights is not None:
        window.weights[:, : len(slots)] = weights
    return weights, jumps


def _solve_forward(
    gram: Tensor,
    dots: Tensor,
    r: Tensor,
    places: Tensor,
    length: Tensor,
    orders: Orders,
    escape: Tensor,
) -> tuple[Tensor, Tensor]:
    """Solve with as much of the history as leads forward, and cut `length` to forget the rest.

    A step against the plain one heads for a fixed point that repels, such as a saddle, or for a
    mere dip of the residual. With the newest column first, one Cholesky factor holds the solution
    for every shorter history. If even the newest column leads backward, the step escapes the
    other way. In the damped phase every direction counts as forward.
    """
    dots[:, 1].div_(r)
    factor, breakdown = torch.linalg.cholesky_ex(gram)
    fits, setbacks = torch.linalg.solve_triangular(factor, dots.mT, upper=False).unbind(2)
    broken = ((fits.abs() < torch.inf) & (places != breakdown[:, None])).cumprod(1) == 0

    backward = (fits * setbacks).masked_fill_(broken, 0).cumsum(1) > r
    backward &= backward[:, -1:] & orders.directed[:, None]
    escapes, dropped = backward[:, 0], (broken | backward).cumsum(1) > 0

    factor.masked_fill_(dropped[:, :, None], 0).diagonal(dim1=1, dim2=2).masked_fill_(dropped, 1)
    kept = fits.masked_fill_(dropped, 0)[:, :, None]
    weights = torch.linalg.solve_triangular(factor.mT, kept, upper=True)[:, :, 0]
    torch.where(escapes, escape, weights[:, 0], out=weights[:, 0])
    torch.amin(places.where(dropped, length[:, None]), 1, out=length)
    return weights, escapes | (orders.may_jump & ~dropped[:, 0])
