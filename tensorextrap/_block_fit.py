"""The window's least-squares fit again, with the matrices or tubes of an algebra as weights."""

from typing import NamedTuple

import torch
from torch import Tensor

from ._algebra import Algebra
from ._kernels import Move, Phase, Window
from ._kernels.products import inner
from ._kernels.rows import assign
from ._kernels.rules import Row
from ._state import Layout

MOST_COLUMNS = 256  # of an adaptive method; a longer fit would cost more than most maps
_WORTH_TRYING = 0.5  # the share of the scalar fit's residual that a first block jump must promise
_MISS = 2.0  # a residual this far above the promised one shows that the weights fit errors,
_RIDGES = (1e-12, 100.0, 0.25)  # so the ridge starts here, grows by this, and else fades by this
_BACKOFF = 3.0  # after the k-th jump that scalars would have beaten come 3ᵏ scalar ones


class _Record(NamedTuple):
    """What is known of each sample's latest block jump."""

    kept: Tensor  # differences in the fit
    ridge: Tensor
    promised: Tensor  # the residual of its fit,
    rival: Tensor  # and of the scalar fit, or zero if there was no block jump
    reached: Tensor  # the residual at its target
    misses: Tensor
    resume: Tensor  # the step of the next try
    length: Tensor  # of the window's history when it was made


