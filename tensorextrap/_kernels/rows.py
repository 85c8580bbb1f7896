"""Writes to rows of long vectors that make no temporary and never wait for the device."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def into(target: Tensor, operation: Callable[..., Tensor], *operands: Any) -> Tensor:
    if torch.compiler.is_compiling():  # which takes no strided `out`
        return target.copy_(operation(*operands))
    return operation(*operands, out=target)


def assign(rows: Tensor, chosen: Tensor, source: Tensor) -> None:
    """rows[chosen] = source[chosen], without a shape that depends on the data."""
    into(rows, torch.where, chosen[:, None], source, rows)
