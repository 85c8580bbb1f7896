"""Completion of tensorly's real tensors, beside its masked `parafac` and `tucker`."""

import itertools
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import tensorly as tl
import torch
from tensorly.decomposition import parafac, tucker

import tensorextrap as tx

from . import _tensors as tensors
from ._harness import print_table, timed

HIDDEN = (0.5, 0.9)
RANKS = (1, 2, 3, 4, 6, 10, 16, 25, 40, 64, 100)


def best_peer(
    name: str, truth: np.ndarray, observed: np.ndarray
) -> tuple[float, int, float, float]:
    """The least error, its rank and seconds, and the seconds of the search for that rank.

    The peer starts from gaps filled with the mean, and its rank is chosen on the hidden entries.
    """
    start, mask = np.where(observed, truth, truth[observed].mean()), observed.astype(float)
    decompose, expand = (
        (parafac, tl.cp_to_tensor) if name == "cp" else (tucker, tl.tucker_to_tensor)
    )
    runs = []
    for rank in RANKS:
        ranks = rank if name == "cp" else [min(rank, size) for size in truth.shape]
        with warnings.catch_warnings(action="ignore"):  # of ranks above the length of an axis
            seconds, fit = timed(partial(decompose, start, ranks, mask=mask, random_state=0), 1)
        runs.append((tensors.error(expand(fit), truth, observed), rank, seconds))
        if min(runs) not in runs[-2:]:
            break
    return *min(runs), sum(seconds for *_, seconds in runs)


def ours(
    truth: np.ndarray, observed: np.ndarray, device: torch.device, **options: Any
) -> tuple[float, float, tx.lowrank.Completion]:
    data = torch.tensor(np.where(observed, truth, np.nan), device=device)
    seconds, result = timed(partial(tx.lowrank.complete, data, on_failure="ignore", **options), 1)
    return tensors.error(result.x.numpy(force=True), truth, observed), seconds, result


def rows(device: torch.device) -> Iterator[list[object]]:
    for (name, truth), hidden in itertools.product(tensors.real().items(), HIDDEN):
        observed = (np.random.default_rng(1).random(truth.shape) >= hidden) & ~np.isnan(truth)
        run = partial(ours, truth, observed, device)
        peers = [best_peer(model, truth, observed) for model in ("cp", "tucker")]
        error, seconds, result = run()
        goal, _, their_seconds, _ = min(peers)
        equal = "not reached"
        for rank in RANKS:
            reached, fixed, _ = run(model=result.model, rank=rank)
            if reached <= goal:
                equal = f"rank {rank}, {fixed:.2f} s ({their_seconds / fixed:.1f}×)"
                break
        search = sum(peer[3] for peer in peers)
        yield [
            name,
            f"{hidden:.0%}",
            *(f"{e:.4f} (rank {rank}, {s:.2f} s)" for e, rank, s, _ in peers),
            f"{error:.4f} ({result.model} {result.rank})",
            f"{seconds:.1f} s / {search:.1f} s",
            equal,
        ]


def main(device: torch.device) -> None:
    header = ["Tensor", "Hidden", "`parafac`", "`tucker`", "Default", "Search: ours / theirs"]
    print_table([*header, "To their best error"], rows(device))
