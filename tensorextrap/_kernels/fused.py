"""The bridge to the C kernels, and the one place that hands them pointers."""

import ctypes
import struct
import warnings
from functools import cache, lru_cache
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from . import choice
from .header import structure
from .pointers import in_memory, is_addressable, job_of
from .rules import Job, Ledger, Sum, Verdict
from .threads import share_threads
from .traced import traced_step
from .window import Window

_MEASURE, _ADVANCE = 1, 2
_VERDICT, _BEST = map(Ledger._fields.index, ("verdict", "best"))
_pack = struct.Struct("6P3q").pack  # `StepCall` of c/kernels.c
_LARGE = 10_000  # entries of a state, from which missing kernels are worth a warning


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
        if not hasattr(library, "tx_use_threads"):  # left by the build of an earlier release
            continue
        pointer, integer = ctypes.c_void_p, ctypes.c_int64
        library.tx_orthogonalize.argtypes = [pointer] * 3 + [integer] * 5
        library.tx_step.restype = library.tx_orthogonalize.restype = integer
        library.tx_tables.argtypes, library.tx_tables.restype = [pointer, integer], integer
        library.tx_features.restype = ctypes.c_char_p
        return library
    return None


_library: Any = _load() if choice.KERNELS == "fused" else None
_WAS_BUILT = _library is not None
_is_threaded = _WAS_BUILT and share_threads(_library)


def describe_kernels() -> str:
    if choice.KERNELS != "fused":
        return f"{choice.KERNELS} (set by TENSOREXTRAP_KERNELS)"
    if _library is not None:
        threads = "OpenMP" if _is_threaded else "one thread"
        return f"fused C ({_library.tx_features().decode()}, {threads}) for CPU float32 and float64"
    return "portable (the C kernels were not built)"


def is_fused(tensor: Tensor) -> bool:
    """Whether the C kernels can work on tensors like this one."""
    wanted = choice.KERNELS == "fused" and tensor.is_cpu
    if not (wanted and is_addressable(tensor)):
        return False
    if not _WAS_BUILT and tensor.numel() >= _LARGE:
        _warn_once()
    return _library is not None


@cache
def _warn_once() -> None:
    warnings.warn(
        "the C kernels of tensorextrap are missing, so its steps on the CPU take several times "
        "longer. Reinstall it with a C compiler on the path, or from a wheel for this platform; "
        "TENSOREXTRAP_KERNELS=portable silences this warning",
        RuntimeWarning,
        stacklevel=1,
    )


def _address(tensor: Tensor, dtype: torch.dtype, shape: tuple[int, ...]) -> int:
    if tensor.dtype is dtype and tensor.shape == shape and tensor.is_cpu and tensor.is_contiguous():
        return tensor.data_ptr()
    raise ValueError(f"the C kernels expected a contiguous CPU tensor of {dtype}, {tuple(shape)}")


def _checked(result: int) -> int:
    if result < 0:
        raise MemoryError("the C kernels could not allocate their scratch space")
    return result


@lru_cache(maxsize=64, typed=True)
def _as_structure(record: Any) -> Any:
    kind: type = type(record)
    return structure(kind)(*record)


class FusedWindow(Window):
    """Each step is one call, and two passes over memory."""

    _job: Any = None

    def step(
        self, fx: Tensor | None, residual: Tensor | None = None, trend: Tensor | None = None
    ) -> Tensor:
        if torch.compiler.is_dynamo_compiling():
            return traced_step(self, fx, residual, trend)
        if self._job is None:
            *sizes, mixing, stopping, constants, least, most = job_of(self)
            settings = map(_as_structure, (mixing, stopping, constants))
            self._job = structure(Job)(*sizes, *settings, least, most)
        fx, residual, sums_at = in_memory(fx, self), in_memory(residual, self), 0
        fx_at = 0 if fx is None else _address(fx, self.dtype, self.shape)
        residual_at = 0 if residual is None else _address(residual, self.dtype, self.shape)
        trend_at = 0 if trend is None else _address(trend, torch.float64, (self.batch,))
        inputs = (ctypes.addressof(self._job), fx_at, residual_at, trend_at)
        step, passes, threads = self.steps, _MEASURE | _ADVANCE, torch.get_num_threads()
        # Torch parses one argument in half the time of a shape, a dtype and a device.
        out = self.new_state() if fx is None or self._is_huge else torch.empty_like(fx)
        if self.shards.group is not None:
            local = self.table.new_zeros(self.batch, Sum.NORMS + 3 * self.mixing.depth)
            _checked(_library.tx_step(_pack(*inputs, 0, local.data_ptr(), step, _MEASURE, threads)))
            total = self.sum_over_shards(local)
            passes, sums_at = _ADVANCE, _address(total, torch.float64, local.shape)
        _checked(_library.tx_step(_pack(*inputs, out.data_ptr(), sums_at, step, passes, threads)))
        self.steps = step + 1
        return out

    def outcome(self, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
        ledger = (
            self.table.numpy().T
        )  # NumPy takes a third of the time, which a short solve notices
        verdicts, best = ledger[_VERDICT].copy(), torch.from_numpy(ledger[_BEST].copy())
        converged = verdicts == Verdict.CONVERGED
        return torch.from_numpy(verdicts), torch.from_numpy(converged), best.type(dtype)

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
