"""The forms in which users hold a sequence, brought to one tensor."""

from collections.abc import Iterable, Mapping
from numbers import Number
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .._leaves import as_tensor, is_dtensor, outline_of, parts_of, rebuild
from .._methods.arithmetic import widened
from .._state import Layout

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup


def pack_terms(terms: Any, batch_dims: int, group: "ProcessGroup | None") -> tuple[Tensor, Layout]:
    """The terms as (count, batch, n), in the widest dtype among them."""
    states = _states(terms)
    if not len(states):
        raise ValueError("too few terms: the sequence is empty")
    if not isinstance(states, list):
        layout = Layout(states[0], batch_dims, group, name="a term")
        s = as_tensor(states, "terms").to(layout.dtype).resolve_conj()
        return s.reshape(len(s), layout.batch, layout.n), layout
    outline = outline_of(states[0])
    rows = [parts_of(state, outline, f"terms[{i}]") for i, state in enumerate(states)]
    examples = [_inexact(max(parts, key=_width)) for parts in zip(*rows, strict=True)]
    layout = Layout(rebuild(outline, iter(examples)), batch_dims, group, name="a term")
    packed = [
        layout.pack(rebuild(outline, map(_like, row, examples)), f"terms[{i}]")
        for i, row in enumerate(rows)
    ]
    return torch.stack(packed), layout


def _states(terms: Any) -> Any:
    """A list of the terms, or one inexact array of them."""
    if isinstance(terms, Mapping):
        stacks = [list(_states(part)) for part in terms.values()]
        if len({len(stack) for stack in stacks}) > 1:
            raise ValueError(f"the parts of terms differ in length: {list(map(len, stacks))}")
        return [dict(zip(terms, row, strict=True)) for row in zip(*stacks, strict=True)]
    if hasattr(terms, "columns") and hasattr(terms, "to_numpy"):
        return _states(_rows_of(terms))
    if getattr(terms, "ndim", 1) == 0:
        raise ValueError("terms must have the sequence on axis 0, but has no axis")
    if isinstance(terms, np.ma.MaskedArray):
        raise TypeError("terms must not be a masked array; select or fill its entries")
    if isinstance(terms, (Tensor, np.ndarray)) and terms.dtype != object:
        # Older releases of torch cannot iterate over a DTensor.
        return [terms[i] for i in range(len(terms))] if is_dtensor(terms) else _inexact(terms)
    if isinstance(terms, (str, bytes, set, frozenset)) or not isinstance(terms, Iterable):
        raise TypeError(f"terms must be a list, a tensor or an array, not {type(terms).__name__}")
    return [_plain_number(term) for term in terms]


def _rows_of(frame: Any) -> np.ndarray:
    """A data frame holds a term in each row, though iterating over it gives its column labels."""
    columns = {name: np.asarray(frame[name].to_numpy()) for name in frame.columns}
    if words := [name for name, column in columns.items() if column.dtype.kind not in "biufc"]:
        raise TypeError(f"the columns {words} of terms do not hold numbers; select the others")
    rows = frame.to_numpy()
    return rows.astype(np.result_type(*columns.values())) if rows.dtype == object else rows


def pack_noise(noise: Any, s: Tensor, layout: Layout) -> Tensor:
    """A number, one for each term, or one for each entry of each term, as (count, 1 or entries)."""
    if isinstance(noise, Number) or getattr(noise, "ndim", 1) == 0:
        noise = [noise] * len(s)
    packed = pack_terms(noise, 0, None)[0].detach()
    if len(packed) != len(s) or packed.shape[-1] not in (1, layout.batch * layout.n):
        raise ValueError(
            f"noise must be a number, have one for each of the {len(s)} terms, "
            "or have the shape of the terms"
        )
    if packed.is_complex() or not (packed.is_meta or (packed.isfinite() & (packed >= 0)).all()):
        raise ValueError("noise must be real, finite and zero or positive")
    return packed.flatten(1).to(widened(s[:0]).real)


def _plain_number(term: Any) -> Any:
    """Integers, fractions, decimals and the numbers of mpmath as floats."""
    if not isinstance(term, Number) or isinstance(term, (float, complex, np.generic)):
        return term
    number: Any = term
    try:
        return complex(number) if number.imag else float(number.real)
    except OverflowError:
        raise ValueError("a term is too large for double precision") from None


def _inexact(part: Any) -> Any:
    tensor = as_tensor(part, "a term")
    if tensor.is_floating_point() or tensor.is_complex():
        return part
    return widened(part) if part is tensor else part.astype(float)


def _width(part: Any) -> tuple[bool, bool, int]:
    dtype = as_tensor(part, "a term").dtype
    inexact = dtype.is_floating_point or dtype.is_complex
    return isinstance(part, Tensor), dtype.is_complex, inexact * dtype.itemsize


def _like(part: Any, example: Any) -> Any:
    """A running sum of tensors often starts from a plain number."""
    if isinstance(part, (int, float)) and isinstance(example, (Tensor, np.ndarray)):
        return (torch if isinstance(example, Tensor) else np).full_like(example, part)
    return part
