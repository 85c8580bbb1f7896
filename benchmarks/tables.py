"""100,000 sequences of 20 terms through ε and Levin u, beside mpmath and plain NumPy tables."""

from collections.abc import Callable, Iterator
from functools import partial

import mpmath as mp
import numpy as np
import torch

import tensorextrap as tx

from ._harness import print_table, timed

SEQUENCES, TERMS = 100_000, 20
_FEW = 50  # of the sequences, for mpmath


def numpy_epsilon(s: np.ndarray) -> np.ndarray:
    before, column = np.zeros_like(s), s[1:]
    while len(column) > 1:
        before, column = column, before[1 : len(column)] + 1 / (column[1:] - column[:-1])
    return column[0]


def numpy_levin(s: np.ndarray) -> np.ndarray:
    n = np.arange(2.0, len(s) + 1)[:, None]
    denominator = 1 / (n * np.diff(s, axis=0))
    numerator = s[1:] * denominator
    for k in range(1, len(n)):
        factor = n[:-k] / n[k:] * (1 - 1 / n[k:]) ** (k - 2)
        numerator = numerator[1:] - factor * numerator[:-1]
        denominator = denominator[1:] - factor * denominator[:-1]
    return numerator[0] / denominator[0]


def mpmath_epsilon(terms: list[mp.mpf]) -> float:
    return float(mp.shanks(terms)[-1][-1])


def mpmath_levin(terms: list[mp.mpf]) -> float:
    try:
        return float(mp.levin(variant="u").update_psum(terms)[0])
    except ValueError:  # a vanishing term
        return np.nan


def _each(method: Callable[[list[mp.mpf]], float], s: np.ndarray) -> np.ndarray:
    return np.array([method(list(map(mp.mpf, terms))) for terms in s.T.tolist()])


def main(device: torch.device) -> None:
    x = np.random.default_rng(0).uniform(0.1, 1, SEQUENCES)
    n = np.arange(1, TERMS + 1)[:, None]
    s = np.cumsum(-((-x) ** n) / n, 0)
    terms = torch.from_numpy(s).to(device)

    def ours(method: str) -> np.ndarray:
        return tx.extrapolate(terms, method).value.cpu().numpy()

    def rows(
        method: str, *peers: tuple[str, Callable[[], np.ndarray]]
    ) -> Iterator[tuple[str, ...]]:
        ours_each = None
        for name, work in peers:
            seconds, values = timed(work, repeats=3 if method == "auto" or name == "mpmath" else 7)
            each, errors = seconds / len(values), np.abs(values - np.log1p(x[: len(values)]))
            ours_each = ours_each or each
            speed = f"{1e6 * each:.3g}", f"{each / ours_each:,.1f}"
            yield method, name, *speed, f"{np.mean(errors < 1e-12):.1%}"

    tables = []
    with np.errstate(all="ignore"):
        for method, with_numpy, with_mpmath in (
            ("epsilon", numpy_epsilon, mpmath_epsilon),
            ("levin", numpy_levin, mpmath_levin),
        ):
            tables += rows(
                method,
                ("tensorextrap", partial(ours, method)),
                ("NumPy table", partial(with_numpy, s)),
                ("mpmath", partial(_each, with_mpmath, s[:, :_FEW])),
            )
    tables += rows("auto", ("tensorextrap", partial(ours, "auto")))
    print_table(["method", "code", "µs a sequence", "time / ours", "right to 1e-12"], tables)
