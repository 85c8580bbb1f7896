"""Evaluations and time for each solve of a sequence, with a recycled subspace and without."""

import statistics
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import torch

import tensorextrap as tx

from ._harness import print_table, timed
from ._sequences import RELATED, UNRELATED, Builder


def solve_all(build: Builder, recycled: bool) -> list[int]:
    """The evaluations of each solve, the first included."""
    space, sequence, counts = tx.Subspace() if recycled else None, build(), []
    with suppress(StopIteration):
        f, x0 = next(sequence)
        while True:
            solution = tx.fixed_point(f, x0, rtol=1e-8, recycle=space, on_failure="raise")
            counts.append(solution.evals)
            f, x0 = sequence.send(solution.x)
    return counts


def rows(builders: list[Builder]) -> Iterator[list[str]]:
    gains = []
    for build in builders:
        runs = [timed(partial(solve_all, build, recycled), 1) for recycled in (False, True)]
        (_, alone), (_, recycled) = runs
        gains.append(sum(alone) / sum(recycled))
        worst = max(b / a for a, b in zip(alone, recycled, strict=True))
        means = [f"{statistics.mean(counts):.1f}" for _, counts in runs]
        times = [f"{1e3 * seconds / len(counts):.1f}" for seconds, counts in runs]
        yield [
            build.__name__.replace("_", " "),
            *means,
            f"{gains[-1]:.2f}×",
            f"{worst:.2f}",
            *times,
        ]
    yield ["geometric mean", "", "", f"{statistics.geometric_mean(gains):.2f}×", "", "", ""]


def main(device: torch.device) -> None:
    header = ["evaluations", "recycled", "gain", "worst solve", "ms", "recycled ms"]
    print_table(["like problems", *header], rows(RELATED))
    print_table(["unlike problems", *header], rows(UNRELATED))
