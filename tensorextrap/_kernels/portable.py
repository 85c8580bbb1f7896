"""The reference step, in torch operations that run on any device and never wait for it."""

from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .judge import Judge, Orders
from .products import inner, norm, norms, unscaled_norm
from .rows import assign, clear
from .rules import Row, Sum
from .traced import traced_step
from .weights import Fit
from .window import Window


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Switch autocast off, for our algebra but never for the user's map."""
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


class PortableWindow(Window):
    _judge: Judge | None = None

    def step(
        self, fx: Tensor | None, residual: Tensor | None = None, trend: Tensor | None = None
    ) -> Tensor:
        if torch.compiler.is_compiling():
            return traced_step(self, fx, residual, trend)
        out = self.new_state()
        with full_precision(self.device):
            _Step(self, fx, residual, out).take(trend)
        self.steps += 1
        return out

    # Buffers that were made in inference mode could not be updated outside it.
    def judge(self, has_trend: bool) -> Judge:
        if self._judge is None or self._judge.serves != (self.steps == 0, has_trend):
            with torch.inference_mode(False):
                self._judge = Judge(self, has_trend)
        return self._judge

    @cached_property
    def fit(self) -> Fit:
        return Fit(self)

    @cached_property
    def sums(self) -> Tensor:
        """The norms of `Sum`, then for each slot ⟨ΔR, r⟩, ⟨ΔR, new ΔR⟩ and ⟨ΔG, r⟩."""
        with torch.inference_mode(False):
            return self.gram.new_zeros(self.batch, Sum.NORMS + 3 * self.mixing.depth)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_judge": None}  # a copy must not write to this one's ledger


