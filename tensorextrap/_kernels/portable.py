"""The reference step, in torch operations that run on any device and never wait for it."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from .judge import Orders, judge
from .products import inner, norm, norms
from .rows import assign
from .rules import FIELDS, Move, Phase, Row, Sum
from .stopping import Setting
from .traced import traced_step
from .weights import find_weights
from .window import Window


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Switch autocast off, for our algebra but never for the user's map."""
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


class PortableWindow(Window):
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


class _Step:
    """The slot of the new Δg holds r until the verdict is in, and the proposal is the scratch."""

    def __init__(
        self, window: Window, fx: Tensor | None, residual: Tensor | None, out: Tensor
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
        sums = self.measure(g)
        if window.shards:
            sums = self.join_shards(sums)
        dots = sums[:, Sum.NORMS :].unflatten(1, (3, self.depth))
        measures = [sums.real[:, : Sum.NORMS]]
        if self.depth:
            measures += [dots.real[:, ::2, head], window.changes[:, head, None]]
        else:
            measures.append(sums.real[:, :3])  # nothing reads them
        if trend is not None:
            measures.append(trend[:, None])
        limits = (window.eps, self.limits.tiny)
        setting = Setting(mixing, window.stopping, window.constants, *limits, window.steps == 0)
        orders, amounts = judge(window.table[:, :FIELDS], measures, setting, window.steps)
        if mixing.adaptive:
            self.last_g.addcmul_(self.last_r, self.column(amounts.redamping))
            g = self.damped_image(g)

        weights, departs = None, orders.departs
        if self.depth:
            self.record(g, orders, amounts.change, dots[:, 1])
            if window.steps and (window.steps + 1) % mixing.interval == 0:
                weights, jumps = find_weights(window, sums, orders, amounts)
                departs = departs | self.mark_jumps(jumps, orders.plain)
            assign(window.row(Row.DEPARTURE), departs, self.x)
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

    def measure(self, g: Tensor) -> Tensor:
        """The norms of `Sum`, then for each slot ⟨ΔR, r⟩, ⟨ΔR, new ΔR⟩ and ⟨ΔG, r⟩."""
        window, depth, head, filled = self.window, self.depth, self.head, self.filled
        r = self.rows[:, depth + head] if depth else self.last_r
        if self.given is None:
            torch.sub(self.fx, self.x, out=r)
        else:
            r.copy_(self.given)
        vectors = [r, self.fx if self.given is None else r]
        if filled:
            vectors.append(torch.sub(r, self.last_r, out=self.rows[:, head]))
        lengths, order = norms(vectors, window.table.dtype, self.out), window.stopping.norm
        stops = lengths[:, :2]
        if order != 2:
            stops = torch.stack([norm(each, order) for each in vectors[:2]], 1).to(stops.dtype)
        if not depth:  # there are no differences, and nothing reads their norms
            return torch.cat([lengths, lengths, stops], 1)
        sums = window.gram.new_zeros(window.batch, Sum.NORMS + 3 * depth)
        sums[:, : len(vectors)], sums[:, Sum.STOP_RESIDUAL : Sum.NORMS] = lengths, stops
        if not filled:
            return sums
        self.divisor = self.divisor_for(lengths[:, Sum.CHANGE])
        self.rows[:, head].div_(self.divisor)
        probes = self.rows[:, head : head + depth + 1 : depth]
        dots = sums[:, Sum.NORMS :].unflatten(1, (3, depth))
        dots[:, 1, :filled], dots[:, 0, :filled] = inner(probes, self.rows[:, :filled]).unbind(1)
        if window.mixing.adaptive:
            delta_g = torch.sub(g, self.last_g, out=self.out).div_(self.divisor)
            dots[:, 2, :filled] = inner(r[:, None], self.rows[:, depth : depth + filled])[:, 0]
            dots[:, 2, head] = inner(r[:, None], delta_g[:, None])[:, 0, 0]
            slope = norms([delta_g], lengths.dtype, self.out)[:, 0]
            torch.mul(slope, lengths[:, Sum.CHANGE], out=sums[:, Sum.SHIFT])
        return sums

    def divisor_for(self, change: Tensor) -> Tensor:
        return self.column(change).clamp(min=self.limits.tiny)

    def join_shards(self, local: Tensor) -> Tensor:
        sums = self.window.sum_over_shards(local)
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
        pair.masked_fill_(orders.discards[:, None, None], 0)  # zero weights do not silence a NaN
        window.changes[:, head] = change
        window.gram[:, :, head], window.gram[:, head] = cosines, cosines.conj()
        window.ridges[:, head].zero_()

    def mark_jumps(self, jumps: Tensor, plain: Tensor) -> Tensor:
        """Returns who leaves the plain trajectory."""
        window, departs = self.window, jumps & plain
        window.field("move").masked_fill_(jumps, Move.JUMP)
        window.field("phase").masked_fill_(departs, Phase.ACCELERATED)
        window.field("idle").masked_fill_(departs, 0)
        return departs

    def propose(self, g: Tensor, orders: Orders, weights: Tensor | None) -> Tensor:
        out = self.out
        if weights is not None:
            delta_g = self.rows[:, self.depth : self.depth + self.filled]
            torch.bmm(weights[:, None].to(out.dtype), delta_g, out=out[:, None])
            g = torch.sub(g, out, out=out)
        torch.where(orders.undoes[:, None], self.last_g, g, out=out)
        assign(out, orders.falls_back, self.window.row(Row.DEPARTURE))
        assign(out, orders.returns_best, self.x)
        return out.masked_fill_(orders.tries_zero[:, None], 0)
