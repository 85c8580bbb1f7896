"""The reference step, in torch operations that run on any device and never wait for it."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from .policy import decide
from .products import inner, norm
from .rows import assign, into
from .rules import FIELDS, Ledger, Move, Phase, Row, Sum
from .stopping import Measures, Setting, assess
from .weights import Columns, find_weights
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
        self.fx, self.given = (v if v is None else v.detach().view(shape) for v in (fx, residual))
        self.depth, self.head, self.filled = window.mixing.depth, window.head, window.filled
        self.x, self.last_r, self.last_g = window.point, window.row(Row.LAST_R), window.last_g
        self.limits = torch.finfo(window.dtype)
        self.before = Ledger(*window.table[:, :FIELDS].unbind(1))

    def take(self, trend: Tensor | None) -> None:
        window, head, before = self.window, self.head, self.before
        mixing, changes = window.mixing, window.changes
        g = self.damped_image(before.damping)
        local = self.measure(g)
        sums = window.sum_over_shards(local) if window.shards else local
        dots = sums[:, Sum.NORMS :].unflatten(1, (3, self.depth))
        norms = sums.real[:, : Sum.NORMS].unbind(1)
        newest = dots.real[:, ::2, head].unbind(1) if self.depth else norms[:2]
        now = Measures._make([*norms, *newest, trend])

        limits = (window.eps, self.limits.tiny)
        setting = Setting(mixing, window.stopping, window.constants, *limits, window.steps)
        ledger, found = assess(before, now, setting)
        oldest = changes[:, head] if self.depth else now.change
        ledger, rebase, record, may_jump = decide(ledger, now, found, oldest, setting)
        if mixing.adaptive:
            self.last_g.addcmul_(self.last_r, self.column(ledger.damping - before.damping))
            g = self.damped_image(ledger.damping, g)

        weights = None
        if self.depth:
            self.record(g, record, rebase, now.change, local[:, Sum.CHANGE].real, dots[:, 1])
            if window.steps and (window.steps + 1) % mixing.interval == 0:
                ledger, weights = self.solve(ledger, may_jump, dots, now, setting)
        departs = (before.phase == Phase.PLAIN) & (ledger.phase != Phase.PLAIN)
        assign(window.row(Row.DEPARTURE), departs, self.x)
        assign(self.last_g, rebase, g)
        assign(self.x, ~found.improved, window.best)  # from here on x keeps the best point
        window.best.copy_(self.propose(g, ledger.move, weights))
        window.table[:, :FIELDS] = torch.stack([*ledger], 1)

    def column(self, values: Tensor) -> Tensor:
        return values[:, None].to(self.rows.real.dtype)

    def damped_image(self, damping: Tensor, room: Tensor | None = None) -> Tensor:
        """g = x + damping · r, which without damping is f(x) to the last bit."""
        mixing = self.window.mixing
        if self.fx is not None and not mixing.adaptive and mixing.damping == 1:
            return self.fx
        room = torch.empty_like(self.out) if room is None else room
        factor = self.column(damping).to(room.dtype)
        if self.fx is None:
            return into(room, torch.addcmul, self.x, self.given, factor)
        return into(room, torch.lerp, self.x, self.fx, factor)

    def measure(self, g: Tensor) -> Tensor:
        """The norms of `Sum`, then for each slot ⟨ΔR, r⟩, ⟨ΔR, new ΔR⟩ and ⟨ΔG, r⟩."""
        depth, head, filled, scratch = self.depth, self.head, self.filled, self.out
        sums = self.window.gram.new_zeros(len(scratch), Sum.NORMS + 3 * depth)
        r = self.rows[:, depth + head] if depth else self.last_r
        if self.given is None:
            into(r, torch.sub, self.fx, self.x)
        else:
            r.copy_(self.given)
        order, image = self.window.stopping.norm, self.fx if self.given is None else r
        assert image is not None
        for vector, place in ((r, Sum.RESIDUAL), (image, Sum.SIZE)):
            sums[:, place] = length = norm(vector, 2, scratch)
            sums[:, Sum.STOP_RESIDUAL + place] = length if order == 2 else norm(vector, order)
        if not filled:
            return sums
        probes = self.rows[:, head : head + depth + 1 : depth]
        delta_r = into(probes[:, 0], torch.sub, r, self.last_r)
        sums[:, Sum.CHANGE] = change = norm(delta_r, 2, scratch)
        divisor = self.divisor(change)
        delta_r /= divisor
        dots = sums[:, Sum.NORMS :].unflatten(1, (3, depth))
        dots[:, :2, :filled] = inner(probes, self.rows[:, :filled]).flip(1)
        if self.window.mixing.adaptive:
            delta_g = into(scratch, torch.sub, g, self.last_g).div_(divisor)
            dots[:, 2, :filled] = inner(r[:, None], self.rows[:, depth : depth + filled])[:, 0]
            dots[:, 2, head] = inner(r[:, None], delta_g[:, None])[:, 0, 0]
            sums[:, Sum.SHIFT] = norm(delta_g, 2, scratch) * change
        return sums

    def divisor(self, change: Tensor) -> Tensor:
        return self.column(change).clamp(min=self.limits.tiny)

    def record(
        self,
        g: Tensor,
        record: Tensor,
        rebase: Tensor,
        change: Tensor,
        local_change: Tensor,
        cosines: Tensor,
    ) -> None:
        window, head = self.window, self.head
        pair = self.rows[:, head : head + self.depth + 1 : self.depth]
        new_r, new_g = pair.unbind(1)
        assign(self.last_r, rebase, new_g)
        divisor = self.divisor(change)
        into(new_g, torch.sub, g, self.last_g).div_(divisor)
        if window.shards:  # the column was scaled by this shard's part of ‖Δr‖
            new_r *= self.divisor(local_change) / divisor
        pair.masked_fill_(~record[:, None, None], 0)  # a weight of zero would not silence a NaN
        window.changes[:, head] = change.masked_fill(~record, 0)
        window.gram[:, :, head], window.gram[:, head] = cosines, cosines.conj()
        window.ridges[:, head] = 0

    def solve(
        self, ledger: Ledger, wanted: Tensor, dots: Tensor, now: Measures, setting: Setting
    ) -> tuple[Ledger, Tensor]:
        window = self.window
        slots = window.slots_by_age()
        overlaps, _, alongs = dots[:, :, slots].unbind(1)
        gram = window.gram[:, slots[:, None], slots]
        columns = Columns(window.changes[:, slots], gram, overlaps, alongs)
        ledger, weights = find_weights(ledger, wanted, columns, now, setting, self.limits.eps)
        weights = weights[:, slots]  # the ring fills from slot 0, so the order is its own inverse
        if window.weights is not None:
            window.weights[:, : self.filled] = weights
        return ledger, weights

    def propose(self, g: Tensor, move: Tensor, weights: Tensor | None) -> Tensor:
        out = self.out
        if weights is not None:
            delta_g = self.rows[:, self.depth : self.depth + self.filled]
            into(out[:, None], torch.bmm, weights[:, None].to(out.dtype), delta_g)
            g = into(out, torch.sub, g, out)
        into(out, torch.where, (move == Move.UNDO)[:, None], self.last_g, g)
        assign(out, move == Move.FALLBACK, self.window.row(Row.DEPARTURE))
        assign(out, move == Move.BEST, self.x)
        return out.masked_fill_((move == Move.ZERO)[:, None], 0)
