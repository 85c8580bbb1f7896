"""The window whose step is one to four CUDA kernels."""

import ctypes
from typing import Any

import torch
from torch import Tensor

from ..header import structure
from ..pointers import in_memory, job_of
from ..rules import Row, Sum
from ..window import Window
from .launches import Call, Launch, Size, schedule
from .modules import load


class CudaWindow(Window):
    """Every step makes the same launches, so one that a CUDA graph has captured can be replayed.

    To that end the device counts the steps, and the point and the best point keep their rows.
    """

    _bound: "_Binding | None" = None
    _was_captured = False

    @property
    def steps(self) -> int:
        if self._was_captured and not load(self.device, self.dtype).is_capturing():
            return int(self._counters[0])  # replays do not tell the host
        return self._steps

    @steps.setter
    def steps(self, count: int) -> None:
        """Start from this step, with the rows as they are in a snapshot."""
        self._steps, self._turn, self._bound, self._was_captured = count, count % 2, None, False
        self._counters = torch.full((self.batch,), count, dtype=torch.int64, device=self.device)

    @property
    def turn(self) -> int:
        return self._turn

    def step(
        self, fx: Tensor | None, residual: Tensor | None = None, trend: Tensor | None = None
    ) -> Tensor:
        bound = self._bound = self._bound or _Binding(self)
        fx, residual = in_memory(fx, self), in_memory(residual, self)
        out, call = self.new_state(), bound.call
        call.fx = self._address(fx, self.dtype, self.shape)
        call.residual = self._address(residual, self.dtype, self.shape)
        call.trend = self._address(trend, torch.float64, (self.batch,))
        call.out = out.data_ptr()
        bound.launch(bound.schedule.measuring)
        if self.shards:
            total = self.sum_over_shards(bound.sums)
            call.all_reduced = self._address(total, torch.float64, bound.sums.shape)
        bound.launch(bound.schedule.advancing)
        self._steps += 1
        self._was_captured |= self.batch > 0 and bound.module.is_capturing()
        return out

    def _address(self, tensor: Tensor | None, dtype: torch.dtype, shape: tuple[int, ...]) -> int:
        if tensor is None:
            return 0
        fits = tensor.dtype is dtype and tensor.shape == shape and tensor.device == self.device
        if fits and tensor.is_contiguous():
            return tensor.data_ptr()
        raise ValueError(
            f"the CUDA kernels expected a contiguous tensor of {dtype}, {tuple(shape)}, "
            f"on {self.device}"
        )

    def snapshot(self) -> dict[str, Tensor]:
        """In a snapshot the two points have traded places at each step, as on other kernels."""
        saved = super().snapshot()
        if self.turn != self.steps % 2:
            points = saved["rows"].narrow(1, 2 * self.mixing.depth + Row.POINTS, 2)
            points.copy_(points.flip(1))
        return saved

    def reread(self) -> None:
        if self._bound is not None:
            self._bound.call.job = job_of(self)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_bound": None}  # a copy must not point into this one's buffers


class _Binding:
    """The workspace of a window, and the argument that points to both."""

    def __init__(self, window: CudaWindow) -> None:
        batch, depth, dtype = window.batch, window.mixing.depth, window.dtype
        self.module = load(window.device, dtype)
        self.schedule = schedule(batch, window.n, depth, dtype.itemsize, bool(window.shards))
        tiles, count = self.schedule.tiles, Sum.NORMS + 3 * depth

        def room(length: int, dtype: torch.dtype = torch.float64) -> Tensor:
            return torch.empty(batch, length, dtype=dtype, device=window.device)

        self.sums = room(count).zero_()
        self._workspace = {
            "steps": window._counters,
            "sums": self.sums,
            "tile_sums": room(count * tiles) if tiles > 1 else self.sums,
            "orders": room(Size.ORDER_WORDS),
            "slots": room(depth, torch.int64),
            "solution": room(2 * depth),
            "coefficients": room(depth, dtype),
            "factors": room(self.schedule.factor_words),
        }
        addresses: Any = {name: buffer.data_ptr() for name, buffer in self._workspace.items()}
        call = Call(job_of(window), window.turn, tiles, self.schedule.lanes, **addresses)
        self.call = structure(Call)(*call)
        self._parameters = ctypes.pointer(self.call)

    def launch(self, launches: tuple[Launch, ...]) -> None:
        for launch in launches:
            if launch.blocks:  # an empty grid is an error
                self.call.team = launch.team
                self.module.launch(launch, ctypes.addressof(self._parameters))
