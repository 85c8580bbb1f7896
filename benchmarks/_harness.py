"""Timing, memory and tables for every benchmark."""

import multiprocessing
import os
import platform
import re
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import torch

from tensorextrap._kernels.cuda import is_cuda_fused

T = TypeVar("T")

DATA = Path(os.environ.get("TENSOREXTRAP_DATA", Path(__file__).parents[2] / "shared" / "data"))
OUTPUT = Path("output")


def timed(work: Callable[[], T], repeats: int = 3) -> tuple[float, T]:
    """The shortest of `repeats` runs in seconds, and the last result."""
    times = []
    for _ in range(repeats):
        _synchronize()
        start = time.perf_counter()
        result = work()
        _synchronize()
        times.append(time.perf_counter() - start)
    return min(times), result


def _synchronize() -> None:
    """Wait for whichever devices are in use, which need not be the current one."""
    for index in range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0):
        if torch.cuda.memory_reserved(index):
            torch.cuda.synchronize(index)


def peak_bytes(prepare: Callable[..., Callable[[], object]], *arguments: Any) -> int:
    """How far resident memory rises, in a new process, while `prepare(*arguments)()` runs.

    `prepare` is a module-level function; what it allocates itself is not counted. Linux only.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure_peak, prepare, arguments).result()


def _measure_peak(prepare: Callable[..., Callable[[], object]], arguments: tuple[Any, ...]) -> int:
    work = prepare(*arguments)
    Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    before = _memory("VmRSS")
    work()
    return _memory("VmHWM") - before


def _memory(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


def describe_machine(device: torch.device) -> str:
    name = platform.machine()
    if device.type == "cuda":
        # Asking compiles and checks the kernels, which then falls into no timing.
        samples = [torch.zeros(1, dtype=d, device=device) for d in (torch.float32, torch.float64)]
        kernels = {"fused" if is_cuda_fused(sample) else "portable" for sample in samples}
        name = f"{torch.cuda.get_device_name(device)}, {' and '.join(sorted(kernels))} kernels"
    return (
        f"# {device} ({name}), {torch.get_num_threads()} threads, "
        f"Python {platform.python_version()}, torch {torch.__version__}"
    )
