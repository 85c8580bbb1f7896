"""`tensorextrap info`: what is installed, and whether the CUDA kernels work."""

import platform
import time
from collections.abc import Iterator
from importlib import metadata
from typing import Annotated

import torch
import typer

from ... import __version__
from ..._kernels import CudaWindow, Mixing, PortableWindow, Stopping, Window, describe_kernels
from ..._kernels import cuda as cuda_kernels
from ..._shards import Shards
from ..table import print_table

_BATCH, _ENTRIES, _DEPTH, _STEPS = 64, 1024, 5, 10


def info(
    check: Annotated[
        bool,
        typer.Option("--check", help="Compare the CUDA kernels with the portable ones; time both."),
    ] = False,
) -> None:
    """Print versions, devices and the kernels in use."""
    gpus = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    devices = [f"cpu ({platform.machine()}, {torch.get_num_threads()} threads)"]
    devices += [f"{gpu} ({torch.cuda.get_device_name(gpu)})" for gpu in gpus]
    devices += ["mps"] if torch.backends.mps.is_available() else []
    print_table(
        ("tensorextrap", __version__),
        [
            ("python", platform.python_version()),
            ("torch", torch.__version__),
            *((name, metadata.version(name)) for name in ("numpy", "scipy", "tensorly")),
            ("devices", ", ".join(devices)),
            ("kernels", describe_kernels()),
            *(_describe_gpus(gpus) if gpus else ()),
        ],
    )
    if check:
        _check([d for d in (torch.device("cpu"), *gpus) if cuda_kernels.is_served(d)])


def _describe_gpus(gpus: list[torch.device]) -> Iterator[tuple[str, str]]:
    found = [package.version for package in metadata.distributions(name="cuda-bindings")]
    yield "cuda-bindings", found[0] if found else "not installed"
    for gpu in gpus:
        kernels = "fused CUDA if it passes --check" if cuda_kernels.is_served(gpu) else "portable"
        major, minor = torch.cuda.get_device_capability(gpu)
        yield str(gpu), f"compute capability {major}.{minor}, {kernels}"


def _check(devices: list[torch.device]) -> None:
    if not devices:
        print("\nNo device here uses the CUDA kernels, so there is nothing to check.")
        print("With TENSOREXTRAP_KERNELS=cuda-host this checks their emulation on the CPU.")
        return
    rows, causes = [], []
    for device in devices:
        for dtype in (torch.float32, torch.float64):
            try:
                difference = cuda_kernels.compare_with_portable(device, dtype)
                times = [_step_time(kind, device, dtype) for kind in (CudaWindow, PortableWindow)]
                rows.append((device, dtype, "passed", f"{difference:.1e}", *times))
            except Exception as error:  # any failure is what the user came to see
                rows.append((device, dtype, "failed", "", "", ""))
                causes.append(f"{device}, {dtype}: {type(error).__name__}: {error}")
    print()
    print_table(("device", "dtype", "check", "difference", "fused", "portable"), rows)
    print(f"\nTimes are for a map and a step of depth {_DEPTH}, on {_BATCH} x {_ENTRIES} entries.")
    if causes:
        print("", *causes, sep="\n")
        raise typer.Exit(1)


def _step_time(kind: type[Window], device: torch.device, dtype: torch.dtype) -> str:
    rates = torch.linspace(0, 0.99, _ENTRIES, dtype=dtype, device=device)
    x, eps = rates.new_zeros(_BATCH, _ENTRIES), torch.finfo(dtype).eps
    window = kind(x, _BATCH, _ENTRIES, Mixing(_DEPTH), Stopping(), eps, Shards())
    for steps in (_DEPTH, _STEPS):  # the first round fills the history and warms up
        start = time.perf_counter()
        for _ in range(steps):
            x = window.step(rates * x + 1)
        window.least_verdict()  # waits for the device
    return f"{1e6 * (time.perf_counter() - start) / _STEPS:,.0f} us"
