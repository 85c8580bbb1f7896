"""How often the default recovers an exactly low-rank tensor from few entries."""

import statistics
from collections.abc import Iterator

import torch

import tensorextrap as tx

from . import _tensors as tensors
from ._harness import print_table

ENTRIES_PER_FREEDOM = 5
SEEDS = range(100, 110)
PROBLEMS = [
    ("cp", (80, 60), 3),
    ("cp", (30, 30, 30), 3),
    ("cp", (15, 15, 15, 15), 3),
    ("cp", (8, 8, 8, 8, 8), 2),
    ("tucker", (25, 25, 25), 3),
    ("tucker", (10, 10, 10, 10), 2),
    ("tt", (10, 10, 10, 10), 2),
    ("tt", (6, 6, 6, 6, 6), 2),
    ("tsvd", (40, 40, 6), 2),
]


def rows(device: torch.device) -> Iterator[list[object]]:
    for model, shape, rank in PROBLEMS:
        recovered, sweeps = 0, []
        for seed in SEEDS:
            truth, freedom = tensors.exact(model, shape, rank, seed)
            observed = tensors.sample(shape, ENTRIES_PER_FREEDOM * freedom, seed)
            data = torch.tensor(truth * observed, device=device)
            result = tx.lowrank.complete(data, observed, on_failure="ignore")
            recovered += tensors.error(result.x.numpy(force=True), truth, observed) < 1e-6
            sweeps.append(result.evals)
        name, median = "×".join(map(str, shape)), statistics.median_low(sweeps)
        yield [model, name, rank, f"{observed.mean():.1%}", f"{recovered} of {len(SEEDS)}", median]


def main(device: torch.device) -> None:
    print_table(["Format", "Shape", "Rank", "Observed", "Recovered", "Median sweeps"], rows(device))
