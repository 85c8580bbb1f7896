"""Overlapping tiles, which keep memory bounded and time proportional to the number of pixels."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import torch

Box = tuple[slice, ...]
T = TypeVar("T")

MARGIN = (2, 16, 16)
_PIXELS = 640_000
_ENTRIES = 8_000_000
_FRAMES = 32


class Tile(NamedTuple):
    """Indices into a (C, T, H, W) array."""

    outer: Box
    """What is read."""
    inner: Box
    """What is written."""
    crop: Box
    """Where `inner` lies within `outer`."""


def cut(shape: Sequence[int], margin: Sequence[int] = MARGIN) -> list[Tile]:
    """Tiles of about equal size whose inner parts cover the array once."""
    channels, frames, height, width = shape
    budget = min(_PIXELS, _ENTRIES // channels)
    depth = min(frames, max(_FRAMES, budget // (height * width)))
    rows = min(height, max(math.isqrt(budget // depth), budget // depth // width))
    sides = (depth, rows, budget // depth // rows)
    spans = [_spans(*axis) for axis in zip(shape[1:], sides, margin, strict=True)]
    everything = (slice(None),) * 3
    return [Tile(*zip(everything, *parts, strict=True)) for parts in itertools.product(*spans)]


def map_tiles(work: Callable[[Tile], T], tiles: list[Tile], device: torch.device) -> Iterator[T]:
    """`work` on each tile, in order. Half of its operations are serial, so a CPU takes two."""
    if len(tiles) == 1 or device.type != "cpu" or torch.get_num_threads() == 1:
        yield from map(work, tiles)
        return
    pool = ThreadPoolExecutor(2)
    try:
        yield from pool.map(work, tiles)
    finally:
        pool.shutdown(cancel_futures=True)


def widen(tile: Tile, shape: Sequence[int]) -> Tile:
    """The same tile, with margins in H and W of up to a third of its size."""
    spans = list(zip(*tile, strict=True))
    for dim in (2, 3):
        start, stop = tile.inner[dim].start, tile.inner[dim].stop
        spans[dim] = _span(start, stop, shape[dim], max(MARGIN[dim - 1], (stop - start) // 3))
    return Tile(*zip(*spans, strict=True))


def _spans(size: int, side: int, margin: int) -> list[tuple[slice, slice, slice]]:
    count = math.ceil(size / max(side, 4 * margin, 1))
    edges = itertools.pairwise(size * k // count for k in range(count + 1))
    return [_span(start, stop, size, margin) for start, stop in edges]


def _span(start: int, stop: int, size: int, margin: int) -> tuple[slice, slice, slice]:
    low, high = max(0, start - margin), min(size, stop + margin)
    return slice(low, high), slice(start, stop), slice(start - low, stop - low)
