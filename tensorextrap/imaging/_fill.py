"""Runs a model on one (C, T, H, W) sample, and writes the missing entries in place."""

import threading
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from ._choose import Model
from ._grid import nearby_sum
from ._layout import cast, working_precision
from ._lowrank import LowRank
from ._patches import Patches
from ._smooth import Smooth
from ._solver import Solver
from ._tiles import Box, Tile, cut, map_tiles, widen

Chooser = Callable[[Tensor, Tensor], Model]

_VOLUME = (1, 2, 3)
_SIGNED = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}


def fill_whole(sample: Tensor, known: Tensor, model: LowRank, solver: Solver) -> list[str]:
    """Fit `model` to the whole sample."""
    if known.all():
        return []
    values = torch.where(known, sample.to(working_precision(sample)), 0)
    _write(sample, known, _fit_low_rank(values, known, model, solver))
    solver.tally.advance(sample.numel())
    return [_name(model)]


def fill_tiles(sample: Tensor, known: Tensor, choose: Chooser, solver: Solver) -> list[str]:
    """Fit a model to each tile that has gaps. Returns the names of the models."""
    tiles = cut(sample.shape)
    overview = _Overview(sample, known) if len(tiles) > 1 else None

    @torch.no_grad()
    def fill(tile: Tile) -> tuple[Tensor, Model] | None:
        if known[tile.inner].all():
            return None
        if overview and _deep(known[tile.outer]).any():
            tile = widen(tile, sample.shape)
        seen = known[tile.outer].contiguous()
        values = torch.where(seen, sample[tile.outer].to(working_precision(sample)), 0)
        if overview:
            values, seen = overview.pin(values, seen, tile.outer)
        filled, model = _fill_tile(values, seen, choose, solver)
        return filled[tile.crop], model

    names = []
    for tile, result in zip(tiles, map_tiles(fill, tiles, sample.device), strict=True):
        if result is not None:
            _write(sample[tile.inner], known[tile.inner], result[0])
            names.append(_name(result[1]))
        solver.tally.advance(sample[tile.inner].numel())
    return names


def _fill_tile(
    values: Tensor, known: Tensor, choose: Chooser, solver: Solver
) -> tuple[Tensor, Model]:
    """Models see channels of mean 0 and variance 1, in single precision, with 0 in the gaps."""
    low = torch.where(known, values, torch.inf).amin(_VOLUME, keepdim=True)
    high = torch.where(known, values, -torch.inf).amax(_VOLUME, keepdim=True)
    middle, reach = low / 2 + high / 2, high / 2 - low / 2  # halved first, against overflow
    unit = torch.where(known & (reach > 0), (values - middle) / reach, 0).float().contiguous()
    count = known.sum(_VOLUME, keepdim=True)
    mean = unit.sum(_VOLUME, keepdim=True) / count
    unit = unit.sub_(mean).mul_(known)
    spread = (unit.square().sum(_VOLUME, keepdim=True) / count).sqrt().clamp(min=1e-12)
    unit /= spread
    model = choose(unit, known)
    if isinstance(model, LowRank):
        return _fit_low_rank(values, known, model, solver), model
    filled = (model(unit, known, solver) * spread + mean) * reach + middle
    # Interpolation overshoots at edges, but a low-rank fit may rightly leave the observed range.
    return filled.clamp(low, high) if isinstance(model, Smooth | Patches) else filled, model


def _fit_low_rank(values: Tensor, known: Tensor, model: LowRank, solver: Solver) -> Tensor:
    """An offset would change the rank, so the data is only scaled, and keeps its precision."""
    scale = values.abs().max().clamp(min=torch.finfo(values.dtype).tiny)
    return model((values / scale).contiguous(), known, solver) * scale


def _write(sample: Tensor, known: Tensor, filled: Tensor) -> None:
    filled = cast(filled, sample.dtype)
    if signed := _SIGNED.get(sample.dtype):  # older releases of torch cannot select these
        sample, filled = sample.view(signed), filled.view(signed)
    sample.copy_(torch.where(known, sample, filled))


def _name(model: Model) -> str:
    return type(model).__name__.lower()


def _pool(x: Tensor, cell: tuple[int, int, int]) -> Tensor:
    sides = [min(side, size) for side, size in zip(cell, x.shape[1:], strict=True)]
    return F.avg_pool3d(x, sides, ceil_mode=True)


def _deep(known: Tensor) -> Tensor:
    """Where the nearest known entry is further off than a tile's usual margin."""
    near = nearby_sum(_pool(known.float(), (1, 8, 8)), (2, 2, 2))
    return F.interpolate(near[None], known.shape[1:])[0] == 0


class _Overview:
    """A small completed copy of the sample, for the depths of holes that outreach a tile."""

    def __init__(self, sample: Tensor, known: Tensor) -> None:
        self._sample, self._known = sample, known
        self._cell = (1, 4, 4) if max(sample.shape[2:]) > 4 else (4, 1, 1)
        self._small: Tensor | None = None
        self._lock = threading.Lock()

    def pin(self, values: Tensor, known: Tensor, box: Box) -> tuple[Tensor, Tensor]:
        """Treat as known, with the overview's values, the depths of holes that the box cuts."""
        deep = _deep(known)
        edges = [
            deep.select(dim, side)
            for dim in (2, 3)
            for side, end, limit in (
                (0, box[dim].start, 0),
                (-1, box[dim].stop, self._known.shape[dim]),
            )
            if end != limit
        ]
        if not any(edge.any() for edge in edges) and not deep.flatten(2).all(2).any():
            return values, known  # the tile sees all round its holes
        with self._lock:
            if self._small is None:
                self._small = self._complete_small()
        guess = self._small
        for dim, (span, cell) in enumerate(zip(box[1:], self._cell, strict=True), 1):
            index = torch.arange(span.start, span.stop, device=guess.device)
            place = ((index + 0.5) / cell - 0.5).clamp(0, guess.shape[dim] - 1)
            low, high = (
                guess.index_select(dim, end.long()) for end in (place.floor(), place.ceil())
            )
            guess = torch.lerp(low, high, place.frac().to(guess).view(-1, *[1] * (3 - dim)))
        return torch.where(deep, guess, values), known | deep

    def _complete_small(self) -> Tensor:
        dtype, cell = working_precision(self._sample), self._cell
        parts = [
            (_pool(torch.where(seen, values.to(dtype), 0), cell), _pool(seen.to(dtype), cell))
            for values, seen in zip(self._sample.split(4, 1), self._known.split(4, 1), strict=True)
        ]
        total, share = (torch.cat(pooled, 1) for pooled in zip(*parts, strict=True))
        # The mean of a cell that a hole's edge cuts through belongs to a point off its centre.
        usual = share.sum(_VOLUME, keepdim=True) / (share > 0).sum(_VOLUME, keepdim=True)
        small = total / share
        model = Smooth(time=0.2 if small.shape[1] > 1 else 0.0)
        fill_tiles(small, share >= 0.99 * usual, lambda *_: model, Solver())
        return small
