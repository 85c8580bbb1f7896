"""Writes to rows of long vectors that make no temporary and never wait for the device."""

import torch
from torch import Tensor


def assign(rows: Tensor, chosen: Tensor, source: Tensor) -> None:
    """rows[chosen] = source[chosen], without a shape that depends on the data."""
    if torch.compiler.is_compiling():  # which takes no strided `out`
        rows.copy_(torch.where(chosen[:, None], source, rows))
    else:
        torch.where(chosen[:, None], source, rows, out=rows)
