"""The stopping test and the policy of a step, as one formula that runs batched."""

import math
from functools import lru_cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .batched import Batched
from .policy import after_jump, decide
from .rules import FIELDS, Ledger, Move, Phase
from .stopping import Given, Measures, Setting, Tolerance, assess
from .window import Window

_SHARED = 2 + len(Tolerance._fields)  # inputs: the step, the depth and the tolerance
# A run of the ledger that holds all that `after_jump` changes, so one operation can set it.
_JUMP_FIELDS = slice(Ledger._fields.index("idle"), Ledger._fields.index("move") + 1)


class Orders(NamedTuple):
    """What the step is to do with the long vectors of each sample: symbols, and later tensors."""

    keeps_best: Any
    rebase: Any
    discards: Any  # the new column
    undoes: Any
    falls_back: Any
    returns_best: Any
    tries_zero: Any
    on_trajectory: Any  # of plain iteration, so the point may become the one of departure


class Amounts(NamedTuple):
    change: Any  # the ‖Δr‖ of the new column, or zero if it is discarded
    redamping: Any
    length: Any  # of the history, or zero if there must be no jump
    bound: Any  # on the size of a fit: infinite, and negative if there must be no jump
    residual: Any  # ‖r‖, but never zero
    noise: Any  # the rounding of r
    headway: Any  # of the plain step, which a jump must not undo; infinite if it may
    escape: Any  # the weight of the new column in a step away from a repelling point


class Judge:
    """Updates the ledger of a window from the `Measures` of a step."""

    def __init__(self, window: Window, has_trend: bool) -> None:
        self.ledger, self.serves = window.table[:, :FIELDS].T, (window.steps == 0, has_trend)
        # Numbers that do not shape the formula are left out, so that it is recorded less often.
        mixing = window.mixing._replace(depth=min(window.mixing.depth, 1), interval=1, warmup=0)
        stopping = window.stopping._replace(rtol=0.0, atol=0.0, norm=2.0)
        limits = (window.eps, torch.finfo(window.dtype).tiny)
        setting = Setting(mixing, stopping, window.constants, *limits, window.steps == 0)
        self.program = _recorded(setting, has_trend).bind(self.ledger[0])
        self.step, *shared = self.program.inputs[:_SHARED]
        values = (window.mixing.depth, *Tolerance.of(window.stopping, window.eps))
        for row, value in zip(shared, values, strict=True):
            row.fill_(value)
        sizes = [FIELDS, len(Orders._fields), len(Amounts._fields)]
        self.updated, self.orders, amounts, self.jumped = self.program.outputs.split(
            [*sizes, len(self.program.outputs) - sum(sizes)]
        )
        self.amounts = Amounts(*amounts)

    def __call__(self, step: int, measures: list[Tensor]) -> tuple[Orders, Amounts]:
        """`measures` holds matrices with a row for each measure."""
        self.step.fill_(step)
        torch.cat([self.ledger, *measures], out=self.program.inputs[_SHARED:])
        self.program.run()
        self.ledger.copy_(self.updated)
        return Orders(*self.orders.bool().unbind()), self.amounts

    def mark(self, jumps: Tensor) -> None:
        fields = self.ledger[_JUMP_FIELDS]
        torch.where(jumps, self.jumped, fields, out=fields)


@lru_cache(maxsize=64)
def _recorded(setting: Setting, has_trend: bool) -> Batched:
    count = _SHARED + FIELDS + len(Measures._fields) - (not has_trend)
    return Batched(partial(_formula, setting), count)


def _formula(setting: Setting, *inputs: Any) -> list[Any]:
    step, depth, *tolerance = inputs[:_SHARED]
    given, c = Given(step, depth, Tolerance(*tolerance)), setting.constants
    was, now = Ledger(*inputs[_SHARED:][:FIELDS]), Measures(*inputs[_SHARED:][FIELDS:])
    ledger, found = assess(was, now, setting, given)
    ledger, rebase, record, may_jump = decide(ledger, now, found, setting, given)
    moves = (ledger.move == move for move in (Move.UNDO, Move.FALLBACK, Move.BEST, Move.ZERO))
    orders = Orders._make([~found.improved, rebase, ~record, *moves, was.phase == Phase.PLAIN])
    away = (c.escape * now.along_change.abs()).minimum(c.escape_limit * now.change)
    amounts = Amounts(
        change=now.change.where(record, 0),
        redamping=ledger.damping - was.damping if setting.mixing.adaptive else 0,
        length=ledger.length.where(may_jump, 0),
        bound=may_jump.choose(math.inf, -math.inf),
        residual=now.residual.clamp(min=setting.tiny).where(may_jump, 1),
        noise=setting.eps * now.size,
        headway=now.residual.masked_fill(ledger.phase == Phase.DAMPED, math.inf),
        escape=away.copysign(-now.along_change) if setting.mixing.adaptive else 0,
    )
    jumped = after_jump(ledger)[_JUMP_FIELDS] if setting.mixing.depth else ()
    return [*ledger, *orders, *amounts, *jumped]
