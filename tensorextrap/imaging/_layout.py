"""The caller's array <-> a tensor with the axes (N, C, T, H, W), once, at the boundary."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._toolkit import as_tensor

AXES = "NCTHW"
_USUAL = {2: "HW", 3: "HWC", 4: "THWC", 5: "NTHWC"}


def real_tensor(array: Any, name: str) -> Tensor:
    """A real tensor, to be read only: it may share memory with `array`."""
    if not isinstance(array, Tensor):
        array = np.asarray(array)
        if array.dtype.kind not in "biufc":
            raise TypeError(f"{name} must be an array of numbers, not of {array.dtype}")
    tensor = as_tensor(array, name)
    if tensor.is_complex():
        raise TypeError(f"{name} must be real; treat real and imaginary parts as two channels")
    return tensor.detach()


def cast(values: Tensor, dtype: torch.dtype) -> Tensor:
    """`values` in `dtype`: rounded for integers, and saturated instead of overflowing."""
    if dtype == torch.bool:
        return values > 0.5
    if dtype.is_floating_point:
        return values.clamp(torch.finfo(dtype).min, torch.finfo(dtype).max).to(dtype)
    # The largest 64-bit integers are not doubles, and would be rounded out of range.
    top = np.nextafter(torch.iinfo(dtype).max + 1.0, 0) // 1
    return values.round().clamp(torch.iinfo(dtype).min, top).to(dtype)


def working_precision(data: Tensor) -> torch.dtype:
    """A float type that holds the values of `data`."""
    wide = data.element_size() > (4 if data.is_floating_point() else 2)
    return torch.float64 if wide else torch.float32


@dataclass(frozen=True)
class Layout:
    """The names and sizes of the caller's axes."""

    names: str
    shape: tuple[int, ...]

    @classmethod
    def of(cls, data: Tensor, names: str | None) -> "Layout":
        shape = tuple(data.shape)
        if names is None:
            if data.ndim not in _USUAL:
                raise ValueError(f"data must have 2 to 5 axes, but has the shape {shape}")
            names = _USUAL[data.ndim]
        if not isinstance(names, str):
            raise TypeError(f"layout must be a string such as 'HWC', not {names!r}")
        names = names.upper()
        if len(set(names)) < len(names) or not set("HW") <= set(names) <= set(AXES):
            raise ValueError(f"layout must name H, W and any of N, T, C once each, not {names!r}")
        if len(names) != data.ndim:
            raise ValueError(
                f"layout {names!r} names {len(names)} axes, but data has the shape {shape}"
            )
        if 0 in shape:
            raise ValueError(f"data is empty: it has the shape {shape}")
        return cls(names, shape)

    def standard(self, tensor: Tensor) -> Tensor:
        """A view of a tensor in this layout with the axes (N, C, T, H, W)."""
        return _arrange(tensor, self.names, AXES)

    def to_native(self, sample: Tensor) -> Tensor:
        """A view of one (C, T, H, W) sample with the caller's axes, less N."""
        return _arrange(sample, AXES[1:], self.sample_names)

    def from_native(self, sample: Tensor) -> Tensor:
        return _arrange(sample, self.sample_names, AXES[1:]).contiguous()

    @property
    def sample_names(self) -> str:
        return self.names.replace("N", "")

    def align(self, mask: Tensor, hint: str | None = None) -> Tensor:
        """A view with the caller's axes of a mask that may lack N, T or C or have 1 there.

        `hint` is the likeliest reading of its axes.
        """
        sizes = dict(zip(self.names, self.shape, strict=True))
        # Where a shape could be read in two ways, a mask of whole pixels is the likelier one.
        readings = [
            "".join(axis for axis in self.names if axis not in dropped)
            for dropped in ("", "C", "N", "T", "NC", "TC", "NT", "NTC")
        ]
        for names in [hint, *readings] if hint else readings:
            if len(names) == mask.ndim and all(
                size == sizes.get(axis) or (size == 1 and axis in "NTC" and axis in sizes)
                for axis, size in zip(names, mask.shape, strict=True)
            ):
                return _arrange(mask, names, self.names)
        raise ValueError(
            f"the mask has the shape {tuple(mask.shape)}, which does not fit data of the shape "
            f"{self.shape} in the layout {self.names!r}; only the axes N, T and C may be left out"
        )


def _arrange(tensor: Tensor, names: str, wanted: str) -> Tensor:
    """A view with the axes `wanted`. Those that are added or dropped have length 1."""
    added = "".join(axis for axis in wanted if axis not in names)
    dropped = "".join(axis for axis in names if axis not in wanted)
    order = [(names + added).index(axis) for axis in wanted + dropped]
    tensor = tensor.view(*tensor.shape, *[1] * len(added)).permute(order)
    return tensor.view(tensor.shape[: len(wanted)])
