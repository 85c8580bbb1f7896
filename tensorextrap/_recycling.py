"""Seeding a window from a `Subspace`, fading the seeds that mislead, and harvesting the rest."""

import torch
from torch import Tensor

from ._kernels import Move, Phase, Verdict, Window
from ._kernels.portable import full_precision
from ._kernels.products import inner, norm
from ._kernels.rules import Row
from ._subspace import Pairs, Subspace

_DEPENDENT = 1e-2  # a column with less than this outside the span of newer ones is dropped,
_STALE = 0.3  # and so is one whose relative error has grown to this
_MISS = 1.2  # a residual this far above the fitted one is blamed on the seeds,
_BLAME = 0.1  # in this share
_DRIFT = 1e-3  # the relative error that a column gains from one solve to the next
_USEFUL = 0.5  # a first jump that misses its fit must still cut the residual to this share
_MISFIT = 0.8  # seeds that predict the first Δg with a larger relative error are dropped
_SEED_SIZE = 10.0  # as ‖Δr‖ in latest residuals: neither stale by size, nor a cause for a restart


class Recycler:
    """The seeds are the oldest columns of the window. Each has its own ridge, which only grows."""

    def __init__(self, space: Subspace, window: Window) -> None:
        self.window, self.pairs = window, space._pairs()
        window.keep_weights()
        self.seeds = window.changes > 0
        self.live = self.seeds.clone()
        self.errors = torch.zeros_like(window.changes)  # squared, relative
        self.fitted, self.exposure = self.record = window.table.new_zeros(2, window.batch)
        space._harvest = self.harvest

    def buffers(self) -> dict[str, Tensor]:
        names = ("seeds", "live", "errors", "record")
        return {f"recycled {name}": getattr(self, name) for name in names}

    @property
    def on_trial(self) -> bool:
        return self.window.steps == 1 and self.window.offset > 0

    def objects_to(self, residual: Tensor) -> Tensor:
        """A jump on seeds alone is undone unless it did some good."""
        window = self.window
        bar = self._expected().maximum(_USEFUL * window.field("base"))
        return ~(residual < bar) & (window.field("move") == Move.JUMP)

    def _expected(self) -> Tensor:
        """The most that the step after an exact fit would leave of the residual."""
        gain = self.window.field("gain").masked_fill(self.window.field("phase") == Phase.DAMPED, 1)
        return _MISS * gain * self.fitted

    def amend(self) -> None:
        window = self.window
        if window.steps == 1:
            if self.pairs is not None:
                self._seed(self.pairs)
        else:
            self._review()
        self.pairs = None
        base, running = window.field("base")[:, None], window.field("verdict") == Verdict.RUNNING
        window.changes.copy_((_SEED_SIZE * base).where(self.seeds, window.changes))
        window.ridges.copy_(self.errors.where(self.seeds, 0))
        # A finished sample's ledger stands still while the ring turns on.
        self.live.copy_(window.live().where(running[:, None], self.live & (window.changes > 0)))
        assert window.weights is not None
        self.fitted.copy_(window.fitted_residual())
        self.exposure.copy_(norm(window.weights.abs()))

    def _seed(self, pairs: Pairs) -> None:
        """Fill the window after the first evaluation, and jump by the seeds alone."""
        window, depth = self.window, self.window.mixing.depth
        count = min(pairs.live.shape[1], depth)
        able = window.field("move") == Move.STEP
        live = (pairs.live[:, :count] & able[:, None]).flip(1)
        delta_r, delta_g = pairs.columns[:, :, :count].flip(2).unbind(1)
        gram = pairs.gram[:, :count, :count].flip(1, 2)
        if window.mixing.adaptive:
            damped = pairs.damped & live.any(1)
            window.redamp(pairs.damping.where(damped, window.field("damping")))
            window.row(Row.DEPARTURE).copy_(window.best)
            window.field("phase").masked_fill_(damped, Phase.DAMPED)
        difference = (window.field("damping") - pairs.damping).to(window.dtype)[:, None, None]
        window.rows[:, :count] = delta_r
        window.rows[:, depth : depth + count] = delta_g + difference * delta_r
        window.gram[:, :count, :count], self.seeds[:, :count] = gram, live
        self.errors[:, :count] = gram.diagonal(dim1=1, dim2=2).real
        window.field("length").add_(count * live.any(1))
        window.field("gain").copy_(pairs.gain.where(live.any(1), 1))
        window.offset = count
        window.reread()

        base = window.field("base")[:, None]
        r = window.row(Row.LAST_R) / base.to(window.dtype)
        weights, shift = self._fit_by_seeds(r)
        if window.mixing.adaptive:
            able &= damped | (window.shards.sum((shift * r).sum(1)) < 1)
        jumped = window.jump(window.last_g - shift * base.to(window.dtype), able & live.any(1))
        assert window.weights is not None
        window.weights[:, :count] = (weights * base).where(jumped[:, None], 0)

    def _fit_by_seeds(self, target: Tensor) -> tuple[Tensor, Tensor]:
        """The γ that minimises ‖target − ΔR γ‖ over the seeds, and ΔG γ."""
        window, count, depth = self.window, self.window.offset, self.window.mixing.depth
        used, gram = self.seeds[:, :count], window.gram[:, :count, :count]
        gram = gram.where(used[:, None] & used[..., None], 0)
        roundoff = window.constants.ridge * torch.finfo(window.dtype).eps
        gram.diagonal(dim1=1, dim2=2).copy_(1 + roundoff + self.errors[:, :count].where(used, 0))
        overlaps = window.shards.sum(inner(target[:, None], window.rows[:, :count])[:, 0])
        weights = torch.linalg.solve_ex(gram, overlaps.to(gram.dtype).where(used, 0)).result
        shift = torch.bmm(weights[:, None].to(window.dtype), window.rows[:, depth : depth + count])
        return weights, shift[:, 0]

    def _mispredicts(self) -> Tensor:
        """Whether the seeds predict the solve's first own Δg little better than no history."""
        window = self.window
        delta_r, delta_g = window.rows[:, window.newest :: window.mixing.depth][:, :2].unbind(1)
        error = window.norm(delta_g - self._fit_by_seeds(delta_r)[1])
        return (window.changes[:, window.newest] > 0) & (error > _MISFIT * window.norm(delta_g))

    def _review(self) -> None:
        """Charge the seeds with what the latest jump fell short of its fit, per unit of weight."""
        window = self.window
        self.seeds[:, window.newest] = False
        noise = window.eps * window.field("first_size") / window.changes[:, window.newest]
        self.errors[:, window.newest] = 0 if window.mixing.root else noise**2
        base = window.field("base")
        excess = 1 - (self._expected() / base) ** 2
        blame = (_BLAME * base / self.exposure) ** 2 * excess
        blame = blame.where((self.exposure > 0) & (excess > 0), 0)[:, None]
        self.errors.copy_(self.errors.maximum(blame).where(self.seeds, self.errors))
        stale = self.seeds & (self.errors > _STALE**2)
        window.changes.masked_fill_(stale, 0)
        self.seeds &= ~stale
        if window.steps == 2 and window.offset:
            unrelated = self._mispredicts()
            window.retract(unrelated)
            self._start_afresh(unrelated | (window.field("move") == Move.UNDO))

    def _start_afresh(self, chosen: Tensor) -> None:
        """The seeds belong to another problem, and so may the damping that came with them."""
        window = self.window
        self.seeds &= ~chosen[:, None]
        for name in ("trust", "gain"):
            window.field(name).masked_fill_(chosen, 1)
        if not window.mixing.root:
            window.redamp(window.field("damping").masked_fill(chosen, window.mixing.damping))
            window.field("phase").masked_fill_(chosen, Phase.PLAIN)

    def harvest(self) -> Pairs | None:
        """The live columns that add something to the newer ones, or None if nothing happened."""
        window, depth = self.window, self.window.mixing.depth
        if window.steps == 0:
            return None
        slots = window.ages().argsort()[: min(window.steps - 1 + window.offset, depth)]
        # Seeds that only a cut of the history removed may still serve the next solve.
        live = ((self.live | self.seeds) & (self.errors < _STALE**2))[:, slots]
        delta_r = window.rows[:, slots].masked_fill_(~live[..., None], 0)
        with full_precision(window.device):
            gram = window.shards.sum(inner(delta_r, delta_r).mT).to(window.gram.dtype)
        del delta_r
        gram.diagonal(dim1=1, dim2=2).copy_((self.errors[:, slots] + _DRIFT**2).where(live, 0))
        floor = max(_DEPENDENT**2, window.constants.ridge * torch.finfo(window.dtype).eps)
        plain = gram.clone()
        plain.diagonal(dim1=1, dim2=2).fill_(1 + floor)
        pivots = torch.linalg.cholesky_ex(plain).L.diagonal(dim1=1, dim2=2).real
        live &= pivots**2 > 4 * floor

        count = int(live.sum(1).max())
        order = (~live).int().argsort(dim=1, stable=True)[:, :count]
        samples = torch.arange(window.batch, device=window.device)[:, None]
        live, chosen = live[samples, order], slots[order]
        columns = torch.stack([window.rows[samples, chosen + at] for at in (0, depth)], 1)
        gram = gram[samples[..., None], order[..., None], order[:, None]]
        # A solve that ends at its first evaluation has learnt nothing, and forgets nothing.
        if count == 0 and window.steps == 1:
            return None
        return Pairs(
            columns.where(live[:, None, :, None], 0),
            gram.where(live[:, None] & live[..., None], 0),
            live,
            window.field("damping").clone(),
            window.field("phase") == Phase.DAMPED,
            window.field("gain").clone(),
        )
