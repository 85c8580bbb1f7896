"""What extrapolation earns for each low-rank model: the same call with and without it."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

import tensorextrap as tx

from . import _tensors as tensors
from ._harness import print_table, timed

# The shape and the rank of an exact tensor, and a rank and a ridge that suit the IL-2 data.
MODELS = {
    "cp": ((30, 30, 30), 3, 10, 0.3),
    "tucker": ((25, 25, 25), 3, 8, 1.0),
    "tt": ((10, 10, 10, 10), 2, 8, 1.0),
    "tsvd": ((40, 40, 6), 2, 4, 0.2),
}


def problems() -> Iterator[tuple[str, np.ndarray, np.ndarray, dict[str, object]]]:
    measured = tensors.real()["IL-2"]
    half = tensors.sample(measured.shape, measured.size // 2, 0) & ~np.isnan(measured)
    for model, (shape, rank, real_rank, ridge) in MODELS.items():
        truth, freedom = tensors.exact(model, shape, rank, 0)
        yield "exact", truth, tensors.sample(shape, 5 * freedom, 0), {"model": model, "rank": rank}
        yield "IL-2", measured, half, {"model": model, "rank": real_rank, "ridge": ridge}


def rows(device: torch.device) -> Iterator[list[object]]:
    for name, truth, observed, options in problems():
        data = torch.tensor(np.where(observed, truth, np.nan), device=device)
        call = partial(tx.lowrank.complete, data, rtol=1e-8, max_evals=20_000, **options)
        runs = [timed(partial(call, method=method), 1) for method in ("plain", "auto")]
        (slow, plain), (fast, auto) = runs
        yield [
            options["model"],
            name,
            *(f"{result.evals} ({seconds:.2f} s)" for seconds, result in runs),
            f"{plain.evals / auto.evals:.1f}× ({slow / fast:.1f}×)",
            ", ".join(
                f"{tensors.error(r.x.numpy(force=True), truth, observed):.3g}" for _, r in runs
            ),
        ]


def main(device: torch.device) -> None:
    print_table(["Model", "Data", "Plain", "Accelerated", "Gain", "Errors"], rows(device))
