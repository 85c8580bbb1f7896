"""What compiled kernels, in C or CUDA, are told of tensors and windows."""

import torch
from torch import Tensor

from .rules import Job
from .window import Window

_REALS = (torch.float32, torch.float64)


def is_addressable(tensor: Tensor) -> bool:
    """Whether this is an ordinary tensor, in single or double precision, with memory of its own."""
    if torch.compiler.is_compiling() or type(tensor) is not Tensor or tensor.dtype not in _REALS:
        return False
    try:
        tensor.data_ptr()
    except RuntimeError:  # the wrappers of torch.func have none
        return False
    return True


def in_memory(vector: Tensor | None, window: Window) -> Tensor | None:
    """The vector, or a copy if its memory does not hold its values."""
    if vector is None or (type(vector) is Tensor and not vector.is_neg()):
        return vector
    return window.rows.new_empty(window.shape).copy_(vector.detach())


def job_of(window: Window) -> Job:
    weights = 0 if window.weights is None else window.weights.data_ptr()
    addresses = (window.rows.data_ptr(), window.table.data_ptr(), window.gram.data_ptr(), weights)
    sizes = (window.batch, window.n, window.dtype.itemsize, window.eps, window.offset)
    return Job._make([*addresses, *sizes, window.mixing, window.stopping, window.constants, 0, 0])
