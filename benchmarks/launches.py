"""What a step asks of a device: operations and launches, bytes moved, and registers.

All of it is counted and none of it timed, so it needs no GPU.
"""

import ctypes
import importlib.util
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

import tensorextrap as tx
from tensorextrap._kernels import CudaWindow, Mixing, Stopping, choice, fused
from tensorextrap._kernels.cuda.launches import KERNELS, Size
from tensorextrap._kernels.cuda.modules import load
from tensorextrap._shards import Shards

from ._harness import print_table

METHODS = {'`"auto"`': "auto", "`Anderson(5)`": tx.Anderson(5), '`"plain"`': "plain"}
ARCHITECTURES = ("sm_75", "sm_80", "sm_90", "sm_120")
FIRST, LAST = 8, 12  # the steps that are counted, by which time a history of 5 is full

Map = Callable[[Tensor], Tensor]
Solver = Callable[[Map, Tensor, int], object]


class Operations(TorchDispatchMode):
    """Counts the torch operations that are neither views nor allocations."""

    count = 0

    def __torch_dispatch__(
        self, operation: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        self.count += not operation.is_view and "empty" not in operation.__name__
        return operation(*args, **(kwargs or {}))


def per_step(solve: Solver, shape: tuple[int, int], device: torch.device, calls: Any = None) -> str:
    """Torch operations between calls of the map, plus the `calls` of compiled kernels."""
    rates = torch.linspace(0, 0.99, shape[1], device=device)
    shifts, marks = torch.ones(shape, device=device), []

    def f(x: Tensor) -> Tensor:
        marks.append((operations.count - len(marks), calls.call_count if calls else 0))
        return torch.addcmul(shifts, rates, x)

    with Operations() as operations, torch.no_grad():
        solve(f, torch.zeros_like(shifts), LAST + 2)
    counts = [(b - a) / (LAST - FIRST) for a, b in zip(marks[FIRST], marks[LAST], strict=True)]
    return f"{counts[0]:g} + {counts[1]:g}" if calls else f"{counts[0]:g}"


def ours(method: Any, check_every: int | None, f: Map, x0: Tensor, evals: int) -> None:
    options = {"batch_dims": 1, "check_every": check_every, "on_failure": "ignore"}
    tx.fixed_point(f, x0, method, 0.0, max_evals=evals, **options)


def torchdeq(f: Map, x0: Tensor, evals: int) -> None:
    from torchdeq.solver.anderson import anderson_solver

    anderson_solver(f, x0, max_iter=evals, tol=0, m=6)


def by_hand(f: Map, x: Tensor, evals: int) -> None:
    for _ in range(evals):
        x, last = f(x), x
        if ((x - last).norm(dim=1) <= 0 * x.norm(dim=1)).all():
            return


def operation_rows(device: torch.device) -> Iterator[list[str]]:
    cuda = "fused" if device.type == "cuda" else "cuda-host"
    module = load(torch.empty(0, device=device).device, torch.float32)
    kinds = [
        ("CUDA", cuda, (64, 1024), (module, "launch")),
        ("CUDA", cuda, (4, 16384), (module, "launch")),
        ("portable", "portable", (64, 1024), None),
        ("portable", "portable", (64, 16384), None),
    ]
    if device.type == "cpu" and fused._library is not None:
        kinds.insert(2, ("C", "fused", (64, 1024), (fused._library, "tx_step")))
    for name, kernels, shape, compiled in kinds:
        with mock.patch.object(choice, "KERNELS", kernels), ExitStack() as stack:
            calls = compiled and stack.enter_context(
                mock.patch.object(*compiled, wraps=getattr(*compiled))
            )
            # The portable step skips work on the CPU when it sees that no sample needs it.
            where = torch.device("meta") if compiled is None else device
            solvers = [partial(ours, method, None) for method in METHODS.values()]
            counts = [per_step(solve, shape, where, calls) for solve in solvers]
        yield [name, f"{shape[0]} × {shape[1]:,}", *counts]


def peer_rows(device: torch.device) -> Iterator[list[str]]:
    with mock.patch.object(choice, "KERNELS", "fused" if device.type == "cuda" else "cuda-host"):
        solvers = {
            "`Anderson(5)`, besides its CUDA launch": partial(ours, tx.Anderson(5), 1),
            "torchdeq's Anderson": torchdeq,
            "a hand-written plain loop": by_hand,
        }
        for name, solve in solvers.items():
            yield [name, per_step(solve, (64, 1024), device)]


def traffic_rows() -> Iterator[list[object]]:
    """The emulation counts every load and store of a long vector."""
    n, cpu = 4096, torch.device("cpu")
    moved: ctypes.Array[Any] = load(cpu, torch.float32).bytes_moved
    rates = 1 - torch.logspace(-3, 0, n)
    for depth, adaptive in [(0, False), (5, False), (5, True), (20, False), (20, True)]:
        x, mixing = torch.zeros(1, n), Mixing(depth, adaptive=adaptive)
        window = CudaWindow(x, 1, n, mixing, Stopping(), 2**-23, Shards())
        steps = []
        for _ in range(depth + 4):
            moved[:] = 0, 0
            x = window.step(rates * x + 1)
            steps.append([count // (4 * n) for count in moved])
        read, written = max(steps, key=sum)
        # Once each: x, f(x), the last r and g and the older columns; and the last r and g, the
        # new columns and two copies of the next point. Plain iteration has no history.
        least = 2 + 2 * depth + 6 if depth else 2 + 2
        name = f"{'adaptive' if adaptive else 'Anderson'}, depth {depth}" if depth else "plain"
        yield [name, read, written, least, f"{(read + written) / least:.2f}"]


def resources(dtype: torch.dtype, architecture: str) -> dict[str, tuple[int, int, int]]:
    """The registers, stack bytes and spilled bytes of each kernel, as the assembler gives them."""
    from tensorextrap._kernels.cuda.driver import compile_kernels

    log = compile_kernels(dtype, architecture, "--ptxas-options=--verbose").log
    pattern = r"for (tx_\w+)\n.*?(\d+) bytes stack frame, (\d+) bytes spill.*?Used (\d+) registers"
    found = re.findall(pattern, log, re.DOTALL)
    return {name: (int(used), int(stack), int(spills)) for name, stack, spills, used in found}


def resource_rows() -> Iterator[list[object]]:
    for dtype in (torch.float32, torch.float64):
        for architecture in ARCHITECTURES:
            registers, stacks, spills = zip(
                *map(resources(dtype, architecture).__getitem__, KERNELS), strict=True
            )
            name = str(dtype).removeprefix("torch.")
            yield [name, architecture, *registers, max(stacks), max(spills)]


def main(device: torch.device) -> None:
    print("Torch operations + compiled calls or launches in a step, without the stopping test:\n")
    print_table(["kernels", "state", *METHODS], operation_rows(device))
    print_table(["with a stopping test at every step", "torch operations"], peer_rows(device))
    if device.type != "cpu":
        return
    print_table(["step", "states read", "written", "least possible", "ratio"], traffic_rows())
    if importlib.util.find_spec("cuda") is None:
        print("The table of registers needs the `cuda` extra and NVRTC.")
        return
    print(f"Registers. Each kernel uses {8 * Size.SHARED_WORDS} B of shared memory a thread.\n")
    print_table(["dtype", "target", *KERNELS, "stack bytes", "spilled bytes"], resource_rows())
