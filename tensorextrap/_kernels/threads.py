"""Finding torch's OpenMP runtime, on which the C kernels run their threads (see c/threads.h)."""

import ctypes
import sys
from pathlib import Path
from typing import Any

import torch

_ENTRY_POINTS = ("omp_get_thread_num", "omp_get_num_threads", "GOMP_parallel", "__kmpc_fork_call")


def share_threads(kernels: Any, runtime: ctypes.CDLL | None = None) -> bool:
    """Hand the runtime to the kernels. Without one they stay serial, and this returns False."""
    try:
        runtime = runtime or _runtime_of_torch()
    except OSError:
        return False
    found: list[Any] = [getattr(runtime, name, None) for name in _ENTRY_POINTS]
    if not (all(found[:2]) and any(found[2:])):
        return False
    kernels.tx_use_threads((ctypes.c_void_p * 4)(*(ctypes.cast(f, ctypes.c_void_p) for f in found)))
    return True


def _runtime_of_torch() -> ctypes.CDLL:
    if sys.platform == "win32":
        return ctypes.CDLL(str(Path(torch.__file__).with_name("lib") / "libiomp5md.dll"))
    # Elsewhere a library also gives the symbols of those that it depends on.
    return ctypes.CDLL(torch._C.__file__)
