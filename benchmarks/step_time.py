"""Time and memory of a whole safeguarded solve, beside torchdeq's Anderson."""

import os
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from unittest import mock

import torch
from torch import Tensor
from torchdeq.solver.anderson import anderson_solver

import tensorextrap as tx
from tensorextrap._kernels import choice

from ._harness import peak_bytes, print_table, timed

SHAPES = [(1, 100), (64, 256), (4096, 16), (32, 16384), (128, 32768), (1, 4_000_000)]
SHAPES += [(8, 300), (3000, 100), (1, 300_000)]
EVALS, DEPTH = 30, 5

Map = Callable[[Tensor], Tensor]


def problem(batch: int, n: int, device: torch.device) -> tuple[Map, Tensor]:
    """One cheap operation, slow enough that every step of both solvers does its full work."""
    generator = torch.Generator().manual_seed(0)
    rates = (0.99 * torch.rand(batch, n, generator=generator)).to(device)
    shifts = torch.randn(batch, n, generator=generator).to(device)
    return lambda x: torch.addcmul(shifts, rates, x), torch.zeros_like(shifts)


def solve(method: str | tx.Anderson, f: Map, x0: Tensor) -> None:
    solution = tx.fixed_point(
        f, x0, method, 0.0, max_evals=EVALS, batch_dims=1, on_failure="ignore"
    )
    assert solution.evals == EVALS


def ours(f: Map, x0: Tensor) -> None:
    solve(tx.Anderson(depth=DEPTH), f, x0)


def portable(f: Map, x0: Tensor) -> None:
    with mock.patch.object(choice, "KERNELS", "portable"):
        ours(f, x0)


@torch.no_grad()
def theirs(f: Map, x0: Tensor) -> None:
    anderson_solver(f, x0, max_iter=EVALS, tol=0, m=DEPTH + 1)


def map_alone(f: Map, x: Tensor) -> None:
    for _ in range(EVALS):
        x = f(x)


def seconds_per_step(solvers: list[Callable], f: Map, x0: Tensor) -> list[float]:
    """The best of three rounds. Solvers take turns, so that they meet the same machine."""
    best = [float("inf")] * len(solvers)
    for _ in range(3):
        for index, solver in enumerate(solvers):
            deadline = time.perf_counter() + 0.15
            while time.perf_counter() < deadline:
                best[index] = min(best[index], timed(partial(solver, f, x0), 1)[0] / EVALS)
    return best


def streaming_seconds(x0: Tensor) -> float:
    """The time to copy as many bytes as a step reads and writes, through as much memory."""
    # It reads x, f(x) and the last r twice, the last g, and 2·depth − 2 columns.
    reads, writes = 2 * DEPTH + 5, 6
    rows = torch.ones(2 * DEPTH + 6, *x0.shape, device=x0.device)
    half = len(rows) // 2
    seconds, _ = timed(lambda: rows[:half].copy_(rows[half:]), 10)
    return seconds * (reads + writes) / len(rows)


def prepare(solver: Callable, batch: int, n: int) -> Callable[[], None]:
    solver(*problem(2, 50_000, torch.device("cpu")))  # so that libraries and threads are loaded
    return partial(solver, *problem(batch, n, torch.device("cpu")))


def speed_rows(device: torch.device) -> Iterator[list[str]]:
    speedups = []
    for batch, n in SHAPES:
        f, x0 = problem(batch, n, device)
        solvers = [map_alone, theirs, ours, partial(solve, "auto"), portable]
        alone, peer, default, *others = seconds_per_step(solvers, f, x0)
        speedups.append([peer / seconds for seconds in (default, *others)])
        stream = f"{(default - alone) / streaming_seconds(x0):.2f}×" if batch * n > 10**6 else ""
        times = [f"{1e6 * seconds:,.1f}" for seconds in (alone, peer, default, *others)]
        yield [f"{batch} × {n:,}", *times, *(f"{s:.1f}×" for s in speedups[-1]), stream]
    means = (statistics.geometric_mean(column) for column in zip(*speedups, strict=True))
    yield ["geometric mean", *[""] * 5, *(f"{mean:.1f}×" for mean in means), ""]


def scaling_rows() -> Iterator[list[str]]:
    for batch, n in [(128, 32768), (1280, 32768), (1, 4_000_000), (1, 40_000_000)]:
        times = [timed(prepare(solver, batch, n), 2)[0] for solver in (ours, map_alone)]
        # Unless told otherwise, glibc keeps some freed blocks below 32 MiB, which are not in use.
        solvers = [ours, portable, theirs] if batch * n < 10**7 else [ours]
        with mock.patch.dict(os.environ, MALLOC_MMAP_THRESHOLD_=str(2**20)):
            peaks = [peak_bytes(prepare, solver, batch, n) for solver in solvers]
        if len(solvers) > 1:
            peaks.append(peak_bytes(prepare, ours, batch, n))
        states = [f"{peak / (4 * batch * n):.1f}" for peak in peaks]
        nanoseconds = [f"{1e9 * seconds / (EVALS * batch * n):.2f}" for seconds in times]
        yield [f"{batch} × {n:,}", *nanoseconds, *states, *[""] * (4 - len(states))]


def main(device: torch.device) -> None:
    header = ["batch × n", "map µs", "torchdeq µs", "Anderson µs", "auto µs", "portable µs"]
    gains = ["Anderson gain", "auto gain", "portable gain"]
    print_table([*header, *gains, "step / stream"], speed_rows(device))
    if device.type == "cpu":
        header = ["batch × n", "ns per entry and step", "the map alone", "peak states", "portable"]
        print_table([*header, "torchdeq", "Anderson, with freed blocks"], scaling_rows())
