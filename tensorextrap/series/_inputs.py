"""Coefficients, arguments and the values of a user's function as tensors."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from .._toolkit import Values, as_tensor, pack_terms, widened

Coefficients: TypeAlias = Values | Sequence[Tensor]
Function = Callable[[Tensor], Values]


def as_coefficients(values: Any, least: int, purpose: str) -> tuple[Tensor, float]:
    """Finite numbers with the index on axis 0, and their epsilon."""
    packed, layout = pack_terms(values, 0, None)
    if layout.outline is not None:
        raise TypeError("coefficients must be one list, tensor or array; stack nested lists")
    if len(packed) < least:
        raise ValueError(f"{purpose} needs {least} coefficients, not {len(packed)}")
    if not packed.is_meta and not packed.isfinite().all():
        raise ValueError("the coefficients must be finite")
    return packed.reshape(len(packed), *layout.shape), layout.eps


def as_argument(z: Any, like: Tensor) -> Tensor | complex:
    """Python numbers stay as they are, so that they take the precision of the coefficients."""
    if isinstance(z, (int, float, complex, Tensor)):
        return z
    if isinstance(z, (list, tuple)):
        return pack_terms(z, 0, None)[0].flatten().to(like.device)
    return as_tensor(z, "z").to(like.device)


def leading(flags: Tensor) -> Tensor:
    """How many of the flags along the last axis hold before the first that does not."""
    return torch.cumprod(flags.long(), -1).sum(-1, keepdim=True)


def as_points(**given: Any) -> tuple[Tensor, ...]:
    """Arguments in one shape, on the device and in the precision of any that is a tensor."""
    tensors = [point for point in given.values() if isinstance(point, Tensor)]
    points = [as_tensor(point, name) for name, point in given.items()]
    inexact = [point for point in tensors if point.is_floating_point() or point.is_complex()]
    dtype = torch.cfloat if any(point.is_complex() for point in points) else torch.half
    for point in inexact or map(widened, points):
        dtype = torch.promote_types(dtype, point.dtype)
    device = tensors[0].device if tensors else "cpu"
    return torch.broadcast_tensors(*(point.to(device, dtype) for point in points))


def on_axis_0(values: Tensor, like: Tensor) -> Tensor:
    """A vector that broadcasts along a new first axis of `like`."""
    return values.reshape(-1, *[1] * like.ndim)


def evaluate(f: Function, points: Tensor) -> Tensor:
    values = as_tensor(f(points), "the value of f")
    if values.ndim == 0:
        values = values.expand(points.shape)
    if values.shape[: points.ndim] != points.shape:
        raise ValueError(
            f"f must return a value for each point: its shape must start with "
            f"{tuple(points.shape)}, not be {tuple(values.shape)}"
        )
    return values if values.is_floating_point() or values.is_complex() else values.to(points.dtype)
