"""Users' personalisations and starts, as batches of probability vectors."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._toolkit import Values
from ..operators._matrices import as_dense
from ._inputs import check_range

Distribution: TypeAlias = Values | Mapping[Any, float | Tensor] | None


def as_distributions(
    personalization: Distribution,
    dangling: Distribution,
    x0: Distribution,
    nodes: Sequence[Hashable],
    device: torch.device,
    batch: tuple[int, ...] = (),
) -> tuple[tuple[int, ...], Tensor, Tensor | None, Tensor]:
    """The shape of their common batch, then each as (samples, n). `x0` defaults to the first."""
    v = _as_distribution("personalization", personalization, nodes, device)
    u = v if dangling is None else _as_distribution("dangling", dangling, nodes, device)
    x = v if x0 is None else _as_distribution("x0", x0, nodes, device)
    shapes = [batch, *(tuple(each.shape[:-1]) for each in (v, u, x))]
    try:
        batch = np.broadcast_shapes(*shapes)
    except ValueError:
        given = " and ".join(map(str, dict.fromkeys(filter(None, shapes))))
        raise ValueError(f"the batch shapes {given} do not match") from None
    v, u, x = (each.expand(*batch, -1).reshape(-1, len(nodes)) for each in (v, u, x))
    start = x.detach().clone(memory_format=torch.contiguous_format)
    return batch, v, None if dangling is None else u, start


def _as_distribution(
    name: str, given: Distribution, nodes: Sequence[Hashable], device: torch.device
) -> Tensor:
    """Weights (*batch, n) or {node: weight}, scaled to sum to 1. None is uniform."""
    n = len(nodes)
    if given is None:
        return torch.full((n,), 1 / n, dtype=torch.float64, device=device)
    if isinstance(given, Mapping):
        given = _by_position(name, given, nodes)
    weights = as_dense(given, name)
    if weights.is_complex():
        raise TypeError(f"{name} must be real, not complex")
    shape = tuple(weights.shape)
    if shape[-1:] != (n,) or 0 in shape:
        raise ValueError(f"{name} must have the shape ({n},) or (*batch, {n}), not {shape}")
    weights = weights.to(device, torch.float64)
    check_range(name, weights)
    largest = weights.detach().amax(-1, keepdim=True)
    if not largest.all():
        raise ValueError(f"{name} must give some node a positive weight")
    weights = weights / largest  # the sum could overflow
    return weights / weights.sum(-1, keepdim=True)


def _by_position(name: str, given: Mapping[Any, Any], nodes: Sequence[Hashable]) -> Any:
    place = {node: index for index, node in enumerate(nodes)}
    weights: Any = np.zeros(len(nodes))
    if tensors := [weight for weight in given.values() if isinstance(weight, Tensor)]:
        weights = torch.as_tensor(weights, device=tensors[0].device)  # to carry their gradients
    for node, weight in given.items():
        if node not in place:
            raise ValueError(f"{name} names {node!r}, which is not a node")
        weights[place[node]] = weight
    return weights
