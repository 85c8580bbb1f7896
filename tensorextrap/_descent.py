"""The caller's objective, which outranks the residual as the judge of a jump."""

from typing import Any

import torch
from torch import Tensor

from ._kernels.window import ledger_dtype
from ._state import Layout

_ROUNDINGS = 8  # near a minimum the objective is flat to rounding long before the residual is small


class Descent:
    """Compares values of the objective with `level`, that of the point last accepted."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.level: Tensor | None = None

    def read(self, value: Any) -> Tensor:
        """One value for each sample, summed over the shards."""
        layout = self.layout
        if not isinstance(value, Tensor):
            value = torch.tensor(value, dtype=ledger_dtype(layout.device), device=layout.device)
        if hasattr(value, "full_tensor"):
            value = value.full_tensor()
        if value.numel() != layout.batch or value.is_complex():
            raise ValueError(
                f"objective must return one real value for each sample, of shape "
                f"{tuple(layout.batch_shape)}, not {value.dtype} of shape {tuple(value.shape)}"
            )
        values = value.detach().reshape(layout.batch)
        return layout.shards.sum(values.to(layout.device, ledger_dtype(layout.device), copy=True))

    def trend(self, values: Tensor) -> Tensor:
        """−1 where the objective fell, 0 where it is level, and 1 where it rose or is NaN."""
        if self.level is None:
            return torch.zeros_like(values)
        slack = _ROUNDINGS * self.layout.eps * self.level.abs().nan_to_num(0, 0)
        rose = ~(values <= self.level + slack) & ~self.level.isnan()
        return rose.to(values.dtype).masked_fill(values < self.level - slack, -1)
