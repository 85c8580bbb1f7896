"""Writes to rows of long vectors that make no temporary and never wait for an accelerator."""

import torch
from torch import Tensor

FEW = 2**17  # entries of a state whose operations cost little more than their launches


def may_look(rows: Tensor) -> bool:
    """Whether reading a few values costs nothing, and may save a pass over memory."""
    plain = not torch.compiler.is_compiling() and type(rows) is Tensor
    return plain and rows.is_cpu and rows.numel() > FEW


def assign(rows: Tensor, chosen: Tensor, source: Tensor, others: Tensor | None = None) -> None:
    """Set the `chosen` rows from `source`, and the rest from `others` if that is given."""
    others = rows if others is None else others
    if torch.compiler.is_compiling():  # which takes no strided `out`
        rows.copy_(torch.where(chosen[:, None], source, others))
    elif may_look(rows) and (count := int(chosen.sum())) in (0, len(chosen)):
        rows.copy_(source if count else others)  # free if they are the same
    else:
        torch.where(chosen[:, None], source, others, out=rows)


def clear(rows: Tensor, chosen: Tensor) -> None:
    """Set the `chosen` samples to zero."""
    if not may_look(rows) or chosen.any():
        rows.masked_fill_(chosen.view(-1, *[1] * (rows.ndim - 1)), 0)
