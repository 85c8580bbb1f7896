"""Tensors to complete: random ones of exactly low rank, and the real ones that tensorly ships."""

import math

import numpy as np
import tensorly as tl
from tensorly import datasets


def exact(model: str, shape: tuple[int, ...], rank: int, seed: int) -> tuple[np.ndarray, int]:
    """A tensor with Gaussian factors in the given format, and its degrees of freedom."""
    rng, order = np.random.default_rng(seed), len(shape)
    if model == "tt":
        ranks = [1, *[rank] * (order - 1), 1]
        cores = [rng.normal(size=(ranks[k], n, ranks[k + 1])) for k, n in enumerate(shape)]
        return tl.tt_to_tensor(cores), sum(core.size for core in cores) - (order - 1) * rank**2
    if model == "tsvd":
        left, right = (np.fft.fft(rng.normal(size=(n, rank, shape[2]))) for n in shape[:2])
        tensor = np.fft.ifft(np.einsum("irk,jrk->ijk", left, right)).real
        return tensor, rank * (shape[0] + shape[1] - rank) * shape[2]
    factors = [rng.normal(size=(n, rank)) for n in shape]
    if model == "tucker":
        tensor = tl.tucker_to_tensor((rng.normal(size=(rank,) * order), factors))
        return tensor, rank**order + rank * sum(shape) - order * rank**2
    return tl.cp_to_tensor((None, factors)), rank * (
        sum(shape) - (order - 1 if order > 2 else rank)
    )


def sample(shape: tuple[int, ...], count: int, seed: int) -> np.ndarray:
    """A mask with `count` entries, drawn uniformly."""
    return np.random.default_rng([seed, 1]).permutation(math.prod(shape)).reshape(shape) < count


def real() -> dict[str, np.ndarray]:
    """NaN marks the entries that were never measured."""
    kinetic = datasets.load_kinetic()
    return {
        "IL-2": datasets.load_IL2data().tensor,
        "COVID-19": datasets.load_covid19_serology().tensor,
        "Kinetic": np.where(kinetic.missing_values_position, np.nan, kinetic.tensor),
        "Indian Pines": datasets.load_indian_pines().tensor[::4, ::4, ::5].astype(float),
    }


def error(estimate: np.ndarray, truth: np.ndarray, observed: np.ndarray) -> float:
    """The relative error on the entries that were measured but not observed."""
    hidden = ~observed & ~np.isnan(truth)
    return float(np.linalg.norm((estimate - truth)[hidden]) / np.linalg.norm(truth[hidden]))
