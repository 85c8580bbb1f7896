"""The bridge to c/auto.h, which chooses a method for each of many stored sequences."""

import ctypes

import torch
from torch import Tensor

from . import fused


class _Sequences(ctypes.Structure):
    """`Sequences` of c/auto.h."""

    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("terms", "rounding", "pattern")),
        *((name, ctypes.c_void_p) for name in ("value", "error", "choice")),
        *((name, ctypes.c_int64) for name in ("count", "entries", "threads")),
        ("eps", ctypes.c_double),
    )


def choose(s: Tensor, rounding: Tensor, pattern: Tensor, eps: float) -> tuple[Tensor, ...]:
    """The value, the error and the index of the method for each column of `s`."""
    count, entries = s.shape
    if count < 9:
        raise ValueError(f"the C kernels choose from 9 terms or more, not {count}")
    inputs = [tensor.contiguous() for tensor in (s, rounding, pattern)]
    shapes = [(count, entries), (count, entries), (count, 4)]
    addresses = [fused._address(t, torch.float64, n) for t, n in zip(inputs, shapes, strict=True)]
    outputs = s.new_empty(entries), s.new_empty(entries), s.new_empty(entries, dtype=torch.long)
    addresses += [tensor.data_ptr() for tensor in outputs]
    call = _Sequences(*addresses, count, entries, torch.get_num_threads(), eps)
    fused._checked(fused._library.tx_choose(ctypes.byref(call)))
    return outputs
