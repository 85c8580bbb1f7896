"""Groups of the patches nearest to a reference patch: dearer than `Grouping`, but more alike."""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from ._groups import Groups, patch_offsets

_STEP = 4  # rows and columns between references
_BLOCK = 4  # references along each side of a block that shares its candidates
_REACH = 14


def nearest_groups(guide: Tensor, side: int, size: int) -> Iterator[Groups]:
    """For references all over each frame of (T, H, W), the `size` most similar patches nearby."""
    offsets = patch_offsets((1, side, side), guide)
    patches = guide.unfold(1, side, 1).unfold(2, side, 1)
    starts = torch.arange(guide.numel(), device=guide.device).view(guide.shape)
    starts = starts[:, : patches.shape[1], : patches.shape[2]]
    bands, blocks = (_references(count, guide.device) for count in patches.shape[1:3])
    for frame, (rows, near_rows) in itertools.product(range(len(guide)), bands):
        found = []
        for columns, near_columns in blocks:
            references = patches[frame, rows[:, None], columns].reshape(-1, side * side)
            level = references.mean()  # taken out, lest bright pictures lose their digits
            candidates = (patches[frame, near_rows, near_columns] - level).reshape(-1, side * side)
            lengths = torch.linalg.vector_norm(candidates, dim=1).square()
            distances = torch.addmm(lengths, references - level, candidates.T, alpha=-2)
            nearest = distances.topk(size, largest=False, sorted=False).indices
            found.append(starts[frame, near_rows, near_columns].take(nearest))
        yield Groups(torch.cat(found), offsets)


def _references(count: int, device: torch.device) -> list[tuple[Tensor, slice]]:
    """Along one axis: the references of each block, and the span of its candidates."""
    places = [*range(0, count - 1, _STEP), count - 1]
    blocks = [places[first : first + _BLOCK] for first in range(0, len(places), _BLOCK)]
    return [
        (
            torch.tensor(block, device=device),
            slice(max(0, block[0] - _REACH), block[-1] + _REACH + 1),
        )
        for block in blocks
    ]
