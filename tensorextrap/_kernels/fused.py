"""The bridge to the C kernels, and the one place that hands them pointers."""

import ctypes
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from . import choice
from .header import structure
from .pointers import in_memory, is_addressable, job_of
from .rules import Job, Sum, Verdict
from .traced import traced_step
from .window import Window

_MEASURE, _ADVANCE = 1, 2


class _Tables(ctypes.Structure):
    """`Tables` of c/tables.h."""

    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("terms", "memory", "differences", "scales")),
        *((name, ctypes.c_void_p) for name in ("value", "error", "repeats")),
        *((name, ctypes.c_int64) for name in ("entries", "first", "count", "order", "stop_early")),
        ("eps", ctypes.c_double),
    )


def _load() -> Any:
    for suffix in EXTENSION_SUFFIXES:
        try:
            library = ctypes.CDLL(str(Path(__file__).with_name(f"_library{suffix}")))
        except OSError:
            continue
        pointer, integer = ctypes.c_void_p, ctypes.c_int64
        library.tx_step.argtypes = [pointer] * 6 + [integer] * 3
        library.tx_orthogonalize.argtypes = [pointer] * 3 + [integer] * 5
        library.tx_step.restype = library.tx_orthogonalize.restype = integer
        library.tx_tables.argtypes, library.tx_tables.restype = [pointer, integer], integer
        library.tx_features.restype = ctypes.c_char_p
        return library
    return None


_library: Any = _load() if choice.KERNELS == "fused" else None


def describe_kernels() -> str:
    if choice.KERNELS != "fused":
        return f"{choice.KERNELS} (set by TENSOREXTRAP_KERNELS)"
    if _library is not None:
        return f"fused C ({_library.tx_features().decode()}) for CPU float32 and float64"
    return "portable (the C kernels were not built)"


def is_fused(tensor: Tensor) -> bool:
    """Whether the C kernels can work on tensors like this one."""
    wanted = choice.KERNELS == "fused" and tensor.is_cpu
    return wanted and is_addressable(tensor) and _library is not None


def _address(tensor: Tensor, dtype: torch.dtype, shape: tuple[int, ...]) -> int:
    if tensor.dtype is dtype and tensor.shape == shape and tensor.is_cpu and tensor.is_contiguous():
        return tensor.data_ptr()
    raise ValueError(f"the C kernels expected a contiguous CPU tensor of {dtype}, {tuple(shape)}")


def _checked(result: int) -> int:
    if result < 0:
        raise MemoryError("the C kernels could not allocate their scratch space")
    return result


class FusedWindow(Window):
    """Each step is one call, and two passes over memory."""

    _job: Any = None

    def step(
        self, fx: Tensor | None, residual: Tensor | None = None, trend: Tensor | None = None
    ) -> Tensor:
        if torch.compiler.is_compiling():
            return traced_step(self, fx, residual, trend)
        if self._job is None:
            self._job = structure(Job)(*job_of(self))
        fx, residual = in_memory(fx, self), in_memory(residual, self)
        inputs = (
            ctypes.addressof(self._job),
            None if fx is None else _address(fx, self.dtype, self.shape),
            None if residual is None else _address(residual, self.dtype, self.shape),
            None if trend is None else _address(trend, torch.float64, (self.batch,)),
        )
        out, step, threads = self.new_state(), self.steps, torch.get_num_threads()
        passes, sums = _MEASURE | _ADVANCE, None
        if self.shards:
            local = self.table.new_zeros(self.batch, Sum.NORMS + 3 * self.mixing.depth)
            _checked(_library.tx_step(*inputs, None, local.data_ptr(), step, _MEASURE, threads))
            total = self.sum_over_shards(local)
            passes, sums = _ADVANCE, _address(total, torch.float64, local.shape)
        _checked(_library.tx_step(*inputs, out.data_ptr(), sums, step, passes, threads))
        self.steps += 1
        return out

    def least_verdict(self) -> int:
        return super().least_verdict() if self._job is None else self._job.least_verdict

    def all_converged(self) -> bool:
        if self._job is None:
            return super().all_converged()
        return self._job.least_verdict >= Verdict.CONVERGED >= self._job.most_verdict

    def reread(self) -> None:
        self._job = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_job": None}  # a copy must not point into this one's buffers


def orthogonalize(columns: Tensor, floor: Tensor) -> Tensor:
    """The C twin of `qr.orthogonalize`. It overwrites `columns` and returns the factor."""
    batch, count, n = columns.shape
    factor = columns.new_zeros(batch, count, count)
    addresses = [
        _address(tensor, columns.dtype, shape)
        for tensor, shape in [(columns, columns.shape), (floor, (batch, count))]
    ]
    sizes = (batch, count, n, columns.dtype.itemsize, torch.get_num_threads())
    _checked(_library.tx_orthogonalize(*addresses, factor.data_ptr(), *sizes))
    return factor


def read_tables(
    s: Tensor,
    memory: Tensor,
    levin: tuple[Tensor, Tensor] | None,
    *,
    first: int,
    order: int,
    stop_early: bool,
    eps: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """The ε estimates from s[first:], or Levin's given its coefficients and scales; their errors;
    and which columns of s may hold repeats."""
    count, entries = len(s) - first, s.shape[1]
    if first < 0 or order < 1 or count < (order + 2 if levin else 2 * order + 1):
        raise ValueError(f"the C kernels cannot reach order {order} with {count} terms")
    inputs = [(s, tuple(s.shape)), (memory, (entries,))]
    inputs += zip(levin or (), [(order, count - 1), (count - 1,)], strict=False)
    addresses = [_address(tensor, torch.float64, shape) for tensor, shape in inputs]
    value, error = s.new_empty(2, entries)
    repeats = s.new_empty(entries, dtype=torch.bool)
    outputs = [tensor.data_ptr() for tensor in (value, error, repeats)]
    tables = _Tables(*[*addresses, None, None][:4], *outputs, entries, first, count, order)
    tables.stop_early, tables.eps = stop_early, eps
    _checked(_library.tx_tables(ctypes.byref(tables), torch.get_num_threads()))
    return value, error, repeats