class _Step:
    """The slot of the new Δg holds r until the verdict is in, and the proposal is the scratch."""

    def __init__(
        self, window: PortableWindow, fx: Tensor | None, residual: Tensor | None, out: Tensor
    ) -> None:
        shape = (window.batch, window.n)
        self.window, self.rows, self.out = window, window.rows, out.view(shape)
        # Either may be None, but not both.
        self.fx: Any = None if fx is None else fx.detach().view(shape)
        self.given: Any = None if residual is None else residual.detach().view(shape)
        self.depth, self.head, self.filled = window.mixing.depth, window.head, window.filled
        self.x, self.last_r, self.last_g = window.point, window.row(Row.LAST_R), window.last_g
        self.limits = torch.finfo(window.dtype)
        self.divisor: Tensor | None = None  # of the new column, once there is one

    def take(self, trend: Tensor | None) -> None:
        window, head, mixing = self.window, self.head, self.window.mixing
        g = self.damped_image()
        self.measure(g)
        sums = self.join_shards() if window.shards else window.sums
        dots, lengths = sums[:, Sum.NORMS :].unflatten(1, (3, self.depth)), sums.real.T
        stops = Sum.RESIDUAL if window.stopping.norm == 2 else Sum.STOP_RESIDUAL
        measures = [lengths[: Sum.STOP_RESIDUAL], lengths[stops : stops + 2]]
        if self.depth:
            measures += [dots.real[:, ::2, head].T, window.changes[None, :, head]]
        else:
            measures.append(lengths[:3])  # nothing reads them
        if trend is not None:
            measures.append(trend[None])
        judge = window.judge(trend is not None)
        orders, amounts = judge(window.steps, measures)
        if mixing.adaptive:
            self.last_g.addcmul_(self.last_r, self.column(amounts.redamping))
            g = self.damped_image(g)

        weights = None
        if self.depth:
            self.record(g, orders, amounts.change, dots[:, 1])
            if window.steps and (window.steps + 1) % mixing.interval == 0:
                weights, jumps = window.fit(window, dots[:, ::2], amounts)
                judge.mark(jumps)
            assign(window.row(Row.DEPARTURE), orders.on_trajectory, self.x)
        assign(self.last_g, orders.rebase, g)
        assign(self.x, orders.keeps_best, window.best)  # from here on x keeps the best point
        window.best.copy_(self.propose(g, orders, weights))

    def column(self, values: Tensor) -> Tensor:
        return values[:, None].to(self.rows.real.dtype)

    def damped_image(self, room: Tensor | None = None) -> Tensor:
        """g = x + damping · r, which without damping is f(x) to the last bit."""
        mixing = self.window.mixing
        if self.fx is not None and not mixing.adaptive and mixing.damping == 1:
            return self.fx
        room = torch.empty_like(self.out) if room is None else room
        factor = self.window.field("damping")[:, None].to(room.dtype)
        if self.fx is None:
            return torch.addcmul(self.x, self.given, factor, out=room)
        return torch.lerp(self.x, self.fx, factor, out=room)

    def measure(self, g: Tensor) -> None:
        window, depth, head, filled = self.window, self.depth, self.head, self.filled
        r = self.rows[:, depth + head] if depth else self.last_r
        if self.given is None:
            torch.sub(self.fx, self.x, out=r)
        else:
            r.copy_(self.given)
        vectors = [r, self.fx if self.given is None else r]
        if filled:
            vectors.append(torch.sub(r, self.last_r, out=self.rows[:, head]))
        sums, lengths = window.sums, window.sums.real
        norms(vectors, self.out, out=lengths[:, : len(vectors)])
        if window.stopping.norm != 2:
            for place, vector in enumerate(vectors[:2], Sum.STOP_RESIDUAL):
                lengths[:, place] = norm(vector, window.stopping.norm)
        if not filled:
            return
        self.divisor = self.divisor_for(lengths[:, Sum.CHANGE])
        self.rows[:, head].div_(self.divisor)
        probes = self.rows[:, head : head + depth + 1 : depth]
        dots = sums[:, Sum.NORMS :].unflatten(1, (3, depth))
        dots[:, 1, :filled], dots[:, 0, :filled] = inner(probes, self.rows[:, :filled]).unbind(1)
        if window.mixing.adaptive:
            delta_g = torch.sub(g, self.last_g, out=self.out).div_(self.divisor)
            dots[:, 2, :filled] = inner(r[:, None], self.rows[:, depth : depth + filled])[:, 0]
            dots[:, 2, head] = inner(r[:, None], delta_g[:, None])[:, 0, 0]
            torch.mul(unscaled_norm(delta_g), lengths[:, Sum.CHANGE], out=lengths[:, Sum.SHIFT])

    def divisor_for(self, change: Tensor) -> Tensor:
        return self.column(change).clamp(min=self.limits.tiny)

    def join_shards(self) -> Tensor:
        sums = self.window.sum_over_shards(self.window.sums)
        if self.divisor is not None:  # the column was scaled by this shard's part of ‖Δr‖
            part, self.divisor = self.divisor, self.divisor_for(sums[:, Sum.CHANGE].real)
            self.rows[:, self.head].mul_(part / self.divisor)
        return sums

    def record(self, g: Tensor, orders: Orders, change: Tensor, cosines: Tensor) -> None:
        window, head = self.window, self.head
        pair = self.rows[:, head : head + self.depth + 1 : self.depth]
        assign(self.last_r, orders.rebase, pair[:, 1])
        if self.divisor is not None:
            torch.sub(g, self.last_g, out=pair[:, 1]).div_(self.divisor)
        clear(pair, orders.discards)  # zero weights do not silence a NaN
        window.changes[:, head] = change
        window.gram[:, :, head], window.gram[:, head] = cosines, cosines.conj()
        window.ridges[:, head].zero_()

    def propose(self, g: Tensor, orders: Orders, weights: Tensor | None) -> Tensor:
        out = self.out
        if weights is not None:
            delta_g = self.rows[:, self.depth : self.depth + self.filled]
            torch.bmm(weights[:, None].to(out.dtype), delta_g, out=out[:, None])
            g = torch.sub(g, out, out=out)
        if self.depth:
            assign(out, orders.undoes, self.last_g, others=g)
        # Without a history every step is the last g, to which an undo returns too.
        departure = self.window.row(Row.DEPARTURE)
        assign(out, orders.falls_back, departure, others=out if self.depth else self.last_g)
        assign(out, orders.returns_best, self.x)
        clear(out, orders.tries_zero)
        return out
