"""A caller's own error vector, fitted to a window whose rows all have one length."""

from typing import Any

import torch
from torch import Tensor

from ._state import Layout


class ErrorVector:
    """Zeros are added to the shorter of the state and the error, which changes no fit."""

    def __init__(self, example: Any, state: Layout) -> None:
        self.state = state
        self.layout = Layout(example, len(state.batch_shape), real=True, name="residual")
        found, wanted = ((tuple(it.batch_shape), str(it.device)) for it in (self.layout, state))
        if found != wanted:
            raise ValueError(f"residual has the batch shape and device {found}, but x has {wanted}")
        self.width = max(state.n, self.layout.n)
        self.pads_state = self.width > state.n

    def pack(self, residual: Any) -> Tensor:
        return self._widen(self.layout.pack(residual, "residual").to(self.state.dtype))

    def pad(self, x: Any) -> Any:
        if not self.pads_state:
            return x
        return self._widen(self.state.pack(x, "x")).view(*self.state.batch_shape, self.width)

    def unpad(self, padded: Any) -> Any:
        if not self.pads_state:
            return padded
        return self.state.unpack(padded.view(-1, self.width)[:, : self.state.n].clone())

    def _widen(self, rows: Tensor) -> Tensor:
        missing = self.width - rows.shape[1]
        return torch.nn.functional.pad(rows, (0, missing)) if missing else rows
