"""Norms and inner products of long vectors that neither overflow nor lose digits to length."""

import math

import torch
from torch import Tensor

from .rows import FEW, may_look

_BLOCK = 2**16  # entries that one matrix product may sum
_RUN = 2**10  # and that one norm may


def inner(probes: Tensor, rows: Tensor) -> Tensor:
    """⟨rows[b, j], probes[b, i]⟩ at [b, i, j], conjugate in the rows."""
    # At most 64 blocks, since each is a kernel launch.
    width = max(_BLOCK, -(-rows.shape[-1] // 64))
    pairs = zip(probes.split(width, -1), rows.split(width, -1), strict=True)
    parts = [torch.bmm(probe.conj(), row.mT) for probe, row in pairs]
    return (parts[0] if len(parts) == 1 else torch.stack(parts).sum(0)).conj_physical()


def norm(vectors: Tensor, order: float = 2, scratch: Tensor | None = None) -> Tensor:
    """The norm along the last axis. A `scratch` like `vectors`, or the same, is overwritten."""
    if order != 2 or vectors.shape[-1] == 0:
        return unscaled_norm(vectors, order if vectors.shape[-1] else 2)
    limits = torch.finfo(vectors.dtype)
    if may_look(vectors):
        lengths = unscaled_norm(vectors)
        if ((lengths > limits.tiny**0.25) & (lengths < math.inf)).all():
            return lengths
    peak = unscaled_norm(vectors, math.inf).clamp(limits.tiny, 1 / limits.tiny)
    unit = peak.log2().floor().exp2()[..., None]  # a power of two changes no rounding
    scaled = torch.div(vectors, unit, out=scratch)
    return unscaled_norm(scaled) * unit[..., 0]


def norms(vectors: list[Tensor], scratch: Tensor, out: Tensor) -> Tensor:
    """The 2-norms of the rows of several matrices like `scratch`, as the columns of `out`."""
    if scratch.numel() > FEW:
        return out.copy_(torch.stack([norm(each, 2, scratch) for each in vectors], 1))
    together = torch.stack(vectors, 1)  # a copy costs less than more operations
    if (scratch.dtype, out.dtype) == (torch.float32, torch.float64):  # where any square is safe
        return torch.linalg.vector_norm(together, 2, -1, dtype=out.dtype, out=out)
    return out.copy_(norm(together, 2, together))


def unscaled_norm(vectors: Tensor, order: float = 2) -> Tensor:
    """`norm`, for entries whose squares are safe."""
    n = vectors.shape[-1]
    if n > _RUN and order < math.inf:
        # torch adds terms one after another, so its error grows with their number.
        runs = vectors[..., : n - n % _RUN].unflatten(-1, (-1, _RUN))
        parts = [torch.linalg.vector_norm(runs, order, -1)]
        if n % _RUN:
            parts.append(torch.linalg.vector_norm(vectors[..., n - n % _RUN :], order, -1, True))
        return unscaled_norm(torch.cat(parts, -1), order)
    return torch.linalg.vector_norm(vectors, order, -1)
