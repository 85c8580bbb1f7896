"""The test states `y` of the oblique methods. One without batch axes serves every sample."""

from typing import Any

import torch
from torch import Tensor

from .._leaves import as_tensor, is_dtensor, parts_of, rebuild
from .._state import Layout


def pack_probe(y: Any, layout: Layout, name: str = "y") -> Tensor:
    """One test state as (batch, n)."""
    parts = []
    for part, leaf in zip(parts_of(y, layout.outline, name), layout.leaves, strict=True):
        tensor = part if is_dtensor(part) else as_tensor(part, name).to(leaf.device)
        shared = tensor.shape == leaf.full_shape[len(layout.batch_shape) :]
        parts.append(tensor.expand(leaf.full_shape) if shared else tensor)
    return layout.pack(rebuild(layout.outline, iter(parts)), name)


def pack_probes(y: Any, layout: Layout, name: str = "y") -> Tensor:
    """Test states as (batch, count, n), from a list of them or from parts stacked on axis 0."""
    if layout.outline is None and isinstance(y, (list, tuple)):
        states = list(y)
    else:
        parts = [as_tensor(part, name) for part in parts_of(y, layout.outline, name)]
        if len({part.shape[:1] for part in parts}) > 1 or parts[0].ndim == 0:
            raise ValueError(f"{name} must stack the same number of states on axis 0 of each part")
        states = [rebuild(layout.outline, iter(row)) for row in zip(*parts, strict=True)]
    if not states:
        raise ValueError(f"{name} must hold at least one state")
    return torch.stack([pack_probe(state, layout, name) for state in states], 1)
