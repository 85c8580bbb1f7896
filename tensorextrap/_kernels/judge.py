"""The stopping test and the policy of a step, as one formula that runs batched."""

from functools import lru_cache, partial
from typing import Any, NamedTuple

from torch import Tensor

from .batched import Batched
from .policy import decide
from .rules import FIELDS, Ledger, Move, Phase
from .stopping import Measures, Setting, assess


class Orders(NamedTuple):
    """What the step is to do with the long vectors of each sample."""

    keeps_best: Tensor
    rebase: Tensor
    discards: Tensor  # the new column
    may_jump: Tensor
    undoes: Tensor
    falls_back: Tensor
    returns_best: Tensor
    tries_zero: Tensor
    departs: Tensor  # from the plain trajectory, even without a jump
    plain: Tensor  # a jump would depart from it
    directed: Tensor  # a jump must lead forward


class Amounts(NamedTuple):
    change: Tensor  # the ‖Δr‖ of the new column, or zero if it is discarded
    redamping: Tensor
    noise: Tensor  # the rounding of r
    escape: Tensor  # the weight of the new column in a step away from a repelling point


def judge(
    ledger: Tensor, measures: list[Tensor], setting: Setting, step: int
) -> tuple[Orders, Amounts]:
    """Update the `ledger`. The columns of `measures` are the `Measures`, trend or not."""
    inputs = [ledger.new_full((1, len(ledger)), step), ledger.T, *(part.T for part in measures)]
    outputs = _batched(setting, sum(map(len, inputs)))(*inputs)
    updated, orders, amounts = outputs.split([FIELDS, len(Orders._fields), len(Amounts._fields)])
    ledger.copy_(updated.T)
    return Orders(*orders.bool().unbind()), Amounts(*amounts.unbind())


@lru_cache(maxsize=64)
def _batched(setting: Setting, count: int) -> Batched:
    return Batched(partial(_formula, setting), count)


def _formula(setting: Setting, step: Any, *inputs: Any) -> list[Any]:
    was, now, c = Ledger(*inputs[:FIELDS]), Measures(*inputs[FIELDS:]), setting.constants
    ledger, found = assess(was, now, setting)
    ledger, rebase, record, may_jump = decide(ledger, now, found, setting, step)
    moves = (ledger.move == move for move in (Move.UNDO, Move.FALLBACK, Move.BEST, Move.ZERO))
    plain, damped = ledger.phase == Phase.PLAIN, ledger.phase == Phase.DAMPED
    phases = ((was.phase == Phase.PLAIN) & ~plain, plain, ~damped)
    orders = [~found.improved, rebase, ~record, may_jump, *moves, *phases]
    amounts = [now.change.where(record, 0), 0, setting.eps * now.size, 0]
    if setting.mixing.adaptive:
        away = (c.escape * now.along_change.abs()).minimum(c.escape_limit * now.change)
        amounts[1::2] = ledger.damping - was.damping, away.copysign(-now.along_change)
    return [*ledger, *orders, *amounts]
