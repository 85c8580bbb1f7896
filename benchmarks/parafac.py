"""CP-ALS on collinear factors: seconds to the same fit, beside tensorly's `parafac`."""

import statistics
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import tensorly as tl
import torch
from tensorly.decomposition import parafac

import tensorextrap as tx

from ._harness import print_table, timed

NOISE = 0.01
SWEEPS = 3000
SEEDS = range(3)
# shape, rank, cosine between components, share of entries missing
PROBLEMS = [
    ((50, 50, 50), 5, 0.9, 0.0),
    ((50, 50, 50), 5, 0.9, 0.3),
    ((100, 100, 100), 3, 0.95, 0.0),
    ((16, 16, 16, 16), 4, 0.9, 0.0),
    ((50, 50, 50), 5, 0.0, 0.0),
]


def collinear(shape: tuple[int, ...], rank: int, cosine: float, seed: int) -> np.ndarray:
    """A tensor whose components meet at the same angle in every mode, with 1% noise."""
    rng = np.random.default_rng(seed)
    mixing = np.linalg.cholesky(cosine + (1 - cosine) * np.eye(rank)).T
    factors = [np.linalg.qr(rng.standard_normal((n, rank)))[0] @ mixing for n in shape]
    clean, noise = tl.cp_to_tensor((None, factors)), rng.standard_normal(shape)
    return clean + NOISE * np.linalg.norm(clean) / np.linalg.norm(noise) * noise


def race(
    data: np.ndarray, rank: int, mask: Any, seed: int, device: torch.device
) -> tuple[float, list[Any]]:
    """Our final error, and the (sweeps, seconds) of each solver to within 0.01% of it."""
    start = tl.random.random_cp(data.shape, rank, random_state=seed, normalise_factors=False)
    weights = 1 if mask is None else mask
    known = data * weights

    def error(model: Any) -> float:
        return np.linalg.norm(known - weights * tl.cp_to_tensor(model)) / np.linalg.norm(known)

    options = {"rank": rank, "init": start, "mask": mask}
    ours = partial(tx.integrations.parafac, torch.from_numpy(known).to(device), **options)
    errors = np.array(ours(n_iter_max=SWEEPS, tol=1e-10, return_errors=True)[1])
    goal = errors[-1] * (1 + 1e-4)
    sweeps = int(np.argmax(errors <= goal)) + 1
    results = [(sweeps, timed(partial(ours, n_iter_max=sweeps, tol=0))[0])]
    for linesearch in (False, True):
        # Its line search needs the errors, and so a tolerance; this one is never met.
        theirs = partial(parafac, known, linesearch=linesearch, tol=1e-300, **options)
        sweeps = _sweeps_until(theirs, lambda model: error(model) <= goal)
        results.append((sweeps, timed(partial(theirs, n_iter_max=sweeps), repeats=1)[0]))
    return goal, results


def _sweeps_until(solve: Callable[..., Any], reached: Callable[[Any], bool]) -> int:
    verdicts: list[bool] = []

    def callback(model: Any, _: float) -> bool:
        verdicts.append(bool(reached(model)))
        return verdicts[-1]

    solve(n_iter_max=SWEEPS, callback=callback)
    return len(verdicts) - 1  # the first call shows the start


def rows(device: torch.device) -> Iterator[list[object]]:
    for shape, rank, cosine, missing in PROBLEMS:
        outcomes = []
        for seed in SEEDS:
            mask = np.random.default_rng(seed).random(shape) >= missing
            data = collinear(shape, rank, cosine, seed)
            outcomes.append(race(data, rank, mask.astype(float) if missing else None, seed, device))
        row: list[object] = ["×".join(map(str, shape)), rank, cosine, f"{missing:.0%}"]
        errors, races = zip(*outcomes, strict=True)
        row.append(f"{max(errors):.3f}")
        for runs in zip(*races, strict=True):
            sweeps, seconds = map(statistics.median, zip(*runs, strict=True))
            row.append(f"{seconds:.3f} s ({sweeps}{'+' * (sweeps == SWEEPS)})")
        for peer in (1, 2):
            gains = sorted(runs[peer][1] / runs[0][1] for runs in races)
            row.append(f"{statistics.median(gains):.1f}× ({gains[0]:.1f}–{gains[-1]:.1f})")
        yield row


def main(device: torch.device) -> None:
    solvers = ["ours (sweeps)", "tensorly", "its line search"]
    gains = ["gain", "gain on line search"]
    print_table(
        ["Shape", "Rank", "Cosine", "Missing", "Worst error", *solvers, *gains], rows(device)
    )
