"""Completion from ten million coordinates of a tensor that does not fit in memory."""

import math
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import torch
from torch import Tensor

import tensorextrap as tx

from ._harness import print_table, timed

SHAPE, RANK, COUNT = (10_000, 10_000, 1_000), 4, 10_000_000


def row(device: torch.device) -> list[object]:
    generator = torch.Generator().manual_seed(0)
    factors = [torch.randn(n, RANK, generator=generator, dtype=torch.float64) for n in SHAPE]

    def draw(count: int) -> tuple[Tensor, Tensor]:
        places = torch.randint(math.prod(SHAPE), (count,), generator=generator).unique()
        indices = torch.stack(torch.unravel_index(places, SHAPE))
        terms = (
            math.prod(f[i, r] for f, i in zip(factors, indices, strict=True)) for r in range(RANK)
        )
        return indices.to(device), sum(terms).to(device)

    data = torch.sparse_coo_tensor(*draw(COUNT), SHAPE, check_invariants=False)
    start = time.process_time()
    wall, result = timed(lambda: tx.lowrank.complete(data), 1)
    seconds = time.process_time() - start
    indices, truth = draw(100_000)
    error = (result.predict(indices) - truth).norm() / truth.norm()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    times = f"{seconds:.0f} s ({wall:.0f} s elapsed)"
    return [result.rank, f"{error:.0e}", result.evals, times, f"{peak:.1f} GiB"]


def main(device: torch.device) -> None:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        header = ["Rank found", "Error on new entries", "Sweeps", "CPU time", "Peak of the process"]
        print_table(header, [pool.submit(row, device).result()])
