"""The caller's arrays as entries, and tensors as the caller's kind of array."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse
import tensorly as tl
import torch
from torch import Tensor

from .._toolkit import as_tensor, check_count
from ._entries import Entries, flat_indices
from ._models import Model, TensorTrain
from ._models.base import Ranks

_LONGEST_AXIS = 10**7  # the factors have a row for every slice, used or not


def is_sparse(data: object) -> bool:
    return scipy.sparse.issparse(data) or getattr(data, "layout", torch.strided) != torch.strided


def read_sparse(data: Any) -> Entries:
    """The stored entries, zeros included. One that is NaN counts as missing."""
    if isinstance(data, Tensor):
        coo = data.detach().to_sparse_coo()
        if coo.dense_dim():
            raise ValueError(
                "every axis of a sparse tensor must be sparse, not only the first ones"
            )
        indices, values = coo._indices(), coo._values()
    else:
        coo = data.tocoo()
        indices, values = as_tensor(np.stack(coo.coords), "data"), as_tensor(coo.data, "data")
    shape = _checked_shape(coo.shape)
    indices = checked_indices(indices, shape, least=0)
    entries = Entries(shape, indices, working_precision(values))
    _refuse_repeats(entries)
    missing = entries.values.isnan()
    return _checked(entries.subset(~missing) if missing.any() else entries)


def _refuse_repeats(entries: Entries) -> None:
    """Sparse formats add up repeated entries, which makes no sense for observations."""
    places, order = flat_indices(entries.indices, entries.shape).sort()
    suspects = (places.diff() == 0).nonzero()[:, 0]
    first, second = (entries.indices[:, order[suspects + shift]] for shift in (0, 1))
    if (repeated := (first == second).all(0)).any():
        raise ValueError(
            f"the entry {tuple(first[:, repeated][:, 0].tolist())} is given more than once; "
            "keep one value for each entry, such as the mean of its values"
        )


def read_dense(data: Any, observed: Any) -> tuple[Tensor, Tensor]:
    """The array in the working precision, and where it is observed."""
    array = working_precision(as_tensor(_as_array(data), "data").detach())
    _checked_shape(array.shape)
    if observed is None:
        mask = ~array.isnan()
        if isinstance(data, np.ma.MaskedArray):
            mask &= as_tensor(~np.ma.getmaskarray(data), "data")
        return array, mask
    mask = as_tensor(_as_array(observed), "observed").to(array.device)
    if mask.shape != array.shape:
        raise ValueError(f"observed has shape {tuple(mask.shape)}, not {tuple(array.shape)}")
    if not ((mask == 0) | (mask == 1)).all():
        raise ValueError("observed must be boolean, or hold only 0 and 1")
    return array, mask != 0


def observed_entries(array: Tensor, mask: Tensor) -> Entries:
    return _checked(Entries.where(mask, array))


def _as_array(data: Any) -> Any:
    return data if isinstance(data, Tensor) else np.asarray(data)


def _checked_shape(shape: Sequence[int]) -> tuple[int, ...]:
    if len(shape) < 2 or 0 in shape:
        raise ValueError(f"data needs two or more axes, none empty, not {tuple(shape)}")
    if max(shape) > _LONGEST_AXIS:
        raise ValueError(
            f"an axis has {max(shape):,} slices, and the limit is {_LONGEST_AXIS:,}; "
            "number the slices in use consecutively"
        )
    return tuple(shape)


def _checked(entries: Entries) -> Entries:
    if not len(entries):
        raise ValueError("no entry is observed")
    if count := int((~entries.values.isfinite()).sum()):
        raise ValueError(f"{count} observed entries are NaN or infinite; mark them as missing")
    return entries


def checked_indices(indices: Tensor, shape: tuple[int, ...], least: int | None = None) -> Tensor:
    for axis, (index, size) in enumerate(zip(indices, shape, strict=True)):
        for end in index.aminmax() if len(index) else ():
            if not (-size if least is None else least) <= int(end) < size:
                raise IndexError(f"index {int(end)} is outside axis {axis}, of size {size}")
    return indices


def working_precision(array: Tensor) -> Tensor:
    inexact = array.is_floating_point() or array.is_complex()
    return array.to(torch.promote_types(array.dtype, torch.float32 if inexact else torch.float64))


def read_ranks(rank: int | Sequence[int], model: Model) -> Ranks:
    """One number for each rank of `model`, none above what its shape can use."""
    limits = model.limits()
    given = list(rank) if isinstance(rank, Sequence | np.ndarray) else [rank] * len(limits)
    if (
        isinstance(model, TensorTrain)
        and len(given) == len(limits) + 2
        and given[0] == given[-1] == 1
    ):
        given = given[1:-1]  # tensorly writes a 1 at each end
    if len(given) != len(limits):
        count = "one number" + (f" or {len(limits)} numbers" if len(limits) > 1 else "")
        raise ValueError(f"the rank of the model {model.name!r} is {count}, not {rank}")
    for value in given:
        check_count("rank", value, 1)
    return tuple(min(int(value), limit) for value, limit in zip(given, limits, strict=True))


def build_factors(kind: Callable[[Any], Any], parts: Any, numpy: bool) -> Any:
    """One of tensorly's classes, whichever backend is active."""

    def convert(part: Any) -> Any:
        if isinstance(part, Tensor):
            return part.contiguous().numpy(force=True) if numpy else part.contiguous()
        return [convert(inner) for inner in part]

    with tl.backend_context("numpy" if numpy else "pytorch", local_threadsafe=True):
        return kind(convert(parts))
