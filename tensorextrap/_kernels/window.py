"""The history of a batch of iterations, in the buffers that every kind of kernel works on."""

import math
from abc import ABC, abstractmethod
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._shards import Shards
from .memory import HUGE, allocate
from .products import norm
from .rows import assign
from .rules import CONSTANTS, FIELDS, Ledger, Mixing, Move, Phase, Row, Stopping, Sum, Verdict

# Squares of doubles overflow, so a norm crosses ranks in three units and the best fit is used.
_UNITS = (1.0, 2.0**-600, 2.0**600)


def ledger_dtype(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


class Window(ABC):
    """Takes f(point), judges it, records it and proposes the next point, for every sample.

    With r = f(x) − x and g = x + damping · r, the history holds the latest differences of r and
    of g, both divided by ‖Δr‖. Unit columns make every later quantity independent of the units.
    """

    def __init__(
        self,
        x0: Tensor,
        batch: int,
        n: int,
        mixing: Mixing,
        stopping: Stopping,
        eps: float,
        shards: Shards,
    ) -> None:
        self.batch, self.n, self.eps, self.shards = batch, n, eps, shards
        self.mixing, self.stopping, self.constants = mixing, stopping, CONSTANTS
        self.shape, self.dtype, self.device = x0.shape, x0.dtype, x0.device
        self.steps = self.offset = 0
        self._is_huge = x0.is_cpu and batch * n * self.dtype.itemsize >= HUGE
        depth = mixing.depth
        wide = ledger_dtype(self.device)
        self.rows = allocate((batch, 2 * depth + Row.EXTRA_ROWS, n), self.dtype, self.device)
        # The ledger, then the ‖Δr‖ of each column.
        self.table = _blank_table(batch, mixing, wide, self.device)
        self.gram = allocate((batch, depth, depth), torch.promote_types(wide, x0.dtype), x0.device)
        self.weights: Tensor | None = None  # if given room, those of the latest jump by slot
        self.point.copy_(x0 if self.shape == (batch, n) else x0.view(batch, n))

    @abstractmethod
    def step(
        self, fx: Tensor | None, residual: Tensor | None = None, trend: Tensor | None = None
    ) -> Tensor:
        """The next point, as a new tensor. The vectors are contiguous and shaped like `x0`.

        A `residual` takes the place of f(x) − x, and for a root there is no `fx`. `trend` is the
        sign of the change in each sample's objective, in the dtype of the ledger.
        """

    def new_state(self) -> Tensor:
        """Room for a proposal. The caller may keep it, so it is never reused."""
        if self._is_huge:
            return allocate(tuple(self.shape), self.dtype, self.device)
        return torch.empty(self.shape, dtype=self.dtype, device=self.device)

    def row(self, index: int) -> Tensor:
        return self.rows.select(1, 2 * self.mixing.depth + index)

    @property
    def turn(self) -> int:
        """The two points trade places at each step, so a new best point is never copied."""
        return self.steps % 2

    @property
    def point(self) -> Tensor:
        """Our own copy of the point whose image the next step expects."""
        return self.row(Row.POINTS + self.turn)

    @property
    def best(self) -> Tensor:
        return self.row(Row.POINTS + 1 - self.turn)

    @property
    def last_g(self) -> Tensor:
        return self.row(Row.LAST_G)

    @property
    def changes(self) -> Tensor:
        return self.table[:, FIELDS:]

    @property
    def ridges(self) -> Tensor:
        """An extra ridge for each column, zero when it is recorded. It takes the Gram diagonal."""
        return self.gram.diagonal(dim1=1, dim2=2)

    def field(self, name: str) -> Tensor:
        return self.table.select(1, _PLACES[name])

    @property
    def head(self) -> int:
        """The slot of the column that this step records."""
        return max(self.steps + self.offset - 1, 0) % max(self.mixing.depth, 1)

    @property
    def filled(self) -> int:
        """The slots in use once this step has recorded its column."""
        return min(self.steps + self.offset, self.mixing.depth)

    @property
    def newest(self) -> int:
        """Between steps: the slot of the latest column."""
        return (self.steps + self.offset - 2) % max(self.mixing.depth, 1)

    def ages(self) -> Tensor:
        """Between steps: how many columns were recorded after the one in each slot."""
        slots = torch.arange(self.mixing.depth, device=self.device)
        return (self.newest - slots) % max(self.mixing.depth, 1)

    def live(self) -> Tensor:
        """Between steps: the slots (batch, depth) whose columns belong to the history."""
        return (self.ages() + 1 < self.field("length")[:, None]) & (self.changes > 0)

    def snapshot(self) -> dict[str, Tensor]:
        """Copies of the buffers, with zeros in place of all that is stale or was never written."""
        live, based = self.live(), self.field("length")[:, None] > 0
        points = [based | (self.steps > 0 or which == 0) for which in (0, 1)]
        departed = (self.field("phase")[:, None] != Phase.PLAIN) & (not self.mixing.root)
        # A cycle's jump leaves no history, but may still be undone.
        undoable = based | (self.field("move")[:, None] >= Move.JUMP)
        extra = [based & (self.mixing.depth > 0), undoable, departed, *points]
        pairs = live[:, None] & live[..., None]
        return {
            "rows": torch.where(torch.cat([live, live, *extra], 1)[..., None], self.rows, 0),
            "table": self.table.clone(),
            "gram": torch.where(pairs, self.gram, 0),
        }

    def least_verdict(self) -> int:
        """RUNNING until every sample has stopped. On an accelerator this waits for the device."""
        return int(self.field("verdict").min()) if self.batch else Verdict.CONVERGED

    def outcome(self, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
        """Copies of each sample's verdict, whether it converged, and its best residual."""
        verdicts = self.field("verdict").clone()
        return verdicts, verdicts == Verdict.CONVERGED, self.field("best").to(dtype, copy=True)

    def all_converged(self) -> bool:
        return bool((self.field("verdict") == Verdict.CONVERGED).all())

    def reread(self) -> None:  # noqa: B027
        """Call this after writing to the verdicts or the offset, which a kernel may have cached."""

    def jump(self, target: Tensor, able: Tensor) -> Tensor:
        """Go toward `target`, as far as it is trusted, where `able`. Returns who did."""
        move, phase = self.field("move"), self.field("phase")
        able = able & (self.field("resume") < self.steps)
        trust = self.field("trust")[:, None].to(target.real.dtype)
        target = torch.where(trust < 1, self.last_g + trust * (target - self.last_g), target)
        able &= self.shards.peak(target).isfinite()
        departs = able & (phase == Phase.PLAIN)
        assign(self.row(Row.DEPARTURE), departs, self.last_g)
        assign(self.point, able, target)
        move.masked_fill_(able, Move.JUMP)
        phase.masked_fill_(departs, Phase.ACCELERATED)
        self.field("idle").masked_fill_(departs, 0)
        return able

    def norm(self, rows: Tensor) -> Tensor:
        """The 2-norm of each whole sample, in the dtype of the ledger."""
        local = norm(rows).to(self.table.dtype)
        return norm(self.shards.gather(local).T) if self.shards else local

    def keep_weights(self) -> None:
        """Have each step leave the weights of its jump in `weights`."""
        self.weights = self.gram.new_zeros(self.batch, self.mixing.depth)

    def fitted_residual(self) -> Tensor:
        """‖r − ΔR γ‖ for the weights that were kept. Their fit is orthogonal to what it leaves."""
        assert self.weights is not None
        base, filled = self.field("base"), min(self.steps - 1 + self.offset, self.mixing.depth)
        weights = self.weights[:, :filled] / base[:, None]
        used = weights != 0
        gram = self.gram[:, :filled, :filled].where(used[:, None] & used[..., None], 0)
        gram.diagonal(dim1=1, dim2=2).add_(1)
        explained = (weights.conj()[:, None] @ gram @ weights[..., None]).real.view(-1)
        return (1 - explained).clamp(min=torch.finfo(self.dtype).eps).sqrt() * base

    def redamp(self, damping: Tensor) -> None:
        """Change the damping of samples that have no columns and do not jump."""
        change = damping - self.field("damping")
        g = self.last_g + change[:, None].to(self.dtype) * self.row(Row.LAST_R)
        for rows in (self.last_g, self.point):
            assign(rows, change != 0, g)
        self.field("damping").copy_(damping)

    def retract(self, unwanted: Tensor) -> None:
        """Replace the proposed jump by the plain step, in samples that did propose one."""
        assign(self.point, unwanted, self.last_g)
        self.field("move").masked_fill_(unwanted, Move.STEP)
        self.field("length").sub_(unwanted * (self.field("length") - 1).clamp(min=0))
        self.field("trust").mul_(torch.where(unwanted, self.constants.shrink, 1))

    def sum_over_shards(self, sums: Tensor) -> Tensor:
        """The sums of whole samples from those of this shard, in a single all-reduce."""
        depth, order, count = self.mixing.depth, self.stopping.norm, Sum.STOP_RESIDUAL
        norms, stops = sums[:, :count].real, sums[:, count : Sum.NORMS].real
        # Inner products with the newest column are per unit of its norm, which is local so far.
        slot = torch.arange(3 * depth, device=self.device)
        newest = (slot // max(depth, 1) == 1) | (slot % max(depth, 1) == self.head)
        dots = sums[:, Sum.NORMS :]
        dots = torch.where(newest, dots * norms[:, Sum.CHANGE, None], dots)
        parts = [*((norms * unit) ** 2 for unit in _UNITS), dots, *[stops] * (order == 1)]
        total = self.shards.sum(torch.cat(parts, 1))
        roots = total[:, : 3 * count].real.sqrt().split(count, 1)
        middle, large, small = (root / unit for root, unit in zip(roots, _UNITS, strict=True))
        norms = torch.where(middle > 1e140, large, torch.where(middle < 1e-140, small, middle))
        dots = total[:, 3 * count : 3 * (count + depth)]
        dots = torch.where(newest, dots / norms[:, Sum.CHANGE, None], dots)
        if order == math.inf:  # a maximum cannot ride along with sums
            stops = self.shards.peak(stops[..., None])
        else:
            stops = total[:, -2:] if order == 1 else norms[:, :2]
        return torch.cat([norms, stops, dots], 1)


_PLACES = {name: place for place, name in enumerate(Ledger._fields)}


def _blank_table(batch: int, mixing: Mixing, dtype: torch.dtype, device: torch.device) -> Tensor:
    if device.type == "cpu" and not torch.compiler.is_compiling():
        # A tenth of the cost, which a short solve notices.
        return torch.from_numpy(_blank_row(mixing).repeat(batch, 0))
    table = torch.zeros(batch, FIELDS + mixing.depth, dtype=dtype, device=device)
    return _with_starting_values(table, mixing)


@lru_cache(maxsize=64)
def _blank_row(mixing: Mixing) -> np.ndarray:
    return _with_starting_values(np.zeros((1, FIELDS + mixing.depth)), mixing)


def _with_starting_values(table: Any, mixing: Mixing) -> Any:
    start = {
        "phase": Phase.DAMPED if mixing.root else Phase.PLAIN,
        "low": math.inf,
        "gain": 1,
        "slope": 1,
        "trust": 1,
        "damping": mixing.damping,
        "resume": mixing.warmup,
    }
    for name, value in start.items():
        table[:, _PLACES[name]] = value
    return table