class BlockFit:
    """Moves the targets of the window's jumps. The window still judges every point.

    The algebra splits a sample into problems of s columns each, so one difference of the history
    gives each problem s columns to fit with, and their Gram matrix s rows.
    """

    def __init__(self, algebra: Algebra, layout: Layout, window: Window) -> None:
        self.algebra, self.layout, self.window = algebra, layout.unsplit(), window
        example = self._arrange(window.point[:, None])
        problems, _, self.s, length = example.shape
        self.depth = block_depth(algebra, layout, window.mixing.depth, window.mixing.adaptive)
        size, table = self.depth * self.s, window.table
        self.columns = example.new_zeros(problems, 2, size, length)  # ΔR, then ΔG
        wide = torch.promote_types(table.dtype, example.dtype)
        self.gram = example.new_zeros(problems, size, size, dtype=wide)
        self.noise = table.new_zeros(problems, size)  # the squared rounding error of each column
        self.changes = table.new_zeros(layout.batch, self.depth)
        self.record = table.new_zeros(len(_Record._fields), layout.batch)
        self.scalar_jump = torch.zeros_like(window.point)
        if window.mixing.adaptive:
            window.keep_weights()

    def buffers(self) -> dict[str, Tensor]:
        names = ("columns", "gram", "noise", "changes", "record", "scalar_jump")
        return {f"block {name}": getattr(self, name) for name in names}

    def objects_to(self, residual: Tensor) -> Tensor:
        """A block jump that raised the residual gives way to the scalar one that it replaced."""
        last = _Record(*self.record)
        last.reached.copy_(residual)
        return (last.rival > 0) & ~(residual < self.window.field("base"))

    @property
    def on_trial(self) -> bool:
        return self.window.mixing.adaptive and self.window.steps > 1

    def amend(self) -> None:
        window, last = self.window, _Record(*self.record)
        if window.steps == 1:
            return
        overlaps, move = self._add_columns(), window.field("move")
        if window.mixing.adaptive:
            self._compete(overlaps, last)
        else:
            shift, _, able = self._fit(overlaps, window.field("length") - 1, last.ridge)
            window.jump(window.last_g - shift, able & (move == Move.JUMP))

    def _compete(self, overlaps: Tensor, last: _Record) -> None:
        """Take the block jump where it promises much more, and for as long as it delivers."""
        window, step, tried = self.window, self.window.steps - 1, last.rival > 0
        move, length, base = (window.field(name) for name in ("move", "length", "base"))
        damped, beaten = (
            window.field("phase") == Phase.DAMPED,
            tried & ~(last.reached <= last.rival),
        )
        start, growth, fading = _RIDGES
        grown, kept_promise = (
            (growth * last.ridge).clamp(start, 1),
            last.reached <= _MISS * last.promised,
        )
        last.ridge.copy_((fading * last.ridge).where(kept_promise, grown).where(tried, last.ridge))
        last.misses.add_(beaten)
        last.resume.copy_((step - 1 + _BACKOFF**last.misses).where(beaten, last.resume))

        retaken = tried & (move == Move.UNDO) & ~damped
        length.copy_((last.length + 1).where(retaken, length))
        # Block jumps leave the scalar fit a poor guide, so its cuts wait until they stop.
        winning = tried & ~beaten & (move == Move.JUMP)
        last.kept.copy_((last.kept + 1).where(winning & ~damped, length - 1))

        trust = window.field("trust")
        trust.copy_((trust / window.constants.shrink).where(retaken, trust))
        assign(window.point, retaken, self.scalar_jump)
        wanted = (move == Move.JUMP) & (last.resume <= step)
        move.masked_fill_(retaken, Move.JUMP)
        last.rival.zero_()
        if wanted.is_cpu and not wanted.any():
            return

        shift, left, able = self._fit(overlaps, last.kept, last.ridge)
        scalar, r = window.fitted_residual(), window.row(Row.LAST_R) / self._column(base)
        forward = damped | (self.layout.shards.sum((shift * r).sum(1)) < base)
        able &= wanted & forward
        able &= winning | (left < _WORTH_TRYING * scalar)
        last.promised.copy_(left)
        last.rival.copy_(scalar.where(able, 0))
        last.length.copy_(length)
        self.scalar_jump.copy_(window.point)
        window.jump(window.last_g - shift, able)

    def _add_columns(self) -> Tensor:
        """Take in the window's newest difference. Returns ⟨ΔR, r⟩ and ‖r‖², with r of unit norm."""
        window, s, step = self.window, self.s, self.window.steps - 1
        slot, head = window.newest, (step - 1) % self.depth
        change, base = window.changes[:, slot], window.field("base")
        r, g = (window.row(row) / self._column(base) for row in (Row.LAST_R, Row.LAST_G))
        delta_r, delta_g = window.rows[:, slot], window.rows[:, window.mixing.depth + slot]
        rows = torch.stack([delta_r, r, delta_g, r if window.mixing.root else g], 1)
        blocks = self._arrange(rows.where((change > 0)[:, None, None], 0))
        new, used = slice(head * s, (head + 1) * s), slice(min(step, self.depth) * s)
        self.columns[:, :, new], self.changes[:, head] = blocks[:, ::2], change
        products = inner(blocks[:, :2].flatten(1, 2), self.columns[:, 0, used])
        squares = torch.linalg.vector_norm(blocks[:, 1::2], dim=-1).flatten(1)[..., None] ** 2
        sums = self.layout.shards.sum(torch.cat([products, squares], 2).to(self.gram.dtype))
        self.gram[:, used, new], self.gram[:, new, used] = (
            sums[:, :s, :-1].mT,
            sums[:, :s, :-1].conj(),
        )
        # A transform spreads the rounding errors of a tube evenly over its frequencies.
        sizes = sums[:, s:, -1].real.unflatten(0, (window.batch, -1)).mean(1)
        self.noise[:, new] = self._each(sizes * (window.eps * base / change)[:, None] ** 2)
        return torch.cat([sums[:, s:, :-1], sums[:, :s, -1:]], 2)

    def _fit(self, overlaps: Tensor, count: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """ΔG Γ for the Γ that minimises ‖r − ΔR Γ‖, that norm, and whether there is such a Γ."""
        window, c, size = self.window, self.window.constants, overlaps.shape[2] - 1
        filled, head = size // self.s, (window.steps - 2) % self.depth
        ages = (head - torch.arange(filled, device=window.device)) % self.depth
        changes = self.changes[:, :filled]
        live = (ages < count[:, None]) & (changes > 0)
        short = live.sum(1, keepdim=True) <= c.long_history
        errors = ridge[:, None] + c.staleness * short * (changes / changes[:, head, None]) ** 2

        gram, noise = self.gram[:, :size, :size], self.noise[:, :size]
        squares = gram.diagonal(dim1=1, dim2=2).real
        # Columns that are only noise drop out, and the ridge deflates those that are dependent.
        usable = self._each(live).repeat_interleave(self.s, 1) & (squares > c.noise**2 * noise)
        errors = self._each(errors).repeat_interleave(self.s, 1) + noise / squares
        units = squares.rsqrt().where(usable, 0)[..., None]
        gram = gram * units * units.mT
        diagonal = 1 + c.ridge * torch.finfo(window.dtype).eps + errors
        gram.diagonal(dim1=1, dim2=2).copy_(diagonal.where(usable, 1))
        factor, breakdown = torch.linalg.cholesky_ex(gram)
        fits = torch.linalg.solve_triangular(factor, overlaps[..., :-1].mT * units, upper=False)
        weights = torch.linalg.solve_triangular(factor.mH, fits, upper=True) * units

        base = window.field("base")
        shift = torch.bmm(weights.mT.to(self.columns.dtype), self.columns[:, 1, :size])
        explained = self._total(fits.abs() ** 2) / self._total(overlaps[..., -1].real)
        left = (1 - explained).clamp(min=0).sqrt() * base
        able = live.any(1) & (self._total(breakdown) == 0)
        return self._restore(shift) * self._column(base), left, able

    def _arrange(self, rows: Tensor) -> Tensor:
        if self.layout.dtype.is_complex and not rows.is_complex():
            rows = torch.view_as_complex(rows.unflatten(-1, (-1, 2)))
        return self.algebra._arrange(rows, self.layout)

    def _restore(self, blocks: Tensor) -> Tensor:
        rows = self.algebra._restore(blocks, self.layout)
        return rows if rows.dtype is self.window.dtype else torch.view_as_real(rows).flatten(1)

    def _each(self, values: Tensor) -> Tensor:
        """The values of each sample, for each of its problems."""
        return values.repeat_interleave(len(self.gram) // self.window.batch, 0)

    def _total(self, values: Tensor) -> Tensor:
        return values.reshape(self.window.batch, -1).sum(1)

    def _column(self, values: Tensor) -> Tensor:
        return values[:, None].to(self.window.dtype)


def block_depth(algebra: Algebra, layout: Layout, depth: int, adaptive: bool) -> int:
    """The differences that the fit uses. Refuses an algebra that does not suit the state."""
    s = max(algebra._columns(layout.unsplit()), 1)
    return min(depth, max(MOST_COLUMNS // s, 2)) if adaptive else depth
