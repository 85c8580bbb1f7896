"""The small least-squares problem of a step. `c/weights.h` is its twin."""

from typing import NamedTuple

import torch
from torch import Tensor

from .rules import Ledger, Move, Phase
from .stopping import Measures, Setting


class Columns(NamedTuple):
    """The filled slots of the history, newest first. Each has the batch on axis 0."""

    changes: Tensor  # ‖Δr‖, or zero where the column was only noise
    gram: Tensor
    overlaps: Tensor  # ⟨ΔR, r⟩
    alongs: Tensor  # ⟨ΔG, r⟩


def find_weights(
    was: Ledger, wanted: Tensor, columns: Columns, now: Measures, setting: Setting, roundoff: float
) -> tuple[Ledger, Tensor]:
    """Minimise ‖r − ΔR weights‖ over the live columns. Samples that do not jump get zeros."""
    c, changes = setting.constants, columns.changes
    ages = torch.arange(changes.shape[1], device=changes.device)
    live = (ages + 1 < was.length[:, None]) & (changes > 0) & wanted[:, None]
    # Each unit column gets the square of its likely relative error as a ridge.
    blur = (setting.eps * now.size)[:, None] / changes
    age = changes * ((live.sum(1) <= c.long_history) / now.change)[:, None]
    diagonal = 1 + c.ridge * roundoff + blur * blur + c.staleness * age * age
    diagonal += columns.gram.diagonal(dim1=1, dim2=2).real
    gram = columns.gram.masked_fill(~(live[:, :, None] & live[:, None]), 0)
    gram.diagonal(dim1=1, dim2=2).copy_(diagonal.masked_fill(~live, 1))
    if setting.mixing.adaptive:
        was, weights, jumps = _solve_forward(was, wanted, live, gram, columns, now, setting)
    else:
        overlaps = columns.overlaps.masked_fill(~live, 0)
        weights = torch.linalg.solve_ex(gram, overlaps[:, :, None]).result[:, :, 0]
        jumps = wanted & weights.sum(1).isfinite()
    departs = jumps & (was.phase == Phase.PLAIN)
    ledger = was._replace(
        move=was.move.masked_fill(jumps, Move.JUMP),
        phase=was.phase.masked_fill(departs, Phase.ACCELERATED),
        idle=was.idle.masked_fill(departs, 0),
    )
    return ledger, (weights * was.trust[:, None]).masked_fill(~jumps[:, None], 0)


def _solve_forward(
    was: Ledger,
    wanted: Tensor,
    live: Tensor,
    gram: Tensor,
    columns: Columns,
    now: Measures,
    setting: Setting,
) -> tuple[Ledger, Tensor, Tensor]:
    """Solve with as much of the history as leads forward, and forget the rest.

    A step against the plain one heads for a fixed point that repels, such as a saddle, or for a
    mere dip of the residual. With the newest column first, one Cholesky factor holds the solution
    for every shorter history. If even the newest column leads backward, the step escapes the
    other way. In the damped phase every direction counts as forward.
    """
    c, r = setting.constants, now.residual[:, None]
    sides = torch.stack([columns.overlaps, columns.alongs / r], 2).masked_fill(~live[..., None], 0)
    factor, breakdown = torch.linalg.cholesky_ex(gram)
    fits, setbacks = torch.linalg.solve_triangular(factor, sides, upper=False).unbind(2)
    places = torch.arange(1, gram.shape[1] + 1, device=gram.device)
    broken = (~fits.isfinite() | (places == breakdown[:, None])).cumsum(1) > 0

    backward = (fits * setbacks).masked_fill(broken, 0).cumsum(1) > r
    backward &= backward[:, -1:] & (was.phase != Phase.DAMPED)[:, None]
    escapes, dropped = backward[:, 0], broken | (backward.cumsum(1) > 0)

    factor = (places[:, None] == places).where(dropped[:, :, None], factor)
    kept = fits.masked_fill(dropped, 0)[:, :, None]
    weights = torch.linalg.solve_triangular(factor.mT, kept, upper=True)[:, :, 0]
    away = torch.minimum(c.escape * now.along_change.abs(), c.escape_limit * now.change)
    weights[:, 0] = away.copysign(-now.along_change).where(escapes, weights[:, 0])
    length = (1 + (~dropped).sum(1)).where(dropped[:, -1], was.length)
    return was._replace(length=length), weights, escapes | (wanted & ~dropped[:, 0])
